import numpy as np
import pytest

from tilegraph.io.image.raster import ArrayRaster
from tilegraph.io.image.views import Halved


@pytest.mark.parametrize("dtype", ["u1", "u2", "u4", "i1", "i2", "i4"])
@pytest.mark.parametrize("shape", [(6, 8), (5, 7), (1, 1), (2, 1030)])
def test_integers_halve_to_the_rounded_mean_or_the_first_of_four(dtype, shape):
    limits = np.iinfo(dtype)
    rng = np.random.default_rng(0)
    pixels = rng.integers(limits.min, limits.max, (2, 1, *shape), dtype, endpoint=True)
    pixels[..., :2, :2] = limits.max
    even = np.pad(pixels, [(0, 0), (0, 0), *((0, n % 2) for n in shape)], "edge").astype(np.int64)
    sums = sum(even[..., y::2, x::2] for y in (0, 1) for x in (0, 1))
    np.testing.assert_array_equal(Halved(ArrayRaster(pixels)).read_all(), (sums + 2) // 4)
    firsts = Halved(ArrayRaster(pixels), labels=True).read_all()
    np.testing.assert_array_equal(firsts, pixels[..., ::2, ::2])
