"""What a release stored opens whole, serves as an input, and counts as done."""

import csv
import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import tilegraph as tg
from tests.running import assert_identical, files_of, pixels, run
from tests.workflow.output.test_outputs import FailingPool
from tilegraph.cli import cli
from tilegraph.steps import load_step
from tilegraph.workflow.compute import load_profile
from tilegraph.workflow.output import provenance

RELEASE = Path(__file__).with_name("0.1.0")
OUTPUTS = json.loads((RELEASE / "outputs.json").read_text())
COLUMNS = json.loads((RELEASE / "interface.json").read_text())["columns"]


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """A copy of the release's files, as the working folder."""
    folder = shutil.copytree(RELEASE, tmp_path / "lab")
    monkeypatch.chdir(folder)
    return folder


def tilegraph(line):
    done = CliRunner().invoke(cli, [*line.split(), "--json", "--quiet"], catch_exceptions=False)
    return json.loads(done.stdout)


def every_file(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("name", OUTPUTS["images"])
def test_an_image_opens_and_is_an_input(tmp_path, name):
    shape, total = OUTPUTS["images"][name]
    stored = tg.open(RELEASE / name)[...]
    assert (list(stored.shape), stored.sum(dtype=float)) == (shape, total)
    copy = run("convert", RELEASE / name, tmp_path / "copy.zarr").path
    assert_identical(pixels(copy), pixels(RELEASE / name))


def test_maxima_rebuild_their_image(tmp_path):
    rebuilt = pixels(run("reconstruct", RELEASE / "maxima", tmp_path / "out.zarr").path)
    assert np.abs(rebuilt - pixels(RELEASE / "inputs/noisy.png").astype(float)).mean() < 4


def test_annotations_are_a_mask(tmp_path):
    stored = json.loads((RELEASE / "segmented/summary.json").read_text())
    mask = RELEASE / "segmented/annotations.geojson"
    result = run("slide", RELEASE / "inputs/ihc.png", tmp_path / "out", mpp=0.5, mask=mask)
    assert result.summary["tissue_fraction"] == pytest.approx(stored["tissue_fraction"], abs=0.005)


def test_a_recipe_gives_the_pixels_that_it_gave(tmp_path):
    out = run(RELEASE / "recipe.toml", RELEASE / "inputs/noisy.png", tmp_path / "out.zarr").path
    assert_identical(pixels(out), pixels(RELEASE / "classes.zarr"))


def test_a_profile_asks_for_the_same_jobs():
    options = load_profile(str(RELEASE / "profile.toml")).job_options()
    wanted = {"cores": 2, "memory": 4 * 10**9, "walltime": "01:00:00", "queue": "normal"}
    assert {key: options[key] for key in wanted} == wanted


@pytest.mark.parametrize("name", [name for name in OUTPUTS["commands"] if name != "batch"])
def test_the_same_command_finds_its_output_done(lab, name):
    before = every_file(lab)
    assert tilegraph(OUTPUTS["commands"][name])["tiles"]["computed"] == 0
    assert every_file(lab) == before


@pytest.mark.parametrize("name", [name for name in OUTPUTS["commands"] if name != "batch"])
def test_overwrite_makes_it_anew(lab, name):
    assert tilegraph(f"{OUTPUTS['commands'][name]} --overwrite")["tiles"]["computed"] > 0
    assert tilegraph(OUTPUTS["commands"][name])["tiles"]["computed"] == 0


def as_if_made_here(lab):
    """The release named a batch's outputs by a hash of each input's path."""
    (row,) = (lab / "batch/.rows").glob("*.json")
    slide = lab / "inputs/slides/he.png"
    name = f"he-{hashlib.sha256(str(slide).encode()).hexdigest()[:8]}"
    fields = json.loads(row.read_text()) | {"input": str(slide), "output": name}
    row.with_stem(name).write_text(json.dumps(fields))
    row.unlink()
    return (lab / "batch" / row.stem).rename(lab / "batch" / name)


def test_a_nightly_batch_keeps_its_results_and_adds_to_them(lab):
    output = as_if_made_here(lab)
    before = every_file(output)
    shutil.copy(lab / "inputs/ihc.png", lab / "inputs/slides")
    counts = tilegraph(OUTPUTS["commands"]["batch"])
    assert (counts["unchanged"], counts["ok"]) == (1, 1)
    assert every_file(output) == before
    with (lab / "batch/results.csv").open(encoding="utf-8-sig") as file:
        old, new = csv.DictReader(file)
    assert old["nuclei"] == str(json.loads((output / "summary.json").read_text())["nuclei"])
    assert set(COLUMNS["batch/results.csv"]) <= set(new)


def test_a_changed_default_is_no_difference_but_a_given_value_is(tmp_path, monkeypatch):
    image, out = RELEASE / "inputs/noisy.png", tmp_path / "out.zarr"
    with monkeypatch.context() as earlier:
        earlier.setattr(provenance, "__version__", "0.0.9")
        run("upscale", image, out, factor=3)
    with pytest.raises(tg.InputError, match="factor was 3, not 2"):
        run("upscale", image, out)
    monkeypatch.setattr(load_step("upscale").params, "earlier_defaults", {"0.0.9": {"factor": 3}})
    assert run("upscale", image, out).unchanged
    with pytest.raises(tg.InputError, match="factor was 3, not 2"):
        run("upscale", image, out, factor=2)


def test_unfinished_work_of_another_release_starts_again(tmp_path, monkeypatch, caplog):
    image = RELEASE / "inputs/ihc.png"
    with monkeypatch.context() as earlier, pytest.raises(tg.TilegraphError):
        earlier.setattr(provenance, "__version__", "0.1.0")
        run("convert", image, tmp_path / "out.zarr", pool=FailingPool(5), tile=64)
    result = run("convert", image, tmp_path / "out.zarr", tile=64)
    assert result.tiles["reused"] == 0
    assert "was begun by tilegraph 0.1.0" in caplog.text
    fresh = run("convert", image, tmp_path / "fresh.zarr", tile=64)
    assert files_of(result.path) == files_of(fresh.path)
