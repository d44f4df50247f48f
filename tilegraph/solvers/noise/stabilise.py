"""The change of brightness after which noise has the same variance, 1, everywhere.

    T(x) = the integral of 1 / sqrt(variance(x))

For photon noise this is the generalised Anscombe transform. The variance is straight between
knots, so T and its inverse have a closed form on each stretch.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from tilegraph.jit import kernel
from tilegraph.solvers.noise.curve import Curve

_ANSCOMBE = 3 / 8  # photons; added so that the smallest counts are stabilised best
_RUN = 2048  # pixels that stay in the cache while the stretches pass over them


class Stabiliser:
    """For (channel, ...) arrays, with one curve for each channel. NaN stays NaN.

    `pooled` is how many of the curve's pixels were averaged into each pixel of the arrays.
    """

    def __init__(self, curves: Sequence[Curve], pooled: int = 1) -> None:
        self._stretches = [_stretches(curve, pooled) for curve in curves]

    def __call__(self, planes: np.ndarray) -> np.ndarray:
        source, out = _runs(planes)
        for channel, stretches in enumerate(self._stretches):
            _forward(source[channel], stretches, out[channel])
        return out.reshape(planes.shape)

    def inverse(self, planes: np.ndarray, removed: float = 0) -> np.ndarray:
        """Back to brightness, without bias if noise of variance `removed` was averaged away.

        T bends, so the mean of T(x) is not T of the mean. To second order the plain inverse falls
        short by `removed` times a quarter of the curve's slope, which is added here.
        """
        source, out = _runs(planes)
        for channel, stretches in enumerate(self._stretches):
            _inverse(source[channel], stretches, np.float32(removed), out[channel])
        return out.reshape(planes.shape)


def keep_means(result: np.ndarray, noisy: np.ndarray, reach: int) -> None:
    """Give (..., y, x) the local means of `noisy`, in place, over a tent that reaches `reach` pixels.

    This takes out what bias the inverse leaves, which is most where pixels hold under one photon.
    """
    lost = np.nan_to_num(noisy - result, nan=0)
    tent = reach + 1 - abs(np.arange(-reach, reach + 1))
    for axis in (-2, -1):
        lost = ndimage.correlate1d(lost, tent / tent.sum(), axis)
    result += lost


def _runs(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    source = np.ascontiguousarray(planes, np.float32).reshape(len(planes), -1)
    return source, np.empty_like(source)


def _stretches(curve: Curve, pooled: int) -> np.ndarray:
    """A row for each knot: its brightness, T, the deviation, and the variance's slope after it."""
    deviation = np.sqrt(curve.variance + _ANSCOMBE * curve.gain**2 / pooled)
    widths = np.diff(curve.brightness)
    slopes = np.append(np.diff(curve.variance) / widths, curve.gain)
    stabilised = np.append(0, np.cumsum(2 * widths / (deviation[:-1] + deviation[1:])))
    return np.stack([curve.brightness, stabilised, deviation, slopes], 1).astype(np.float32)


@kernel
def _forward(values: np.ndarray, stretches: np.ndarray, out: np.ndarray) -> None:
    zero, two = np.float32(0), np.float32(2)
    for start in range(0, len(values), _RUN):
        run, result = values[start : start + _RUN], out[start : start + _RUN]
        knot, _, deviation, _ = stretches[0]
        for i in range(len(run)):
            result[i] = (run[i] - knot) / deviation
        if len(stretches) == 1 and stretches[0, 3] == 0:  # even noise
            continue
        for k in range(len(stretches)):
            knot, base, deviation, slope = stretches[k]
            for i in range(len(run)):
                past = run[i] - knot
                there = np.sqrt(abs(deviation * deviation + slope * past))
                value = base + two * past / (deviation + there)
                result[i] = value if past > zero else result[i]


@kernel
def _inverse(
    values: np.ndarray, stretches: np.ndarray, removed: np.float32, out: np.ndarray
) -> None:
    zero, quarter = np.float32(0), np.float32(0.25)
    for start in range(0, len(values), _RUN):
        run, result = values[start : start + _RUN], out[start : start + _RUN]
        knot, _, deviation, _ = stretches[0]
        for i in range(len(run)):
            result[i] = knot + run[i] * deviation
        slope_before = zero
        for k in range(len(stretches)):
            knot, base, deviation, slope = stretches[k]
            for i in range(len(run)):
                past = run[i] - base
                # The bias changes over one deviation, so that no step appears at a knot.
                felt = slope_before + (slope - slope_before) * min(past, np.float32(1))
                value = knot + past * deviation + quarter * (slope * past * past + felt * removed)
                result[i] = value if past > zero else result[i]
            slope_before = slope
