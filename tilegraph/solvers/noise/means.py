"""Giving a denoised image its local means back, since people measure them.

Smoothing moves light from bright structures to the dim ground beside them, and the inverse of the
stabilising transform leaves some bias, most where pixels hold under one photon.
"""

import numpy as np

from tilegraph.jit import inline, kernel
from tilegraph.solvers.noise.halving import or_zero

_CAUTION = 1.5  # a contrast with this many times the noise's variance gets half of its loss back


def lost_means(
    result: np.ndarray, noisy: np.ndarray, stabilised: np.ndarray, variance: float, reach: int
) -> np.ndarray:
    """What to add to the `result` (..., y, x), so that dim and bright parts each keep their mean.

    Round each pixel, within `reach`, what was removed is fitted by a straight line in the result's
    brightness, as in a guided filter. That brightness is given `stabilised`, in units in which
    the noise had this `variance`.
    """
    out = np.empty(result.shape, np.float32)
    *stack, height, width = result.shape
    rows = np.pad(np.arange(height), reach, "symmetric")
    columns = np.pad(np.arange(width), reach, "symmetric")
    for index in np.ndindex(*stack):
        lost = np.ascontiguousarray(noisy[index] - result[index], np.float32)
        brightness = np.ascontiguousarray(stabilised[index], np.float32)
        _fit_lines(lost, brightness, rows, columns, _CAUTION * variance, out[index])
    return out


@kernel
def _fit_lines(
    lost: np.ndarray,
    brightness: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    caution: float,
    out: np.ndarray,
) -> None:
    """`rows` and `columns` are the plane's indices, mirrored at both ends. NaN counts as zero.

    Neighbours are weighted by a tent along each axis, which is a box applied twice. Sums are in
    float64, since a contrast is the small difference of two large ones.
    """
    height, width = out.shape
    box = (len(rows) - height) // 2 + 1
    terms = np.empty((4, len(columns)))
    once = np.empty(len(columns) - box + 1)
    across = np.empty((box, 4, width))  # a ring of rows, summed along x
    down = np.empty((box, 4, width))  # and one of those summed along y once
    sums = np.empty((4, width))
    for n, y in enumerate(rows):
        for i, x in enumerate(columns):
            own, loss = np.float64(or_zero(brightness[y, x])), np.float64(or_zero(lost[y, x]))
            terms[0, i], terms[1, i], terms[2, i], terms[3, i] = own, loss, own * own, own * loss
        for term in range(4):
            _sum_along(terms[term], box, once)
            _sum_along(once, box, across[n % box, term])
        if n >= box - 1:
            _sum_ring(across.reshape(box, -1), n + 1, down[n % box].reshape(-1))
        if n >= 2 * (box - 1):
            _sum_ring(down.reshape(box, -1), n + 1, sums.reshape(-1))
            middle = n - 2 * (box - 1)
            _on_line(sums, 1 / box**4, brightness[middle], caution, out[middle])


@inline
def _on_line(
    sums: np.ndarray, share: float, brightness: np.ndarray, caution: float, out: np.ndarray
) -> None:
    for x in range(len(out)):
        usual, mean_lost = share * sums[0, x], share * sums[1, x]
        contrast = max(share * sums[2, x] - usual * usual, 0)
        slope = (share * sums[3, x] - usual * mean_lost) / (contrast + caution)
        out[x] = mean_lost + slope * (or_zero(brightness[x]) - usual)


@kernel
def _sum_along(values: np.ndarray, box: int, sums: np.ndarray) -> None:
    """Each sum is taken afresh, four terms to a pass: a running one would follow the tiling."""
    sums[:] = 0
    for k in range(0, box - 3, 4):
        _add_four(values[k:], values[k + 1 :], values[k + 2 :], values[k + 3 :], sums)
    for k in range(box - box % 4, box):
        _add_one(values[k:], sums)


@kernel
def _sum_ring(ring: np.ndarray, oldest: int, sums: np.ndarray) -> None:
    """The same over the rows of a ring, from the `oldest` on."""
    box = len(ring)
    sums[:] = 0
    for k in range(oldest, oldest + box - 3, 4):
        a, b, c, d = ring[k % box], ring[(k + 1) % box], ring[(k + 2) % box], ring[(k + 3) % box]
        _add_four(a, b, c, d, sums)
    for k in range(oldest + box - box % 4, oldest + box):
        _add_one(ring[k % box], sums)


@inline
def _add_four(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, sums: np.ndarray) -> None:
    for x in range(len(sums)):
        sums[x] += (a[x] + b[x]) + (c[x] + d[x])


@inline
def _add_one(values: np.ndarray, sums: np.ndarray) -> None:
    for x in range(len(sums)):
        sums[x] += values[x]
