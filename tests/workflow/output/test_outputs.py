import json

import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models.v05.image import Image as OmeImage
from ome_zarr_models.v05.image_label import ImageLabel

import tilegraph as tg
from tests.running import assert_identical, pixels, run
from tests.steps.histology.slides import slide
from tilegraph.engine.resume.pool import InlinePool

SUFFIXES = pytest.mark.parametrize("suffix", [".zarr", ".tif"])


@pytest.fixture
def source(tmp_path):
    image = np.random.default_rng(0).integers(0, 256, (140, 600, 3), dtype=np.uint8)
    tifffile.imwrite(tmp_path / "in.tif", image, tile=(64, 64), compression="zlib")
    return tmp_path / "in.tif"


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


class FailingPool(InlinePool):
    """The disk fills after some tiles."""

    def __init__(self, tiles):
        self.tiles = tiles

    def run(self, *arguments, **keywords):
        for entry in super().run(*arguments, **keywords):
            if self.tiles == 0:
                raise OSError(28, "No space left on device")
            self.tiles -= 1
            yield entry


def test_outputs_are_valid_sharded_ome_zarr(source, tmp_path):
    run("convert", source, tmp_path / "image.zarr", mpp=0.25, tile=512)
    run("kmeans", source, tmp_path / "labels.zarr", classes=3)
    group = zarr.open_group(tmp_path / "image.zarr", mode="r")
    (multiscale,) = OmeImage.from_zarr(group).ome_attributes.multiscales
    assert [axis.name for axis in multiscale.axes] == ["c", "y", "x"]
    scales = [level.coordinateTransformations[0].scale for level in multiscale.datasets]
    assert scales == [[1, 0.25, 0.25], [1, 0.5, 0.5]]
    assert group["0"].shards == (3, 140, 512)
    assert_identical(group["0"][...], tifffile.imread(source).transpose(2, 0, 1))
    assert {"format", "version", "input", "parameters"} <= set(group.attrs["tilegraph"])
    labels = ImageLabel.from_zarr(zarr.open_group(tmp_path / "labels.zarr", mode="r"))
    assert len(labels.ome_attributes.image_label.colors) == 3


@SUFFIXES
def test_a_complete_output_is_left_alone(source, tmp_path, suffix):
    first = run("convert", source, tmp_path / f"out{suffix}")
    before = contents(tmp_path)
    again = run("convert", source, first.path, tile=64)
    assert again.tiles == {"computed": 0, "reused": first.tiles["computed"], "skipped": 0}
    assert contents(tmp_path) == before
    assert not list(tmp_path.rglob("*.tilegraph"))


@SUFFIXES
def test_other_work_needs_overwrite(source, tmp_path, suffix):
    out = run("kmeans", source, tmp_path / f"out{suffix}", classes=2).path
    before = contents(tmp_path)
    with pytest.raises(tg.InputError, match=r"kmeans.classes was 2, not 3.*--overwrite"):
        run("kmeans", source, out, classes=3)
    with pytest.raises(tg.InputError, match="another input"):
        run("kmeans", np.zeros((9, 9), np.uint8), out, classes=2)
    assert contents(tmp_path) == before
    run("kmeans", source, out, classes=3, overwrite=True)
    assert len(np.unique(pixels(out))) == 3


@SUFFIXES
def test_the_old_output_outlives_a_failed_overwrite(source, tmp_path, suffix):
    out = run("convert", source, tmp_path / f"out{suffix}").path
    with pytest.raises(tg.TilegraphError, match="No space left"):
        run("kmeans", source, out, classes=2, overwrite=True, tile=64, pool=FailingPool(9))
    assert_identical(pixels(out), pixels(source))
    assert run("kmeans", source, out, classes=2, overwrite=True).tiles["reused"] == 9
    assert len(np.unique(pixels(out))) == 2


