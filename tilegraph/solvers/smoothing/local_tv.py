"""The fused kernel for the hottest case: isotropic p = 1 on the unweighted 4-grid of each plane."""

import math

import numpy as np

from tilegraph.jit import Single, inline, kernel
from tilegraph.region import Triple
from tilegraph.solvers.basics.lanes import LINE, aligned_zeros, load, repeated, root, store

_CACHE = 3_000_000  # bytes of rows that the iterations in flight may hold
_RING = 4  # rows that an iteration holds


def local_tv_halo(iterations: int) -> Triple:
    return 0, 2 * iterations, 2 * iterations


def local_tv(
    f0: np.ndarray, lam: float, iterations: int, epsilon: float, start: np.ndarray | None = None
) -> np.ndarray:
    """`Regularizer(1, lam, epsilon).solve` for lam > 0, on planes with or without a depth axis."""
    channels, (height, width) = len(f0), f0.shape[-2:]
    data = np.ascontiguousarray(f0, np.float32).reshape(channels, -1, height, width)
    f = data if start is None else np.ascontiguousarray(start, np.float32).reshape(data.shape)
    # A line on each side; and an odd number, or rows fall on the same cache sets.
    pitch = (math.ceil(width / LINE) + 2 | 1) * LINE
    most = max(1, _CACHE // (4 * pitch * ((_RING + 2) * channels + _RING)))
    passes = math.ceil(iterations / most)
    out = np.empty_like(f) if iterations else f.copy()
    for number in range(passes):
        count = (iterations + number) // passes
        rows = aligned_zeros(count + 1, _RING, channels, pitch)
        inverse = aligned_zeros(count, _RING, pitch)
        given = aligned_zeros(2 * count + 1, channels, pitch)
        settings = np.float32(lam), np.float32(epsilon) ** 2
        for d in range(f.shape[1]):
            _sweep(f, data, d, tuple(range(channels)), settings, rows, inverse, given, out)
        f = out
    return out.reshape(f0.shape)


@kernel
def _sweep(
    f: np.ndarray,
    data: np.ndarray,
    d: int,
    unrolled: tuple[int, ...],
    settings: tuple[Single, Single],
    rows: np.ndarray,
    inverse: np.ndarray,
    given: np.ndarray,
    out: np.ndarray,
) -> None:
    """Several iterations in one pass down plane `d`, each two rows behind the one before.

    Iteration n has the last rows of its input in the ring `rows[n]`, and their 1 / |grad f| in the
    ring `inverse[n]`. `given` is a ring of the data's rows. A row starts LINE values in, and a
    column is repeated at each end, where it differs by nothing. `out` may be `f`. The length
    of `unrolled` is the number of channels, as a constant.
    """
    channels, (height, width), (lam, floor) = len(unrolled), f.shape[2:], settings
    count, _, pitch = inverse.shape
    layout, each = (channels, pitch, width), channels * pitch
    for front in range(height + 2 * count):
        for c in range(channels if front < height else 0):
            _copy(f[c, d, front], rows[0, front % _RING, c, LINE:], width)
            _copy(data[c, d, front], given[front % len(given), c, LINE:], width)
        for n in range(count):
            y = front - 2 * n
            for c in range(channels if 0 <= y < height else 0):
                at = (n * _RING + y % _RING) * each + c * pitch + LINE
                rows.flat[at - 1], rows.flat[at + width] = rows.flat[at], rows.flat[at + width - 1]
            y -= 1
            if 0 <= y < height:
                near, norms = _around(n, y, height, each), _around(n, y, height, pitch)
                _inverse_norm(rows, near, layout, floor, inverse, norms[1])
            y -= 1
            if 0 <= y < height:
                near, norms = _around(n, y, height, each), _around(n, y, height, pitch)
                factors = np.float32(y > 0), np.float32(y < height - 1), lam
                ends = y % len(given) * each + LINE, near[1] + _RING * each
                _update(rows, near, inverse, norms, given, ends, layout, factors)
        y = front - 2 * count
        for c in range(channels if y >= 0 else 0):
            _copy(rows[count, y % _RING, c, LINE:], out[c, d, y], width)


@inline
def _copy(source: np.ndarray, target: np.ndarray, count: int) -> None:
    for x in range(count):
        target[x] = source[x]


@inline
def _around(ring: int, y: int, height: int, size: int) -> Triple:
    """Where the rows above y, at y and below it start. At the plane's edge, y stands in."""
    up, down = max(y - 1, 0), min(y + 1, height - 1)
    first = ring * _RING * size + LINE
    return first + up % _RING * size, first + y % _RING * size, first + down % _RING * size


@inline
def _inverse_norm(
    rows: np.ndarray, near: Triple, layout: Triple, floor: Single, out: np.ndarray, to: int
) -> None:
    (up, here, down), (channels, pitch, width) = near, layout
    for x in range(0, width, LINE):
        sums = repeated(floor, LINE)
        for channel in range(channels):
            at = x + channel * pitch
            mid = load(rows, here + at, LINE)
            a, b = mid - load(rows, up + at, LINE), mid - load(rows, down + at, LINE)
            e, w = mid - load(rows, here + at + 1, LINE), mid - load(rows, here + at - 1, LINE)
            sums = sums + ((a * a + b * b) + (e * e + w * w))
        store(out, to + x, 1 / root(sums))
    # So that no edge leaves the plane.
    out.flat[to - 1], out.flat[to + width] = -out.flat[to], -out.flat[to + width - 1]


@inline
def _update(
    rows: np.ndarray,
    near: Triple,
    inverse: np.ndarray,
    norms: Triple,
    given: np.ndarray,
    ends: tuple[int, int],
    layout: Triple,
    factors: tuple[Single, Single, Single],
) -> None:
    """One row. `ends` has where its data start in `given`, and where its result goes in `rows`."""
    (up, here, down), (above, own, below), (data, to) = near, norms, ends
    (channels, pitch, width), (has_above, has_below, lam) = layout, factors
    for x in range(0, width, LINE):
        mid = load(inverse, own + x, LINE)
        north = has_above * (mid + load(inverse, above + x, LINE))
        south = has_below * (mid + load(inverse, below + x, LINE))
        west, east = mid + load(inverse, own + x - 1, LINE), mid + load(inverse, own + x + 1, LINE)
        share = 1 / (lam + ((north + south) + (west + east)))
        for channel in range(channels):
            at = x + channel * pitch
            upright = north * load(rows, up + at, LINE) + south * load(rows, down + at, LINE)
            level = west * load(rows, here + at - 1, LINE) + east * load(rows, here + at + 1, LINE)
            store(rows, to + at, (lam * load(given, data + at, LINE) + (upright + level)) * share)
