"""The quick ways to a slide's pixels give what the plain ones do."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from tilegraph.io.formats.open import open_source
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.io.image.views import Enlarged
from tilegraph.region import Region
from tilegraph.solvers.histology.stains import DAB, HAEMATOXYLIN, Stains
from tilegraph.solvers.objects.runs import runs_of
from tilegraph.steps.histology.found_tissue import read_under, read_where

RGB = np.random.default_rng(0).integers(0, 255, (600, 700, 3), np.uint8)
FILES = {
    "tiles": (RGB, {"tile": (128, 128), "compression": "zstd"}),
    "strips": (RGB, {}),
    "planes": (RGB.transpose(2, 0, 1), {"planarconfig": "separate", "photometric": "rgb"}),
    "turned": (RGB, {"extratags": [(274, "H", 1, 3)]}),
    "inverted": (RGB[..., 0], {"photometric": "miniswhite"}),
}


@pytest.mark.parametrize("kind", FILES)
def test_only_the_wanted_blocks_are_read(tmp_path, kind):
    pixels, options = FILES[kind]
    tifffile.imwrite(tmp_path / "slide.tif", pixels, **options)
    image = open_source(tmp_path / "slide.tif").levels[0]
    region = Region((0, 100, 30), (1, 590, 690))
    wanted = np.zeros(region.shape[1:], bool)
    wanted[150:160, 200:230] = wanted[-1, -1] = True
    whole = image.read(region)[:, 0]
    under = read_under(image, region, runs_of(wanted))[:, 0]
    assert_array_equal(under[:, wanted], whole[:, wanted])
    expected = np.full_like(whole, 255)
    for rows, columns in (np.s_[:412, :482], np.s_[412:, 482:]):
        expected[:, rows, columns] = whole[:, rows, columns]
    assert_array_equal(read_where(image, region, wanted)[:, 0], expected)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int16, np.float32])
@pytest.mark.parametrize("factor", [1, 2, 4, 8, 16])
def test_an_enlarged_raster_repeats_each_pixel(dtype, factor):
    small = (np.random.default_rng(0).integers(-2, 3, (2, 2, 9, 11)) * 100).astype(dtype)
    expected = small.repeat(factor, 2).repeat(factor, 3)
    region = Region((1, 3, 1), (2, 9 * factor - 1, 11 * factor - 3))
    block = Enlarged(ArrayRaster(small), factor, expected.shape[1:]).read(region)
    assert block.dtype == dtype
    assert block.flags.c_contiguous
    assert_array_equal(block, expected[:, *region.slices])


def test_stains_summed_along_runs_are_the_sums_of_their_pixels():
    stains = Stains("ihc", (240, 238, 244), HAEMATOXYLIN, DAB)
    rgb = RGB[:20].transpose(2, 0, 1)
    runs = runs_of(rgb[0] > 40)
    planes = stains.intensities(rgb)
    expected = [planes[:, y, first:stop].sum(1) for y, first, stop in runs]
    assert_array_equal(stains.sums(runs, rgb).T, expected)
