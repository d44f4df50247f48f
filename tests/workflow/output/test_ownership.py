"""A user's files are never lost: one rule, for every form of output."""

import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import trimesh
import zarr
from PIL import Image

import tilegraph as tg
from tests.running import assert_identical, files_of, pixels, run
from tests.steps.histology.slides import slide
from tests.workflow.output.test_outputs import FailingPool, contents

RELEASE = Path(__file__).parents[2] / "compatibility/0.1.0"
IMAGE = np.random.default_rng(0).integers(1, 256, (100, 140), dtype=np.uint8)
SLIDE = slide()[200:456, 200:456]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def put(name, text="mine"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)
    return Path(name)


def segment(out="out", **options):
    return run("slide", SLIDE, out, **{"mpp": 0.5} | options)


def propagate(out="case.zarr", **options):
    seeds = np.zeros_like(IMAGE)
    seeds[9, 9], seeds[90, 99] = 1, 2
    return run("propagate", IMAGE, out, seeds=seeds, **options)


def refused(match, command, *arguments, **options):
    before = contents(Path.cwd())
    with pytest.raises(tg.InputError, match=match):
        command(*arguments, **options)
    assert contents(Path.cwd()) == before


@pytest.mark.parametrize(("first", "second"), [("0.5", "0.5"), ("0.4", "0.5"), ("0.5", "0.4")])
def test_overwriting_a_zarr_keeps_the_files_put_into_it(first, second):
    run("convert", IMAGE, "o.zarr", ngff=first, tile=64)
    mine = [put(f"o.zarr/{name}") for name in ("notes.txt", "labels/x", "0/why.txt", ".hidden")]
    run("convert", np.stack([IMAGE[::-1]] * 5), "o.zarr", ngff=second, overwrite=True)
    for file in mine:
        assert file.read_text() == "mine"
        file.unlink()
    run("convert", np.stack([IMAGE[::-1]] * 5), "fresh.zarr", ngff=second)
    assert files_of("o.zarr") == files_of("fresh.zarr")


def test_overwriting_a_folder_keeps_the_files_put_into_it():
    segment()
    mine = [put("out/notes.txt"), put("out/nuclei.ome.zarr/notes.txt")]
    put("out/annotations.geojson", "edited")
    segment(mpp=0.6, overwrite=True)
    assert [file.read_text() for file in mine] == ["mine"] * 2
    assert json.loads(Path("out/annotations.geojson").read_text())["features"]


def test_a_chunk_that_another_program_added_is_neither_deleted_nor_mixed_in():
    run("convert", IMAGE * (np.arange(140) < 64), "o.zarr", tile=64)
    zarr.open_array("o.zarr/0", mode="r+")[:, 130:] = 7
    refused(r"o.zarr/0/c/0/\d.*did not write", run, "convert", IMAGE, "o.zarr", overwrite=True)


def test_a_side_file_of_the_user_s_is_never_replaced():
    put("case.geojson")
    propagate()
    refused("case.geojson: exists, and tilegraph did not", propagate, outlines=True, overwrite=True)


def test_an_edited_side_file_stays_unless_another_replaces_it(caplog):
    propagate(outlines=True)
    put("case.geojson", "edited")
    propagate(outlines=True, overwrite=True)
    assert "FeatureCollection" in Path("case.geojson").read_text()
    put("case.geojson", "edited")
    propagate(overwrite=True)
    assert Path("case.geojson").read_text() == "edited"
    assert "case.geojson: is kept" in caplog.text


def test_an_unedited_side_file_goes_with_its_output():
    propagate("case.tif", outlines=True)
    propagate("case.tif", overwrite=True)
    assert sorted(path.name for path in Path().iterdir()) == [".case.tif.json", "case.tif"]


def test_a_renamed_output_does_not_own_the_side_file_of_its_new_name():
    propagate(outlines=True)
    Path("case.zarr").rename("other.zarr")
    put("other.geojson")
    refused("did not write", propagate, "other.zarr", outlines=True, overwrite=True)


@pytest.mark.parametrize(
    "name", ["annotations.geojson", "report.html", "summary.json", "nuclei.ome.zarr/0/c/0/0"]
)
def test_a_missing_part_is_made_again_but_not_at_the_cost_of_an_edit(name):
    clean = files_of(segment().path)
    file = Path("out", name)
    content = file.read_bytes()
    edited = (
        content.replace(b'"mpp": 0.5', b'"mpp": 0.7', 1) if "summary" in name else content[::-1]
    )
    file.write_bytes(edited)
    assert segment().unchanged
    Path("out/nuclei.csv").unlink()
    refused(f"{name}: has changed since", segment)
    file.write_bytes(content)
    assert not segment().unchanged
    assert files_of("out") == clean


def test_a_lost_tile_of_a_finished_output_is_made_again():
    clean = files_of(run("convert", IMAGE, "o.zarr", tile=64).path)
    Path("o.zarr/0/c/1/1").unlink()
    assert files_of(run("convert", IMAGE, "o.zarr", tile=64).path) == clean


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_folder_that_has_lost_its_summary_is_made_anew(overwrite):
    clean = files_of(segment().path)
    Path("out/summary.json").unlink()
    refused("mpp was 0.5, not 0.6", segment, mpp=0.6)
    assert not segment(overwrite=overwrite).unchanged
    assert files_of("out") == clean
    assert segment().unchanged


