"""The fused kernel for the hottest case: isotropic p = 1 on the unweighted 4-grid of each plane."""

import numpy as np

from tilegraph.jit import Single, inline, kernel
from tilegraph.region import Triple

_CACHE = 500_000  # bytes of rows that the iterations in flight may hold


def local_tv_halo(iterations: int) -> Triple:
    return 0, 2 * iterations, 2 * iterations


def local_tv(
    f0: np.ndarray, lam: float, iterations: int, epsilon: float, start: np.ndarray | None = None
) -> np.ndarray:
    """`Regularizer(1, lam, epsilon).solve` for lam > 0, on planes with or without a depth axis."""
    channels, (height, width) = len(f0), f0.shape[-2:]
    out = np.empty(f0.shape, np.float32)
    first = f0 if start is None else start
    sources, starts, targets = (a.reshape(channels, -1, height, width) for a in (f0, first, out))
    # A column is repeated at each end: it differs by nothing, so it acts as no neighbour does.
    data, f = np.empty((2, height, channels, width + 2), np.float32)
    together = max(1, _CACHE // (4 * (width + 2) * (6 * channels + 2)))
    for d in range(sources.shape[1]):
        data[..., 1:-1] = sources[:, d].swapaxes(0, 1)
        f[..., 1:-1] = starts[:, d].swapaxes(0, 1)
        f[..., 0], f[..., -1] = f[..., 1], f[..., -2]
        for done in range(0, iterations, together):
            count = min(together, iterations - done)
            _sweep(f, data, np.float32(lam), np.float32(epsilon) ** 2, count)
        targets[:, d] = f[..., 1:-1].swapaxes(0, 1)
    return out


@kernel
def _sweep(f: np.ndarray, data: np.ndarray, lam: Single, floor: Single, count: int) -> None:
    """`count` iterations in one pass down the rows, each three rows behind the one before."""
    height, channels, width = f.shape
    inverse = np.zeros((count, 3, width), np.float32)  # 1 / |grad f| on the last three rows
    old = np.empty((count, 2, channels, width), np.float32)  # rows as they were before their update
    g = np.empty((5, width - 2), np.float32)
    for front in range(-1, height + 3 * count):
        for n in range(count):
            y = front - 3 * n
            if -1 <= y < height - 1:
                _inverse_norm(
                    f[max(y, 0)],
                    f[y + 1],
                    f[min(y + 2, height - 1)],
                    floor,
                    inverse[n, (y + 1) % 3],
                )
            if 0 <= y < height:
                above, below = inverse[n, (y + 2) % 3], inverse[n, (y + 1) % 3]
                _conductances(above, inverse[n, y % 3], below, y > 0, y < height - 1, lam, g)
                for c in range(channels):
                    row, kept = f[y, c], old[n, y % 2, c]
                    for x in range(width):
                        kept[x] = row[x]
                    up = old[n, (y + 1) % 2, c] if y > 0 else kept
                    down = f[y + 1, c] if y < height - 1 else kept
                    _update(up, kept, down, data[y, c], g, lam, row)


@inline
def _inverse_norm(
    up: np.ndarray, here: np.ndarray, down: np.ndarray, floor: float, out: np.ndarray
) -> None:
    sums = out[1:-1]
    for x in range(sums.size):
        sums[x] = floor
    for c in range(len(here)):
        north, south, west, mid, east = up[c, 1:], down[c, 1:], here[c], here[c, 1:], here[c, 2:]
        for x in range(sums.size):
            a, b, e, w = north[x] - mid[x], south[x] - mid[x], east[x] - mid[x], west[x] - mid[x]
            sums[x] += (a * a + b * b) + (e * e + w * w)
    for x in range(sums.size):
        sums[x] = np.float32(1) / np.sqrt(sums[x])


@inline
def _conductances(
    above: np.ndarray,
    here: np.ndarray,
    below: np.ndarray,
    has_above: bool,
    has_below: bool,
    lam: float,
    g: np.ndarray,
) -> None:
    """g towards north, south, west and east, and then 1 / (lam + their sum)."""
    north, south, west, east, share = g[0], g[1], g[2], g[3], g[4]
    mid, right, up, down = here[1:], here[2:], above[1:], below[1:]
    top, bottom = np.float32(has_above), np.float32(has_below)
    for x in range(share.size):
        north[x] = top * (mid[x] + up[x])
        south[x] = bottom * (mid[x] + down[x])
    for x in range(share.size):
        west[x] = mid[x] + here[x]
        east[x] = mid[x] + right[x]
    west[0] = east[-1] = 0
    for x in range(share.size):
        share[x] = np.float32(1) / (lam + ((north[x] + south[x]) + (west[x] + east[x])))


@inline
def _update(
    up: np.ndarray,
    here: np.ndarray,
    down: np.ndarray,
    data: np.ndarray,
    g: np.ndarray,
    lam: float,
    row: np.ndarray,
) -> None:
    north, south, west, east, share = g[0], g[1], g[2], g[3], g[4]
    above, below, right, given, out = up[1:], down[1:], here[2:], data[1:], row[1:]
    for x in range(share.size):
        around = (north[x] * above[x] + south[x] * below[x]) + (
            west[x] * here[x] + east[x] * right[x]
        )
        out[x] = (lam * given[x] + around) * share[x]
    row[0], row[-1] = row[1], row[-2]