def test_an_unfinished_output_does_not_open(source, tmp_path):
    out = tmp_path / "out.zarr"
    with pytest.raises(tg.TilegraphError, match="same command resumes"):
        run("convert", source, out, tile=64, pool=FailingPool(31))
    with pytest.raises(tg.InputError, match="unfinished"):
        tg.open(out)
    assert not list(out.rglob("zarr.json"))
    assert run("convert", source, out).tiles["reused"] == 31
    assert_identical(pixels(out), pixels(source))


@pytest.mark.parametrize(("recipe", "name"), [("convert", "mine.zarr"), ("slide", "mine")])
def test_overwrite_spares_what_tilegraph_did_not_write(source, tmp_path, recipe, name):
    (tmp_path / name).mkdir()
    (tmp_path / name / "summary.json").write_text(json.dumps({"thesis": "draft"}))
    before = contents(tmp_path)
    with pytest.raises(tg.InputError, match="never overwritten"):
        run(recipe, source, tmp_path / name, overwrite=True)
    assert contents(tmp_path) == before


def test_overwrite_spares_the_input(source, tmp_path):
    out = run("convert", source, tmp_path / "out.zarr").path
    (tmp_path / "link.tif").symlink_to(source)
    before = contents(tmp_path)
    for given, target in [(source, source), (tmp_path / "link.tif", source), (out / "0", out)]:
        with pytest.raises(tg.InputError, match="would replace the input"):
            run("convert", given, target, overwrite=True)
    assert contents(tmp_path) == before


def test_a_dry_run_writes_nothing(source, tmp_path):
    options = {"method": "local", "iterations": 10, "tile": 64, "dry_run": True}
    (step,) = run("denoise", source, tmp_path / "out.zarr", **options).summary["steps"]
    assert (step["tiles"], step["halo"][1:]) == (30, [20, 20])
    assert not (tmp_path / "out.zarr").exists()


def test_alpha_passes_a_filter_unchanged(tmp_path):
    image = np.random.default_rng(0).integers(0, 256, (70, 80, 4), dtype=np.uint8)
    tifffile.imwrite(tmp_path / "in.tif", image, photometric="rgb", extrasamples=["unassalpha"])
    result = run("denoise", tmp_path / "in.tif", tmp_path / "out.png", method="local", sigma=30)
    colour = tg.denoise(image[..., :3], 30, channel_axis=-1, method="local")
    assert_identical(
        pixels(result.path)[:, 0].transpose(1, 2, 0), np.dstack([colour, image[..., 3]])
    )


def test_a_blank_result_replaces_an_old_one(tmp_path):
    run("slide", slide(), tmp_path / "out", mpp=0.5)
    blank = run("slide", slide() * 0 + 240, tmp_path / "out", mpp=0.5, overwrite=True)
    assert not blank.array("classes").any().compute()


def test_a_side_output_never_replaces_an_input(tmp_path):
    points = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [x, 9]},
            "properties": {"classification": {"name": f"at {x}"}},
        }
        for x in (9, 99)
    ]
    (seeds := tmp_path / "case.geojson").write_text(text := json.dumps(points))
    with pytest.raises(tg.InputError, match="would replace the input"):
        run(
            "propagate", slide(), tmp_path / "case.zarr", seeds=seeds, outlines=True, overwrite=True
        )
    assert seeds.read_text() == text


def test_an_output_may_not_become_a_frame_of_its_input(source):
    with pytest.raises(tg.InputError, match="would become a frame"):
        run("convert", source.parent, source.parent / "out.tif")


def test_work_in_another_format_starts_again_and_says_so(tmp_path, monkeypatch, caplog):
    image = np.arange(200 * 200, dtype=np.uint16).reshape(200, 200)
    out = tmp_path / "out.zarr"
    with monkeypatch.context() as patch, pytest.raises(tg.TilegraphError, match="resumes"):
        patch.setattr("tilegraph.workflow.output.destination.WORK_FORMAT", 2)
        run("convert", image, out, tile=64, pool=FailingPool(5))
    assert run("convert", image, out, tile=64).tiles["reused"] == 0
    assert "in another format. It starts again" in caplog.text
