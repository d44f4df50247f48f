import numpy as np
import pytest
from scipy import ndimage

from tilegraph.solvers.basics.filters import highest, opening


@pytest.mark.parametrize("radius", [1, 2, 4, 7, 10, 14])
def test_they_agree_with_scipy_beyond_their_reach(radius):
    plane = np.random.default_rng(radius).integers(0, 256, (83, 71), dtype=np.uint8)
    y, x = np.abs(np.mgrid[-radius : radius + 1, -radius : radius + 1])
    octagon = y + x <= 2 * (radius - int(0.3 * radius))
    for ours, theirs, reach in (
        (highest, ndimage.grey_dilation, radius),
        (opening, ndimage.grey_opening, 2 * radius),
    ):
        inner = np.s_[reach:-reach, reach:-reach]
        expected = theirs(plane, footprint=octagon)
        np.testing.assert_array_equal(ours(plane, radius)[inner], expected[inner])
