"""Objects get the same ids whether the driver joins the tiles, or tasks join them by bands."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from skimage.measure import label

from tests.running import engine_on
from tests.steps.objects.test_stitching import stitched, touching_cells
from tilegraph.engine import Engine
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.solvers.objects.components import AREA
from tilegraph.steps.objects import bands
from tilegraph.steps.objects.components import find_components


@pytest.fixture(autouse=True)
def by_band(monkeypatch):
    monkeypatch.setattr(bands, "MANY_TILES", 0)


def large(table):
    return table[:, AREA] >= 3


@pytest.mark.parametrize(
    ("shape", "tile", "fill", "connectivity"),
    [
        ((1, 50, 47), (1, 8, 8), 0.6, 1),  # at the edge of one object that fills the image
        ((1, 50, 47), (1, 7, 16), 0.4, 2),
        ((1, 40, 40), (1, 4, 8), 0.03, 2),  # with empty tiles and bands
        ((1, 9, 20), (1, 1, 8), 0.6, 1),
        ((7, 18, 20), (3, 6, 8), 0.3, 1),
        ((7, 18, 20), (2, 32, 8), 0.12, 3),
    ],
)
@pytest.mark.parametrize("keep", [None, large])
def test_components_are_those_of_the_whole_image(shape, tile, fill, connectivity, keep):
    mask = np.random.default_rng(0).random(shape) < fill
    expected = label(mask, connectivity=connectivity)
    counts = np.bincount(expected.ravel()) >= (3 if keep else 1)
    counts[0] = False
    expected = (np.cumsum(counts) * counts)[expected]

    engine, raster = Engine(tile=tile), ArrayRaster(mask[None].astype(np.uint8))
    found = find_components(engine, "find", raster, keep=keep, connectivity=connectivity, deep=True)
    ids, table = found.number(engine, "ids")
    assert {"find-join", "find-share"} <= engine._names
    assert found.count == expected.max()
    assert_array_equal(ids.read_all()[0], expected)
    assert_array_equal(table[:, AREA], np.bincount(expected.ravel())[1:])


@pytest.mark.parametrize("keep", [None, large])
@pytest.mark.parametrize("shape", [(1, 80, 75), (20, 30, 30)])
def test_blocks_that_disagree_are_stitched_alike(monkeypatch, shape, keep):
    cells = touching_cells(shape, 90, 6)

    def careless(block):
        """It misses some cells, and gives others the same label."""
        renamed = np.random.default_rng(block.index).integers(-10, 60, 91).clip(0)
        return (renamed[cells] * (cells > 0))[block.read.slices]

    def stitch():
        ids, found = stitched(shape, careless, (10, 16, 16), (5, 5, 5), keep=keep)
        return ids, found.count, found.largest

    ids, *figures = stitch()
    monkeypatch.setattr(bands, "MANY_TILES", 10**9)
    expected, *expected_figures = stitch()
    assert_array_equal(ids, expected)
    assert figures == expected_figures


def test_an_empty_image_and_a_resumed_one(tmp_path):
    def count(pixels, folder):
        engine = engine_on(tmp_path / folder, (1, 8, 8))
        found = find_components(engine, "find", ArrayRaster(pixels))
        return found.number(engine, "ids")[0].read_all().max(), engine.runner.counts.computed

    diagonal = np.eye(16, dtype=np.uint8)[None, None]
    assert count(0 * diagonal, "empty")[0] == 0
    assert count(diagonal, "work") == (16, 4 + 2 + 2 + 4)
    (tmp_path / "work/tiles/find-shares.shelf/0/3").unlink()
    assert count(diagonal, "work") == (16, 1)
