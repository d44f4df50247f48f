"""Files that we write, read back by readers that are not ours."""

import json
import tracemalloc
from dataclasses import replace
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image as Pillow

from tests.io.formats.reading import TISSUE, by_openslide, gap, noise, pixels, planes
from tilegraph.errors import InputError
from tilegraph.io.formats.open import open_source
from tilegraph.io.formats.writers import check_writable, write_file
from tilegraph.io.image import Image, LabelClass, Meta
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.io.image.views import Constant, Halved

MADE = {"input": "größe <1> & co"}
CLASSES = {0: LabelClass("glass", (0, 0, 0)), 2: LabelClass("nucleus", (0, 90, 255))}


def image_of(block, levels=1, **fields):
    meta = Meta(*block.shape[2:], block.dtype, len(block), **fields)
    rasters = [ArrayRaster(block)]
    while len(rasters) < levels:
        rasters.append(Halved(rasters[-1], labels=meta.classes is not None))
    return Image(meta, tuple(rasters))


def test_a_colour_pyramid(tmp_path):
    path, block = tmp_path / "a.TIFF", planes(np.tile(TISSUE, (2, 2, 1))[:601, :777])
    image = image_of(block, 3, rgb=True, mpp=(0.5, 0.25))
    write_file(path, image, MADE)
    assert gap(by_openslide(path)[:3], block) == 0
    with tifffile.TiffFile(path) as tiff:
        assert len(tiff.pages) == 1 and len(tiff.pages[0].subifds) == 2
        for stored, level in zip(tiff.series[0].levels, image.levels, strict=True):
            assert stored.keyframe.is_tiled and gap(planes(stored.asarray()), level.read_all()) == 0
        root = ElementTree.fromstring(tiff.ome_metadata)
    assert root.find(".//{*}Pixels").get("PhysicalSizeX") == "0.25"
    assert json.loads(root.findtext(".//{*}Description"))["tilegraph"] == MADE
    assert open_source(path).meta == image.meta and len(open_source(path).levels) == 3


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "f4", "f8"])
def test_five_axes(tmp_path, monkeypatch, dtype):
    monkeypatch.setattr("tilegraph.io.formats.tiff.write.BAND_BYTES", 1)
    block = noise((5, 6, 21, 530), dtype)
    names = ("DAPI", "CD8 <µ>", "a & b", '"x"', "e")
    image = image_of(block, 2, frames=2, slices=3, channel_names=names, slice_um=2.0, fps=4.0)
    write_file(tmp_path / "a.tif", image, MADE, cores=2)
    expected = np.moveaxis(block.reshape(5, 2, 3, 21, 530), 0, 2)
    assert gap(tifffile.imread(tmp_path / "a.tif"), expected) == 0
    assert open_source(tmp_path / "a.tif").meta == image.meta
    assert gap(pixels(tmp_path / "a.tif", 1), image.levels[1].read_all()) == 0


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("shape", [(1, 1, 1), (30, 3, 1), (30, 40, 2), (30, 40, 3), (3, 4, 4)])
def test_grey_colour_and_opacity(tmp_path, monkeypatch, suffix, dtype, shape):
    monkeypatch.setattr("tilegraph.io.image.streams.BAND_BYTES", 500)
    path, picture = tmp_path / f"a{suffix}", noise(shape, dtype)
    image = image_of(planes(picture), rgb=shape[2] > 2, alpha=shape[2] % 2 == 0, mpp=(0.5, 0.25))
    write_file(path, image, MADE)
    found = imagecodecs.png_decode(path.read_bytes()) if suffix == ".png" else tifffile.imread(path)
    found = np.moveaxis(found, 0, 2) if (suffix, shape[2]) == (".tif", 2) else found
    assert gap(found.reshape(shape), picture) == 0
    assert open_source(path).meta == image.meta


def test_three_channels_do_not_become_colour_in_a_tiff(tmp_path):
    image = image_of(noise((3, 1, 9, 9)))
    write_file(tmp_path / "a.tif", image, MADE)
    assert open_source(tmp_path / "a.tif").meta == image.meta


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize(("dtype", "top", "classes"), [("u1", 2, CLASSES), ("u4", 60000, {})])
def test_labels_keep_their_values_and_classes(tmp_path, suffix, dtype, top, classes):
    path, block = tmp_path / f"a{suffix}", noise((1, 1, 30, 40), dtype, top)
    write_file(path, image_of(block, 2, classes=classes), MADE)
    assert gap(planes(Pillow.open(path)), block) == 0
    assert open_source(path).meta.classes == classes and gap(pixels(path), block) == 0
    if classes and suffix == ".png":
        assert Pillow.open(path).getpalette()[6:9] == [0, 90, 255]


def test_too_many_labels_for_a_png_leave_the_old_file(tmp_path):
    (tmp_path / "a.png").write_text("old")
    with pytest.raises(InputError, match="65535"):
        write_file(tmp_path / "a.png", image_of(np.full((1, 1, 2, 2), 70000, "u4"), classes={}), {})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("name", "fields", "cause"),
    [
        ("a.jpg", {}, "must end in"),
        ("a", {}, "must end in"),
        ("a.png", {"height": 40000, "width": 40000}, "too large"),
        ("a.png", {"slices": 2}, "one plane"),
        ("a.png", {"channels": 5}, "5 channels"),
        ("a.png", {"dtype": np.dtype("f4")}, "float32"),
    ],
)
def test_what_a_format_cannot_hold_is_refused_beforehand(tmp_path, name, fields, cause):
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        check_writable(tmp_path / name, replace(Meta(9, 9, np.dtype("u1")), **fields))


@pytest.mark.parametrize(("suffix", "channels"), [(".png", 3), (".tif", 3), (".tif", 4)])
def test_memory_is_bounded(tmp_path, monkeypatch, suffix, channels):
    for module in "image.streams", "formats.tiff.write":
        monkeypatch.setattr(f"tilegraph.io.{module}.BAND_BYTES", 2**19)
    meta = Meta(3000, 3000, np.dtype("u1"), channels, rgb=channels == 3)
    tracemalloc.start()
    write_file(tmp_path / f"a{suffix}", Image(meta, (Constant(meta.shape, 7, "u1", channels),)), {})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000**2 * channels / 4
