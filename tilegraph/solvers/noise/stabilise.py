"""The change of brightness after which noise has the same variance, 1, everywhere.

    T(x) = the integral of 1 / sqrt(variance(x))

For photon noise this is the generalised Anscombe transform. The variance is straight between
knots, so T and its inverse have a closed form on each stretch.
"""

from collections.abc import Sequence

import numpy as np

from tilegraph.jit import kernel
from tilegraph.solvers.basics.lanes import SIDE, if_positive, load, maximum, repeated, root, store
from tilegraph.solvers.noise.curve import Curve

_ANSCOMBE = 3 / 8  # photons; added so that the smallest counts are stabilised best
_RUN = 2048  # pixels that stay in the cache while the stretches pass over them


class Stabiliser:
    """For (channel, ...) arrays, with one curve for each channel. NaN stays NaN.

    `pooled` is how many of the curve's pixels were averaged into each pixel of the arrays.
    """

    def __init__(self, curves: Sequence[Curve], pooled: int = 1) -> None:
        self._counts = np.array([len(curve.brightness) for curve in curves])
        self._stretches = np.zeros((len(curves), self._counts.max(), 4), np.float32)
        for rows, curve in zip(self._stretches, curves, strict=True):
            rows[: len(curve.brightness)] = _stretches(curve, pooled)

    def __call__(self, planes: np.ndarray, basis: np.ndarray | None = None) -> np.ndarray:
        """With a `basis`, that matrix then mixes each pixel's channels."""
        source, out = _runs(planes)
        _forward(source, self._stretches, self._counts, _matrix(basis, len(planes)), out)
        return out.reshape(planes.shape)

    def inverse(
        self, planes: np.ndarray, removed: float = 0, basis: np.ndarray | None = None
    ) -> np.ndarray:
        """Back to brightness, without bias if noise of variance `removed` was averaged away.

        T bends, so the mean of T(x) is not T of the mean. To second order the plain inverse falls
        short by `removed` times a quarter of the curve's slope, which is added here.
        """
        source, out = _runs(planes)
        back = _matrix(None if basis is None else np.linalg.inv(basis), len(planes))
        _inverse(source, self._stretches, self._counts, back, np.float32(removed), out)
        return out.reshape(planes.shape)


def _runs(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    source = np.ascontiguousarray(planes, np.float32).reshape(len(planes), -1)
    return source, np.empty_like(source)


def _matrix(basis: np.ndarray | None, channels: int) -> np.ndarray:
    return np.ascontiguousarray(np.eye(channels) if basis is None else basis, np.float32)


def _stretches(curve: Curve, pooled: int) -> np.ndarray:
    """A row for each knot: its brightness, T, the deviation, and the variance's slope after it."""
    deviation = np.sqrt(curve.variance + _ANSCOMBE * curve.gain**2 / pooled)
    widths = np.diff(curve.brightness)
    slopes = np.append(np.diff(curve.variance) / widths, curve.gain)
    stabilised = np.append(0, np.cumsum(2 * widths / (deviation[:-1] + deviation[1:])))
    return np.stack([curve.brightness, stabilised, deviation, slopes], 1).astype(np.float32)


@kernel
def _forward(
    planes: np.ndarray,
    stretches: np.ndarray,
    counts: np.ndarray,
    basis: np.ndarray,
    out: np.ndarray,
) -> None:
    even = np.zeros((len(planes), _RUN), np.float32)
    for start in range(0, planes.shape[1], _RUN):
        stop = start + _RUN
        for channel, count in enumerate(counts):
            _forward_run(planes[channel, start:stop], stretches[channel, :count], even[channel])
        for channel in range(len(planes)):
            _mix_run(basis[channel], even, 0, out[channel, start:stop])


@kernel
def _inverse(
    planes: np.ndarray,
    stretches: np.ndarray,
    counts: np.ndarray,
    back: np.ndarray,
    removed: np.float32,
    out: np.ndarray,
) -> None:
    even = np.empty(_RUN, np.float32)
    for start in range(0, planes.shape[1], _RUN):
        for channel, count in enumerate(counts):
            result = out[channel, start : start + _RUN]
            _mix_run(back[channel], planes, start, even[: len(result)])
            _inverse_run(even[: len(result)], stretches[channel, :count], removed, result)


@kernel
def _mix_run(weights: np.ndarray, planes: np.ndarray, start: int, total: np.ndarray) -> None:
    """A channel without weight is passed over, so that its gaps do not spread."""
    total[:] = 0
    for channel, weight in enumerate(weights):
        values = planes[channel, start:]
        for i in range(len(total) if weight else 0):
            total[i] += weight * values[i]


@kernel
def _forward_run(run: np.ndarray, stretches: np.ndarray, result: np.ndarray) -> None:
    """`result` has room for whole vectors."""
    knot, _, deviation, _ = stretches[0]
    if len(stretches) == 1 and stretches[0, 3] == 0:  # even noise
        for i in range(len(run)):
            result[i] = (run[i] - knot) / deviation
        return
    for i in range(len(run)):
        result[i] = run[i]
    for i in range(0, len(run), SIDE):
        values = load(result, i, SIDE)
        # Each value picks its stretch first, so that it costs one root however many there are.
        past = values - knot
        base, start, slope = repeated(0, SIDE), repeated(deviation, SIDE), repeated(0, SIDE)
        for k in range(len(stretches)):
            beyond = values - stretches[k, 0]
            past = if_positive(beyond, beyond, past)
            base = if_positive(beyond, repeated(stretches[k, 1], SIDE), base)
            start = if_positive(beyond, repeated(stretches[k, 2], SIDE), start)
            slope = if_positive(beyond, repeated(stretches[k, 3], SIDE), slope)
        there = root(maximum(start * start + slope * past, 0))
        store(result, i, base + 2 * past / (start + there))


@kernel
def _inverse_run(
    run: np.ndarray, stretches: np.ndarray, removed: np.float32, result: np.ndarray
) -> None:
    zero, quarter = np.float32(0), np.float32(0.25)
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
