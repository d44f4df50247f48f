"""The colour gradient of each wavelet scale, its maxima, and their chains across scales."""

import numpy as np

from tilegraph.jit import kernel

# From a place to its neighbour along the gradient, for each of the four directions.
_STEPS = np.array([(0, 1), (1, 1), (1, 0), (1, -1)])


def colour_gradient(detail: np.ndarray, *, strongest: bool = False) -> np.ndarray:
    """(norm, y part, x part of the unit direction), from one scale's (2, channel, ...) details.

    Di Zenzo: with E, R and F the channel means of Wx**2, Wy**2 and Wx Wy,

        norm**2 = (E + R + sqrt((E - R)**2 + 4 F**2)) / 2        angle = atan2(2 F, E - R) / 2

    so a grey image has its own gradient. With `strongest`, the gradient of the steepest channel.
    The direction points to where the channels' sum rises or, at equal sums, the steepest channel.
    """
    out = np.empty((3, *detail.shape[2:]), np.float32)
    flat = np.ascontiguousarray(detail, np.float32).reshape(*detail.shape[:2], -1)
    _gradient(flat, strongest, out.reshape(3, -1))
    return out


@kernel
def _gradient(detail: np.ndarray, strongest: bool, out: np.ndarray) -> None:
    channels = detail.shape[1]
    for i in range(detail.shape[2]):
        e = r = f = sum_y = sum_x = best = best_y = best_x = 0.0
        for c in range(channels):
            wy, wx = np.float64(detail[0, c, i]), np.float64(detail[1, c, i])
            e, r, f = e + wx * wx, r + wy * wy, f + wx * wy
            sum_y, sum_x = sum_y + wy, sum_x + wx
            if wx * wx + wy * wy > best:
                best, best_y, best_x = wx * wx + wy * wy, wy, wx
        if strongest:
            square, y, x = best, best_y, best_x
        else:
            largest = (e + r + np.sqrt((e - r) ** 2 + 4 * f * f)) / 2
            y, x = (f, largest - r) if e >= r else (largest - e, f)  # its eigenvector
            square, rise = largest / channels, y * sum_y + x * sum_x
            if rise * rise <= 1e-6 * largest * (y * y + x * x):
                rise = y * best_y + x * best_x
            if rise < 0:
                y, x = -y, -x
        length = np.sqrt(y * y + x * x)
        out[0, i] = np.sqrt(square)
        out[1, i] = y / length if length > 0 else 0
        out[2, i] = x / length if length > 0 else 1


def find_maxima(gradient: np.ndarray) -> np.ndarray:
    """Where the norm peaks along the direction; of two equal neighbours, the first. Reach: 1."""
    found = np.zeros(gradient.shape[1:], np.bool_)
    _find(gradient, _STEPS, found)
    return found


@kernel
def _find(gradient: np.ndarray, steps: np.ndarray, found: np.ndarray) -> None:
    norm = gradient[0]
    for y in range(1, found.shape[0] - 1):
        for x in range(1, found.shape[1] - 1):
            down, right = gradient[1, y, x], gradient[2, y, x]
            if abs(down) < 0.3827:  # the sine of 22.5 degrees
                sector = 0
            elif abs(right) < 0.3827:
                sector = 2
            else:
                sector = 1 if down * right > 0 else 3
            dy, dx = steps[sector, 0], steps[sector, 1]
            found[y, x] = norm[y - dy, x - dx] < norm[y, x] >= norm[y + dy, x + dx]


def link(fine: np.ndarray, coarse: np.ndarray, gradients: np.ndarray, scale: int) -> np.ndarray:
    """For each maximum of `scale`, the flat index of the next one of its chain; else -1.

    That is the nearest maximum of the next scale, within 2**scale pixels, whose direction differs
    by under 45 degrees and whose norm is over half as large, as an edge's is and noise's is not.
    `gradients` holds the colour gradients of the two scales.
    """
    radius = 2**scale
    around = np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1).T
    around = around[np.argsort((around**2).sum(1), kind="stable")]
    parents = np.full(fine.shape, -1, np.int64)
    _link(fine, coarse, gradients[0], gradients[1], np.ascontiguousarray(around), radius, parents)
    return parents


@kernel
def _link(
    fine: np.ndarray,
    coarse: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    around: np.ndarray,
    radius: int,
    parents: np.ndarray,
) -> None:
    height, width = fine.shape
    for y in range(radius, height - radius):
        for x in range(radius, width - radius):
            if not fine[y, x]:
                continue
            for k in range(len(around)):
                v, u = y + around[k, 0], x + around[k, 1]
                cosine = below[1, y, x] * above[1, v, u] + below[2, y, x] * above[2, v, u]
                if coarse[v, u] and cosine > 0.7071 and 2 * above[0, v, u] > below[0, y, x]:
                    parents[y, x] = v * width + u
                    break


def persistence(maxima: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """For each of the (scale, y, x) maxima, how many scales its chain spans from there up.

    Reach: 2**(scales - 1).
    """
    spans = maxima.astype(np.uint8)
    for scale in reversed(range(len(maxima) - 1)):
        parents = link(maxima[scale], maxima[scale + 1], gradients[scale : scale + 2], scale)
        linked = parents >= 0
        spans[scale][linked] += spans[scale + 1].ravel()[parents[linked]]
    return spans
