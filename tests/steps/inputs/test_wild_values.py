"""A few wild values change nothing, and small bright objects are still found."""

import numpy as np
import pytest

from tests.running import assert_identical, run, tiled, whole
from tilegraph.engine import Engine
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.io.image.views import Halved
from tilegraph.region import Region
from tilegraph.solvers.basics.value_range import ValueRange
from tilegraph.steps.context import Context
from tilegraph.steps.histology.brightfield import as_rgb
from tilegraph.steps.inputs import wild_values
from tilegraph.steps.inputs.wild_values import Mended, without_wild_values

DISCS = np.hypot(*(np.indices((128, 128)) % 32 - 16)) < 9
COOL = (np.random.default_rng(0).normal(100, 10, DISCS.shape) + 55 * DISCS).astype(np.uint16)
HOT = [3, 64, 97], [70, 64, 31]
SEEDS = np.zeros(DISCS.shape, np.uint8)
SEEDS[1, 5:120], SEEDS[16, 12:20], SEEDS[80, 44:52] = 1, 2, 2
FINDERS = {
    "kmeans": ("kmeans", {"classes": 2}),
    "chan-vese": ("partition", {}),
    "rof": ("partition", {"model": "rof"}),
    "propagate": ("propagate", {"seeds": SEEDS, "likeness": 0.5}),
}


def spoilt(where, value, dtype=np.uint16):
    image = COOL.astype(dtype)
    image[where] = value
    return image


def found(finder, image):
    step, params = FINDERS[finder]
    return whole(step, image, **params)[0, 0] == (1 if step == "partition" else 2)


@pytest.mark.parametrize("hot", [4095, 65535])
@pytest.mark.parametrize("finder", FINDERS)
def test_hot_pixels_change_no_class(finder, hot):
    cool = found(finder, COOL)
    assert (cool != DISCS).mean() < 0.03
    assert (found(finder, spoilt(HOT, hot)) != cool).sum() < 20


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
@pytest.mark.parametrize("finder", FINDERS)
def test_a_fill_value_changes_no_class_elsewhere(finder, dtype):
    filled = found(finder, spoilt(np.s_[:, 96:], -9999, dtype))
    assert (filled != DISCS)[:, :94].mean() < 0.03


@pytest.mark.parametrize("finder", ["kmeans", "chan-vese", "rof"])
def test_sparse_bright_objects_are_found_beside_hot_pixels(finder):
    spots = np.zeros((256, 256), bool)
    for y, x in [(20, 30), (140, 200), (220, 60)]:
        spots[y : y + 4, x : x + 4] = True
    image = (np.random.default_rng(0).normal(100, 10, spots.shape) + 2000 * spots).astype(np.uint16)
    image[HOT] = 65535
    assert (found(finder, image) != spots).sum() <= 12


def test_hot_pixels_change_no_regions():
    cool, hot = (whole("regions", image, count=17)[0, 0] for image in (COOL, spoilt(HOT, 65535)))
    assert ((cool == cool[0, 0]) != (hot == hot[0, 0])).mean() < 0.01


@pytest.mark.parametrize("graph", ["local", "regions"])
def test_simplify_keeps_the_picture_and_the_fill_value(graph):
    image = spoilt(np.s_[112:], -9999, np.float32)
    image[HOT] = 65535
    cool, wild = (whole("simplify", given, graph=graph)[0, 0] for given in (COOL, image))
    assert np.quantile(abs(wild - cool)[:96], 0.95) < 3
    np.testing.assert_allclose(wild[112:], -9999, atol=1)


def test_tiled_equals_whole_and_the_user_is_told(tmp_path):
    image = spoilt(np.s_[100:, 50:], -9999, np.int16)
    image[63, 64] = image[64, 20] = 30000
    assert_identical(tiled("kmeans", image, classes=2), whole("kmeans", image, classes=2))
    warnings = " ".join(run("partition", image, tmp_path / "out.zarr").summary["warnings"])
    assert "-9999" in warnings
    assert "30000" in warnings


def test_what_the_sample_missed_is_judged_by_its_neighbours():
    image = spoilt(HOT, 65535)
    image[31:33, 63:65] = 3000
    raster = Mended(ArrayRaster(image[None, None]), [ValueRange(50, 200)])
    mended = raster.read_all()
    assert (mended[0, 0][HOT] < 130).all()
    assert (mended[0, 0] != image).sum() == 3
    for piece in Region.of(raster.shape).pieces((1, 32, 32)):
        assert_identical(raster.read(piece), mended[:, *piece.slices])


@pytest.mark.parametrize("where", [np.s_[5, 5], np.s_[:, 9], np.s_[:40]])
def test_twelve_bits_stay_twelve_bits_beside_saturated_pixels(where):
    image = (COOL * 20).clip(0, 4095)
    image[where] = 65535
    pixels = np.stack([image] * 3)[:, None]
    context = Context(Engine(), Image(Meta(128, 128, pixels.dtype, 3), (ArrayRaster(pixels),)))
    rgb = as_rgb(context).levels[0].read_all()
    np.testing.assert_allclose(rgb[0, 0, 50:, 50:], image[50:, 50:] * (255 / 4095), atol=0.51)


def test_a_hot_pixel_outside_the_sample_is_mended_in_the_files_own_pyramid(monkeypatch):
    monkeypatch.setattr(wild_values, "_windows", lambda *_: [Region((0, 0, 0), (1, 64, 64))])
    full = ArrayRaster(spoilt(HOT, 65535)[None, None])
    context = Context(Engine(), Image(Meta(128, 128, full.dtype), (full, Halved(full))))
    assert without_wild_values(context).pyramid.level(1).read_all().max() < 200
    assert not context.findings.warnings
