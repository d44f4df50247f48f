"""The fused kernel for the hottest case: isotropic p = 1 on the unweighted 4-grid of each plane."""

import numpy as np

from tilegraph.jit import Single, kernel
from tilegraph.region import Triple

_CACHE = 2_000_000  # bytes of rows that the iterations in flight may hold
Rows = tuple[np.ndarray, ...]
_ONE = np.float32(1)


def local_tv_halo(iterations: int) -> Triple:
    return 0, 2 * iterations, 2 * iterations


def local_tv(
    f0: np.ndarray, lam: float, iterations: int, epsilon: float, start: np.ndarray | None = None
) -> np.ndarray:
    """`Regularizer(1, lam, epsilon).solve` for lam > 0, on planes with or without a depth axis."""
    channels, (height, width) = len(f0), f0.shape[-2:]
    data = np.ascontiguousarray(f0, np.float32).reshape(channels, -1, height, width)
    f = data if start is None else np.ascontiguousarray(start, np.float32).reshape(data.shape)
    pitch = (width + 17) // 16 * 16 | 16  # rows that fall on the same cache sets evict each other
    together = max(1, _CACHE // (4 * pitch * (6 * channels + 4)))
    out = np.empty_like(f) if iterations else f.copy()
    for done in range(0, iterations, together):
        count = min(together, iterations - done)
        rows = np.zeros((count, 4, channels, pitch), np.float32)
        inverse = np.zeros((count, 4, pitch), np.float32)
        for d in range(f.shape[1]):
            _sweep(f, data, d, np.float32(lam), np.float32(epsilon) ** 2, rows, inverse, out)
        f = out
    return out.reshape(f0.shape)


@kernel
def _sweep(
    f: np.ndarray,
    data: np.ndarray,
    d: int,
    lam: Single,
    floor: Single,
    rows: np.ndarray,
    inverse: np.ndarray,
    out: np.ndarray,
) -> None:
    """Several iterations in one pass down plane `d`, each two rows behind the one before.

    Iteration n has the last four rows of its input in `rows[n]`, and 1 / |grad f| of three in
    `inverse[n]`. A column is repeated at each end, where it differs by nothing. `out` may be `f`.
    """
    (channels, _, height, width), count = f.shape, len(rows)
    for front in range(height + 2 * count):
        for c in range(channels if front < height else 0):
            source, target = f[c, d, front], rows[0, front % 4, c, 1:]
            for x in range(width):
                target[x] = source[x]
        for n in range(count):
            ring, norms, y = rows[n], inverse[n], front - 2 * n
            for c in range(channels if 0 <= y < height else 0):
                row = ring[y % 4, c]
                row[0], row[width + 1] = row[1], row[width]
            y -= 1
            if 0 <= y < height:
                up, down = max(y - 1, 0), min(y + 1, height - 1)
                _inverse_norm(ring[up % 4], ring[y % 4], ring[down % 4], floor, norms[y % 3], width)
            y -= 1
            up, down = max(y - 1, 0), min(y + 1, height - 1)
            for c in range(channels if 0 <= y < height else 0):
                _update(
                    (ring[up % 4, c], ring[y % 4, c], ring[down % 4, c]),
                    (norms[up % 3], norms[y % 3], norms[down % 3], norms[3]),
                    (np.float32(up < y), np.float32(y < down), lam),
                    data[c, d, y],
                    c == 0,
                    out[c, d, y] if n == count - 1 else rows[n + 1, y % 4, c, 1:],
                )


@kernel
def _inverse_norm(
    up: np.ndarray, here: np.ndarray, down: np.ndarray, floor: Single, out: np.ndarray, width: int
) -> None:
    sums = out[1:]
    for c in range(len(here)):
        north, south, west, mid, east = up[c, 1:], down[c, 1:], here[c], here[c, 1:], here[c, 2:]
        first, last = c == 0, c == len(here) - 1
        for x in range(width):
            a, b, e, w = north[x] - mid[x], south[x] - mid[x], east[x] - mid[x], west[x] - mid[x]
            total = (floor if first else sums[x]) + ((a * a + b * b) + (e * e + w * w))
            sums[x] = _ONE / np.sqrt(total) if last else total
    out[0], out[width + 1] = -out[1], -out[width]  # so that no edge leaves the plane


@kernel
def _update(
    f: Rows,
    norms: Rows,
    factors: tuple[Single, Single, Single],
    given: np.ndarray,
    first: bool,
    out: np.ndarray,
) -> None:
    """One channel of one row. The `first` leaves 1 / (lam + sum g) in `norms[3]` for the others."""
    up, left, right, down = f[0][1:], f[1], f[1][2:], f[2][1:]
    above, before, mid, after = norms[0][1:], norms[1], norms[1][1:], norms[1][2:]
    below, share, (has_above, has_below, lam) = norms[2][1:], norms[3], factors
    for x in range(given.size):
        north, south = has_above * (mid[x] + above[x]), has_below * (mid[x] + below[x])
        west, east = mid[x] + before[x], mid[x] + after[x]
        if first:
            share[x] = _ONE / (lam + ((north + south) + (west + east)))
        around = (north * up[x] + south * down[x]) + (west * left[x] + east * right[x])
        out[x] = (lam * given[x] + around) * share[x]
