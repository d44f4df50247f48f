import itertools

import numpy as np
import pytest
from scipy.fft import dctn, idctn

from tilegraph.region import Region
from tilegraph.solvers.smoothing.wiener import wiener


@pytest.mark.parametrize("shape", [(2, 2, 19, 30), (1, 1, 8, 8)])
def test_agrees_with_brute_force(shape):
    rng = np.random.default_rng(0)
    noisy, guide = rng.normal(size=(2, *shape)).astype(np.float32)
    variances = np.asfortranarray(rng.uniform(0.2, 3, (shape[0], 64)))
    sums, weights = np.zeros((2, *shape))
    ys, xs = (sorted({*range(0, side - 7, 3), side - 8}) for side in shape[2:])
    for channel, plane, y, x in itertools.product(range(shape[0]), range(shape[1]), ys, xs):
        cut = np.s_[channel, plane, y : y + 8, x : x + 8]
        power = dctn(guide[cut], norm="ortho") ** 2
        gain = power / (power + variances[channel].reshape(8, 8))
        gain[0, 0] = 1
        window = np.outer(np.kaiser(8, 2), np.kaiser(8, 2)) / (gain**2).sum()
        sums[cut] += window * idctn(gain * dctn(noisy[cut], norm="ortho"), norm="ortho")
        weights[cut] += window
    whole = Region.of(shape[1:])
    result = wiener(noisy, guide, variances, held=whole, bounds=whole, write=whole)
    np.testing.assert_allclose(result, sums / weights, atol=1e-5)
