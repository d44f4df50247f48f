import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from tilegraph.solvers.scoring.cells import grow_cells, growth_halo


def scattered(shape, count):
    rng = np.random.default_rng(0)
    nuclei = np.zeros(shape, np.int32)
    for label in range(1, count + 1):
        d, y, x = rng.integers(shape)
        nuclei[d, y : y + 3, x : x + 4] = label
    return nuclei


@pytest.mark.parametrize(
    ("shape", "spacing", "reach"),
    [
        ((1, 60, 300), (1, 1, 1), 6),
        ((1, 40, 140), (1, 1, 1), 2.5),
        ((7, 30, 140), (2.5, 1, 1), 6),
        ((1, 20, 3000), (1, 1, 1), 150),
    ],
)
def test_each_pixel_within_reach_joins_its_nearest_nucleus(shape, spacing, reach):
    nuclei = scattered(shape, 30)
    cells = grow_cells(nuclei, reach, spacing)
    nearest = ndimage.distance_transform_edt(nuclei == 0, spacing)
    assert_array_equal(cells > 0, nearest <= reach)
    for label in np.unique(nuclei)[1:]:
        own = ndimage.distance_transform_edt(nuclei != label, spacing)
        assert_allclose(own[cells == label], nearest[cells == label])


def test_frames_grow_alone_and_no_reach_is_no_growth():
    nuclei = scattered((3, 30, 40), 12)
    assert_array_equal(grow_cells(nuclei, 4)[1:2], grow_cells(nuclei[1:2], 4))
    assert_array_equal(grow_cells(nuclei, 0), nuclei)


def test_a_block_with_its_halo_breaks_ties_as_the_whole_does():
    nuclei = scattered((1, 80, 300), 150)
    _, halo, _ = growth_halo(5, (math.inf, 1, 1))
    block = grow_cells(nuclei[:, 20 - halo : 50 + halo, 77 - halo : 250 + halo], 5)
    assert_array_equal(block[:, halo:-halo, halo:-halo], grow_cells(nuclei, 5)[:, 20:50, 77:250])
