"""Plain filters on one plane, each with a known reach and sums in a fixed order."""

import math
from functools import cache

import numpy as np

from tilegraph.jit import kernel

_RUN = 2048  # sums that stay in the cache while the taps pass over them
_DIRECT = 2.5  # pixels; a wider blur takes spaced taps of a narrower one


def blur(plane: np.ndarray, sigma: float) -> np.ndarray:
    """A Gaussian blur of float32 (y, x), meaningless within `blur_reach` of the edges."""
    run, (across, out) = plane.reshape(-1), (np.empty(plane.size, np.float32) for _ in range(2))
    for offsets, taps in _stages(sigma):
        correlate_run(run, taps, offsets, across)
        correlate_run(across, taps, offsets * plane.shape[1], run := out)
    return out.reshape(plane.shape)


def blur_reach(sigma: float) -> int:
    return sum(int(offsets[-1]) for offsets, _ in _stages(sigma))


@cache
def _stages(sigma: float) -> list[tuple[np.ndarray, np.ndarray]]:
    step, before = 1, []
    if sigma > _DIRECT:
        step = int(sigma / 1.25)
        before, sigma = _stages(step / 2), math.sqrt(sigma**2 - step**2 / 4)
    count = max(2, round(2.4 * sigma / step))
    offsets = step * np.arange(-count, count + 1)
    taps = np.exp(-(offsets**2) / (2 * sigma**2))
    return [*before, (offsets, (taps / taps.sum()).astype(np.float32))]


@kernel
def correlate_run(
    source: np.ndarray, taps: np.ndarray, offsets: np.ndarray, out: np.ndarray
) -> None:
    """out[i] = sum taps[k] source[i + offsets[k]], and zero where that leaves the source.

    On a plane taken as one run, rows run on into each other, which spoils only a margin.
    """
    first, last = -offsets.min(), source.size - offsets.max()
    out[:first] = 0
    out[max(last, 0) :] = 0
    for start in range(first, last, _RUN):
        sums = out[start : min(start + _RUN, last)]
        a, b, p, q = source[start + offsets[0] :], source[start + offsets[1] :], taps[0], taps[1]
        if taps.size < 4:
            for i in range(sums.size):
                sums[i] = p * a[i] + q * b[i]
            continue
        c, d, r, s = source[start + offsets[2] :], source[start + offsets[3] :], taps[2], taps[3]
        for i in range(sums.size):
            sums[i] = p * a[i] + q * b[i] + r * c[i] + s * d[i]
        for k in range(4, taps.size, 2):
            other = min(k + 1, taps.size - 1)
            p, q = taps[k], taps[other] if other > k else np.float32(0)
            a, b = source[start + offsets[k] :], source[start + offsets[other] :]
            for i in range(sums.size):
                sums[i] += p * a[i] + q * b[i]


def cosines(size: int) -> np.ndarray:
    """The orthonormal DCT: the Laplacian eigenvectors of a path."""
    k = np.arange(size)
    basis = np.cos(np.pi * k[:, None] * (k + 0.5) / size)
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


def disc(radius: int) -> np.ndarray:
    return np.hypot(*np.mgrid[-radius : radius + 1, -radius : radius + 1]) < radius + 0.5


def dilate(mask: np.ndarray, radius: int) -> np.ndarray:
    """By a disc, as a union of rows; nothing lies beyond the plane."""
    out, rows, width = mask.copy(), mask.copy(), 0
    half_widths = disc(radius).sum(1) // 2
    for dy in range(radius, -1, -1):
        while width < half_widths[radius + dy]:
            width += 1
            rows[:, width:] |= mask[:, :-width]
            rows[:, :-width] |= mask[:, width:]
        out[dy:] |= rows[: max(len(mask) - dy, 0)]
        out[: max(len(mask) - dy, 0)] |= rows[dy:]
    return out


def erode(mask: np.ndarray, radius: int) -> np.ndarray:
    return ~dilate(~mask, radius)


def highest(plane: np.ndarray, radius: int) -> np.ndarray:
    """The largest of uint8 (y, x) in an octagon; meaningless within `radius` of the edges."""
    width, slant, run = plane.shape[1], int(0.3 * radius), plane.reshape(-1)
    straight = radius - 2 * slant
    for stride, half in ((1, straight), (width, straight), (width - 1, slant), (width + 1, slant)):
        done = 0
        while done < half:  # each pass trebles the line
            step, out = min(2 * done + 1, half - done), np.empty_like(run)
            _highest_of_three(run, step * stride, out)
            run, done = out, done + step
    return run.reshape(plane.shape)


def opening(plane: np.ndarray, radius: int) -> np.ndarray:
    """uint8 (y, x) without the peaks that an octagon does not fit in. Reach: twice `radius`."""
    return highest(~highest(~plane, radius), radius)


@kernel
def _highest_of_three(run: np.ndarray, step: int, out: np.ndarray) -> None:
    out[:step] = out[max(out.size - step, 0) :] = 0
    middle, after, target = run[step:], run[2 * step :], out[step:]
    for i in range(after.size):
        target[i] = max(run[i], middle[i], after[i])
