"""Giving a denoised image its local means back, since people measure them.

Smoothing moves light from bright structures to the dim ground beside them, and the inverse of the
stabilising transform leaves some bias, most where pixels hold under one photon.
"""

import numpy as np

from tilegraph.jit import kernel

_CAUTION = 1.5  # a contrast with this many times the noise's variance gets half of its loss back


def lost_means(
    result: np.ndarray, noisy: np.ndarray, stabilised: np.ndarray, variance: float, reach: int
) -> np.ndarray:
    """What to add to the `result` (..., y, x), so that dim and bright parts each keep their mean.

    Round each pixel, within `reach`, what was removed is fitted by a straight line in the result's
    brightness, as in a guided filter. That brightness is given `stabilised`, in units in which
    the noise had this `variance`.
    """
    lost = np.nan_to_num(noisy - result, nan=0).astype(np.float64)
    brightness = np.nan_to_num(stabilised, nan=0).astype(np.float64)
    usual, mean_lost = _tent(brightness, reach), _tent(lost, reach)
    contrast = np.maximum(_tent(brightness**2, reach) - usual**2, 0)
    slope = (_tent(brightness * lost, reach) - usual * mean_lost) / (contrast + _CAUTION * variance)
    return (mean_lost + slope * (brightness - usual)).astype(np.float32)


def _tent(planes: np.ndarray, reach: int) -> np.ndarray:
    """A weighted mean along y and x of float64 planes, whose edges are mirrored."""
    weights = reach + 1 - abs(np.arange(-reach, reach + 1))
    stack = planes.reshape(-1, *planes.shape[-2:])
    padded = np.pad(stack, [(0, 0), (reach, reach), (reach, reach)], "symmetric")
    means = np.zeros(stack.shape)
    _add_weighted(padded, weights / weights.sum(), means)
    return means.reshape(planes.shape)


@kernel
def _add_weighted(padded: np.ndarray, weights: np.ndarray, means: np.ndarray) -> None:
    line = np.empty(padded.shape[2])
    for plane, y in np.ndindex(means.shape[:2]):
        line[:] = 0
        for k, weight in enumerate(weights):
            row = padded[plane, y + k]
            for x in range(len(line)):
                line[x] += weight * row[x]
        total = means[plane, y]
        for k, weight in enumerate(weights):
            row = line[k:]
            for x in range(len(total)):
                total[x] += weight * row[x]
