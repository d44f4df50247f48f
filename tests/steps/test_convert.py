"""`convert` and `info`: outputs are read back by ome-zarr-py, tifffile and OpenSlide."""

import json

import numpy as np
import ome_zarr_models.v04
import ome_zarr_models.v05
import pytest
import tifffile
import zarr
from click.testing import CliRunner
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader

from tests.io.formats import vendors
from tests.io.formats.reading import TISSUE, by_openslide, gap, noise, planes
from tests.running import pixels, run
from tilegraph.cli.info import command as info
from tilegraph.errors import InputError
from tilegraph.io.formats.open import open_source
from tilegraph.io.formats.writers import write_file
from tilegraph.io.formats.zarr.ngff import level_count
from tilegraph.io.image import Image, LabelClass, Meta
from tilegraph.io.image.raster import ArrayRaster

SLIDE = np.tile(TISSUE[:75], (1, 3, 1))[:, :1101]
CLASSES = {0: LabelClass("glass", (0, 0, 0)), 1: LabelClass("tissue", (255, 0, 90))}
LABELS = {
    "classes": ((SLIDE[..., 0] < 150).astype("u1"), CLASSES),
    "nuclei": (noise(SLIDE.shape[:2], "u4"), {}),
}
MODELS = {"0.4": ome_zarr_models.v04, "0.5": ome_zarr_models.v05}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """A slide, and a folder like the one that `segment` leaves."""
    folder = tmp_path_factory.mktemp("case")
    tifffile.imwrite(folder / "a.ome.tif", SLIDE, tile=(64, 64), metadata={"PhysicalSizeX": 0.5})
    for name, (values, classes) in LABELS.items():
        meta = Meta(*values.shape, values.dtype, classes=classes)
        write_file(folder / f"{name}.tif", Image(meta, (ArrayRaster(planes(values)),)), {})
        run("convert", folder / f"{name}.tif", folder / "result" / f"{name}.ome.zarr")
    (folder / "result" / "summary.json").write_text("{}")
    return folder


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_a_slide_with_its_labels(case, tmp_path, version):
    out, options = tmp_path / "a.zarr", {"labels": case / "result", "ngff": version, "tile": 512}
    run("convert", case / "a.ome.tif", out, **options)
    group = zarr.open_group(out, mode="r")
    assert MODELS[version].Image.from_zarr(group).labels is not None
    image, *labels = (node for node in Reader(parse_url(out))() if node.data)
    assert len(image.data) == level_count(open_source(out).meta) == 3
    assert image.metadata["channel_names"] == ["red", "green", "blue"]
    assert gap(np.asarray(image.data[0]), np.moveaxis(SLIDE, 2, 0)) == 0
    for node, (name, (values, classes)) in zip(labels, LABELS.items(), strict=True):
        MODELS[version].ImageLabel.from_zarr(group[f"labels/{name}"])
        assert open_source(out / "labels" / name).meta.classes == classes
        scales = [each[0]["scale"] for each in node.metadata["coordinateTransformations"]]
        assert scales == [[0.5, 0.5], [1, 1], [2, 2]]
        for level, step in zip(node.data, (1, 2, 4), strict=True):
            assert gap(np.asarray(level), values[::step, ::step]) == 0
    assert run("convert", case / "a.ome.tif", out, **options).unchanged


def test_other_labels_are_another_output(case, tmp_path):
    slide, out = case / "a.ome.tif", tmp_path / "a.zarr"
    run("convert", slide, out, labels=case / "result")
    with pytest.raises(InputError, match="--overwrite"):
        run("convert", slide, out, labels=case / "classes.tif")
    run("convert", slide, out, labels=case / "classes.tif", overwrite=True)
    assert list(zarr.open_group(out / "labels", mode="r")) == ["classes"]
    assert gap(pixels(out / "labels" / "classes"), planes(LABELS["classes"][0])) == 0


@pytest.mark.parametrize(
    ("labels", "out", "cause"),
    [
        ("result", "a.tif", "ends in .zarr"),
        ("a.ome.tif", "a.zarr", "one channel"),
        ("absent", "a.zarr", "no such file"),
        (np.zeros((9, 9), "u1"), "a.zarr", "is 9 x 9 pixels, the image 75 x 1101"),
    ],
)
def test_labels_that_do_not_fit(case, tmp_path, labels, out, cause):
    labels = case / labels if isinstance(labels, str) else labels
    with pytest.raises(InputError, match=cause):
        run("convert", case / "a.ome.tif", tmp_path / out, labels=labels)
    assert not (tmp_path / out).exists()


def test_labels_as_a_tiff_pyramid_are_never_averaged(case, tmp_path):
    run("convert", case / "result" / "nuclei.ome.zarr", tmp_path / "a.tif")
    for level in range(3):
        expected = LABELS["nuclei"][0][:: 2**level, :: 2**level]
        assert gap(tifffile.imread(tmp_path / "a.tif", level=level), expected) == 0


