import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

from tilegraph.solvers.basics.neighbourhoods import gaussian, in_square

SHAPES = [(3, 20, 31), (1, 2), (40, 3)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("ours", "theirs"), [("edge", "nearest"), ("symmetric", "reflect"), ("constant", "constant")]
)
def test_a_gaussian_is_scipys(shape, dtype, ours, theirs):
    values = np.random.default_rng(0).random(shape, dtype)
    for sigma in (0.1, 1.503, 6):
        expected = ndimage.gaussian_filter(values, sigma, mode=theirs, axes=(-2, -1))
        # Where scipy was built to fuse its multiplications and additions, the last bits differ.
        np.testing.assert_array_max_ulp(gaussian(values, sigma, ours), expected, 8)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_largest_in_a_square_is_scipys(shape):
    values = np.random.default_rng(0).random(shape)
    for radius in (1, 2, 5):
        expected = ndimage.maximum_filter(values, 2 * radius + 1, axes=(-2, -1))
        assert_array_equal(in_square(np.maximum, values, radius), expected)
