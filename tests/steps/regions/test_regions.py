import itertools
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from skimage import data
from skimage.measure import label

import tilegraph as tg
from tests.running import assert_identical, run, tiled, whole
from tests.steps.histology.slides import layout, slide

PHOTO = data.astronaut()[20:170, 150:320]
VIDEO = np.stack([PHOTO[t : t + 70, :80] for t in range(8)])
Y, X = np.mgrid[:150, :200]
GLANDS = (np.hypot(Y - 40, X - 40) < 25) | (np.hypot(Y - 100, X - 150) < 30)
SCENE = np.where(GLANDS[..., None], (150, 60, 160), (230, 170, 190))
SCENE = np.uint8(SCENE + np.random.default_rng(0).normal(0, 5, SCENE.shape))


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (PHOTO, {"size": 5}),
        (PHOTO, {"size": 7, "count": 12}),
        (PHOTO, {"size": 40}),
        (VIDEO, {"size": 4, "axes": "tyxc"}),
    ],
)
def test_regions_are_connected_and_ignore_the_tiling(image, options):
    ids = whole("regions", image, **options)
    assert_identical(tiled("regions", image, tile_depth=3, **options), ids)
    assert_array_equal(np.unique(ids), np.arange(1, ids.max() + 1))
    assert label(ids[0], connectivity=1).max() == ids.max() == options.get("count", ids.max())


@pytest.mark.parametrize("criterion", ["fixed", "rising", "adaptive"])
def test_levels_have_exactly_their_count_and_nest(criterion):
    levels = [whole("regions", SCENE, size=8, count=k, criterion=criterion) for k in (90, 17, 3, 1)]
    assert [level.max() for level in levels] == [90, 17, 3, 1]
    for fine, coarse in itertools.pairwise(levels):
        assert np.unique([fine.ravel(), coarse.ravel()], axis=1).shape[1] == fine.max()
    assert np.mean((levels[2][0, 0] > 1) == GLANDS) > 0.995


def test_too_many_regions_are_refused_at_once_with_a_size_that_fits(tmp_path):
    huge = np.broadcast_to(np.uint8(0), (9000, 9000))
    with pytest.raises(tg.InputError, match=r"limit is 12,000,000. Use --size 3"):
        run("regions", huge, tmp_path / "out.zarr", size=2)


def test_simplifying_regions_moves_no_contour():
    flat, ids = tiled("simplify", PHOTO, graph="regions"), whole("regions", PHOTO, size=8)
    assert_identical(flat, whole("simplify", PHOTO, graph="regions"))
    assert np.unique(np.concatenate([ids, flat]).reshape(4, -1), axis=1).shape[1] == ids.max()


def test_two_regions_of_a_slide_are_its_tissue_and_its_glass():
    ids = whole("regions", slide(), size=6, count=2)[0, 0]
    assert np.mean((ids == 2) == layout()[0]) > 0.98


def test_memory_for_each_superpixel(tmp_path):
    """At this rate, the most superpixels that are allowed take 1.7 GB."""
    image = np.tile(data.astronaut(), (2, 2, 1))
    options = {"size": 2, "count": 50, "tile": 128}
    run("regions", image[:64, :64], tmp_path / "compiled.zarr", **options)
    tracemalloc.start()
    run("regions", image, tmp_path / "out.zarr", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak / 512**2 < 140


def test_one_superpixel_has_no_neighbour():
    assert (whole("regions", PHOTO[:5, :5], count=1) == 1).all()