def test_a_slide_as_a_tiff(case, tmp_path):
    run("convert", case / "a.ome.tif", tmp_path / "a.tif")
    assert gap(by_openslide(tmp_path / "a.tif")[:3], planes(SLIDE)) == 0


@pytest.mark.parametrize(
    ("out", "version"), [("a.zarr", "0.4"), ("a.zarr", "0.5"), ("b.tif", "0.5")]
)
def test_five_axes_keep_their_meaning(tmp_path, out, version):
    image = noise((2, 3, 4, 20, 30), "u2", 4095)
    fields = {"axes": "TCZYX", "Channel": {"Name": ["DAPI", "CD3", "Ki-67"]}, "SignificantBits": 12}
    fields |= {"PhysicalSizeX": 0.3, "PhysicalSizeY": 0.4, "PhysicalSizeZ": 2, "TimeIncrement": 4}
    tifffile.imwrite(tmp_path / "a.ome.tif", image, metadata=fields, photometric="minisblack")
    run("convert", tmp_path / "a.ome.tif", tmp_path / out, ngff=version)
    assert open_source(tmp_path / out).meta == open_source(tmp_path / "a.ome.tif").meta
    if out == "a.zarr":
        assert gap(np.asarray(next(Reader(parse_url(tmp_path / out))()).data[0]), image) == 0
    else:
        assert gap(tifffile.imread(tmp_path / out), image.swapaxes(1, 2)) == 0


def test_info(tmp_path):
    vendors.aperio(tmp_path / "a.svs", TISSUE[:128, :192], factors=(4,))
    text = CliRunner().invoke(info, [str(tmp_path / "a.svs")]).output
    for fact in "Aperio SVS", "3 x 128 x 192", "2 (128 x 192, 32 x 48)", "0.499 um":
        assert fact in text
    np.save(tmp_path / "a.npy", noise((9, 20, 30)))
    facts = json.loads(CliRunner().invoke(info, [str(tmp_path / "a.npy"), "--json"]).output)
    assert (facts["axes"], facts["shape"], facts["mpp"]) == ("zyx", [9, 20, 30], None)
    assert "--axes" in facts["warnings"][0]


def test_channel_colours_and_labels_survive_a_copy(tmp_path):
    about = {"axes": "CYX", "Channel": {"Name": ["a", "b"], "Color": [65535, -65281]}}
    tifffile.imwrite(tmp_path / "a.ome.tif", noise((2, 20, 30)), metadata=about)
    first = run("convert", tmp_path / "a.ome.tif", tmp_path / "a.zarr", labels=noise((20, 30))).path
    bare = run("convert", first, tmp_path / "b.tif")
    assert open_source(bare.path).meta.channel_colors == ("0000FF", "FFFF00")
    assert "add --labels" in bare.summary["warnings"][0]
    assert not run("convert", first, tmp_path / "b.zarr", labels=first).summary["warnings"]
    np.testing.assert_array_equal(pixels(tmp_path / "b.zarr/labels/labels")[0, 0], noise((20, 30)))


IDS = (np.indices((40, 1100)) // 7 * np.array([100_000, 1000])[:, None, None]).sum(0)


@pytest.mark.parametrize(("first", "dtype"), [(0, "uint32"), (-1, "int32")])
def test_ids_stored_as_floats_become_integers(tmp_path, first, dtype):
    tifffile.imwrite(tmp_path / "ids.tif", (IDS + first).astype("f4"))
    run("convert", IDS.astype("u1"), tmp_path / "out.zarr", labels=tmp_path / "ids.tif", tile=256)
    stored = pixels(tmp_path / "out.zarr/labels/ids")[0, 0]
    assert stored.dtype == dtype
    np.testing.assert_array_equal(stored, IDS + first)


@pytest.mark.parametrize("odd", [0.5, np.nan, np.inf])
def test_floats_that_are_no_ids_are_refused_by_type_and_value(tmp_path, odd):
    ids = IDS.astype("f4")
    ids[30, 1000] = odd
    with pytest.raises(InputError, match=f"float32 image holds {odd}"):
        run("convert", IDS.astype("u1"), tmp_path / "out.zarr", labels=ids)
    assert not (tmp_path / "out.zarr/zarr.json").exists()


@pytest.mark.parametrize("dtype", ["u4", "f4"])
@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_an_input_said_to_hold_labels_has_no_means_in_its_pyramid(tmp_path, name, dtype):
    run("convert", IDS.astype(dtype), tmp_path / "averaged.tif")
    run("convert", tmp_path / "averaged.tif", tmp_path / name, as_labels=True)
    source = open_source(tmp_path / name)
    assert source.meta.classes is not None
    np.testing.assert_array_equal(source.levels[1].read_all()[0, 0], IDS[::2, ::2])
