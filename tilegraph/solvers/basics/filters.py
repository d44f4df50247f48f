"""Plain filters on one plane, each with a known reach and sums in a fixed order."""

import numpy as np

from tilegraph.jit import kernel

_RUN = 2048  # sums that stay in the cache while the taps pass over them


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
