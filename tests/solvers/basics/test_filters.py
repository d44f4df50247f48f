import numpy as np
import pytest
from scipy import ndimage

from tilegraph.solvers.basics.blur import blur, blur_inside, blur_reach, blur_runs
from tilegraph.solvers.basics.octagons import closing, highest, opening
from tilegraph.solvers.objects.runs import runs_of


@pytest.mark.parametrize("radius", [1, 2, 4, 7, 10, 14])
def test_they_agree_with_scipy_beyond_their_reach(radius):
    plane = np.random.default_rng(radius).integers(0, 256, (83, 71), dtype=np.uint8)
    y, x = np.abs(np.mgrid[-radius : radius + 1, -radius : radius + 1])
    octagon = y + x <= 2 * (radius - int(0.3 * radius))
    for ours, theirs, reach in (
        (highest, ndimage.grey_dilation, radius),
        (closing, ndimage.grey_closing, 2 * radius),
        (opening, ndimage.grey_opening, 2 * radius),
    ):
        inner = np.s_[reach:-reach, reach:-reach]
        expected = theirs(plane, footprint=octagon)
        np.testing.assert_array_equal(ours(plane, radius)[inner], expected[inner])


@pytest.mark.parametrize("sigma", [0.7, 2, 3.4, 14])
def test_a_blur_is_gaussian_and_the_same_in_any_box(sigma):
    plane = np.random.default_rng(0).random((150, 230), np.float32)
    reach = blur_reach(sigma)
    whole = blur_inside(plane, sigma)
    expected = ndimage.gaussian_filter(plane, sigma)[reach:-reach, reach:-reach]
    assert (whole - expected).std() < 0.1 * expected.std()
    narrow = blur_inside(plane[5:, 9 : 12 + 2 * reach], sigma)
    np.testing.assert_array_equal(narrow, whole[5:, 9:12])


def test_a_blur_along_runs_has_the_bits_of_the_whole():
    rng = np.random.default_rng(0)
    plane = rng.random((60, 90), np.float32)
    mask = np.pad(rng.random((48, 78)) < 0.9, 6)
    out = np.zeros_like(plane)
    blur_runs(plane, runs_of(mask), 1.5, out)
    np.testing.assert_array_equal(out, blur(plane, 1.5) * mask)