@pytest.mark.parametrize("name", ["mine.tif", "mine.png", "mine.ply"])
def test_a_file_that_we_never_wrote_is_never_replaced(name):
    trimesh.creation.icosphere(1).export("in.ply")
    step, source = ("denoise", "in.ply") if name.endswith("ply") else ("convert", IMAGE)
    put(name)
    refused("did not write", run, step, source, name, overwrite=True)
    put(name, "")  # as `tempfile` leaves it
    run(step, source, name, overwrite=True)
    clean = Path(name).stat().st_size
    put(name, "edited")
    refused("has changed since", run, step, source, name)
    run(step, source, name, overwrite=True)
    assert Path(name).stat().st_size == clean


@pytest.mark.parametrize("name", ["o.tif", "o.png"])
def test_a_file_of_ours_is_known_without_its_record(name):
    run("convert", IMAGE, name)
    Path(f".{name}.json").unlink()
    refused("--overwrite", run, "convert", IMAGE, name)
    assert_identical(pixels(run("convert", ~IMAGE, name, overwrite=True).path)[0, 0], ~IMAGE)


def test_a_part_that_is_a_link_is_not_written_through():
    segment()
    Path("out/nuclei.ome.zarr").rename("kept.zarr")
    Path("out/nuclei.ome.zarr").symlink_to("../kept.zarr")
    assert segment().unchanged
    refused("is a link", segment, overwrite=True)


def test_files_put_into_an_unfinished_output_are_not_taken_for_ours():
    with pytest.raises(tg.TilegraphError):
        run("convert", IMAGE, "o.zarr", tile=64, pool=FailingPool(3))
    mine = put("o.zarr/0/notes.txt")
    run("convert", IMAGE, "o.zarr")
    run("convert", ~IMAGE, "o.zarr", overwrite=True)
    assert mine.read_text() == "mine"


@pytest.mark.parametrize("out", ["o.zarr", "o.tif"])
@pytest.mark.parametrize("state", ["", "{", "{}", None])
def test_work_whose_state_is_lost_is_not_reused(out, state):
    options = {"method": "local", "iterations": 2, "tile": 64}
    with pytest.raises(tg.TilegraphError):
        run("denoise", IMAGE, out, sigma=5, pool=FailingPool(4), **options)
    (file,) = Path().rglob("state.json")
    file.unlink() if state is None else file.write_text(state)
    result = run("denoise", IMAGE, out, sigma=50, **options)
    assert result.tiles["reused"] == 0
    assert_identical(pixels(out), pixels(run("denoise", IMAGE, "c.zarr", sigma=50, **options).path))


def test_a_last_tile_that_is_lost_before_the_end_is_an_error():
    def lose_a_tile(progress):
        if progress.done == progress.total == 6:
            Path("o.zarr/0/c/0/0").unlink()

    with pytest.raises(tg.TilegraphError, match=r"0/c/0/0: .*missing"):
        tg.run("convert", IMAGE, "o.zarr", tile=64, workers=1, progress=lose_a_tile)
    assert_identical(pixels(run("convert", IMAGE, "o.zarr").path)[0, 0], IMAGE)


def test_an_output_of_the_first_release_is_replaced_only_with_overwrite():
    shutil.copytree(RELEASE / "segmented", "out")
    source = RELEASE / "inputs/ihc.png"
    mine = [put("out/nuclei.ome.zarr/notes.txt"), put("out/classes.ome.zarr/labels/a/0/zarr.json")]
    Path("out/report.html").unlink()
    refused(
        "annotations.geojson.*may hold edits", run, "slide", source, "out", mpp=0.5, outlines=True
    )
    Path("out/summary.json").unlink()
    run("slide", source, "out", mpp=0.5, overwrite=True)
    for file in mine:
        assert file.read_text() == "mine"
        file.unlink()
    assert files_of("out") == files_of(run("slide", source, "fresh", mpp=0.5).path)


def test_a_folder_that_changes_during_the_run_is_refused():
    Path("frames").mkdir()
    for number in range(2):
        Image.fromarray(IMAGE).save(f"frames/{number}.png")

    def change(_):
        Image.fromarray(~IMAGE).save("frames/0.png")

    with pytest.raises(tg.InputError, match="changed while it was being read"):
        tg.run("convert", "frames", "o.zarr", workers=1, progress=change)
    assert not Path("o.zarr").exists()


def test_an_image_in_a_folder_of_results_is_not_an_output_of_its_own():
    run("maxima", IMAGE, "out")
    refused("never overwritten", run, "convert", IMAGE, "out/edges.ome.zarr", overwrite=True)


def test_a_hidden_file_of_the_user_s_is_not_taken_for_a_record():
    mine = put(".o.png.json", '{"mine": 1}')
    with pytest.raises(tg.InputError, match=r"\.o\.png\.json: exists, and tilegraph did not"):
        run("convert", IMAGE, "o.png", overwrite=True)
    assert mine.read_text() == '{"mine": 1}'


def test_a_side_file_reaches_its_place_on_another_disk(monkeypatch):
    replace = os.replace

    def within_one_disk(source, target):
        if ("case.zarr" in Path(source).parts) != ("case.zarr" in Path(target).parts):
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        replace(source, target)

    monkeypatch.setattr(os, "replace", within_one_disk)
    propagate(outlines=True)
    assert "FeatureCollection" in Path("case.geojson").read_text()
