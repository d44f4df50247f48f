"""The fused kernel for one p = 2 iteration on a non-local lattice, whose weights are never stored."""

import numpy as np

from tilegraph.graphs.patches import PatchWeights, pair_weights
from tilegraph.jit import kernel
from tilegraph.region import Region

_PIECE = 80, 256  # rows and columns: all of a piece's planes stay in the cache


def nonlocal_means(
    block: np.ndarray,
    weights: PatchWeights,
    own: float,
    wanted: Region,
    known: np.ndarray | None = None,
) -> np.ndarray:
    """(own f(u) + sum_v w f(v)) / (own + sum_v w), over the region `wanted` of a finite block."""
    planes, (rows, columns) = weights.padded(block, known)
    out = np.empty((len(block), *wanted.shape), np.float32)
    (first, top, left), last = wanted.start, wanted.stop[0]
    y, x = rows.start, columns.start
    settings, priors = weights.settings(len(block)), weights.priors
    for piece in Region.of(wanted.shape).pieces((last - first, *_PIECE)):
        (_, y0, x0), (_, y1, x1) = piece.start, piece.stop
        part = planes[..., top + y0 : top + y1 + 2 * y, left + x0 : left + x1 + 2 * x].copy()
        sums, width = part[first:last] * np.float32(own), part.shape[3]
        shifts = weights.offsets[:, 1] * width + weights.offsets[:, 2]
        _accumulate(
            part.reshape(*part.shape[:2], -1),
            np.stack([weights.offsets[:, 0], shifts], 1),
            priors,
            (first, y * width + x, width),
            settings,
            sums.reshape(*sums.shape[:2], -1),
        )
        total = sums[:, -1:, y:-y, x:-x]
        means = np.divide(
            sums[:, :-1, y:-y, x:-x], total, part[first:last, :-1, y:-y, x:-x], where=total > 0
        )
        out[:, *piece.slices] = means.swapaxes(0, 1)
    return out


@kernel
def _accumulate(
    planes: np.ndarray,
    offsets: np.ndarray,
    priors: np.ndarray,
    layout: tuple[int, int, int],
    settings: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Each weight is computed once and serves both ends. The last channel adds up the weights."""
    first, start, width = layout
    stop, last = planes.shape[2] - start, first + len(sums)
    work = np.zeros((2, planes.shape[2]), np.float32)
    for d in range(last):
        for k in range(len(offsets)):
            e, shift, prior = d + offsets[k, 0], offsets[k, 1], priors[k]
            forward, backward = d >= first, first <= e < last
            if e >= len(planes) or not (forward or backward):
                continue
            span = start - max(shift, 0), stop - min(shift, 0)
            pair_weights(planes[d], planes[e], shift, width, span, settings, prior, work)
            w = work[0]
            if e == d and planes.shape[1] == 4:
                _add_colours(planes[d], w, shift, start, stop, sums[d - first])
                continue
            if forward:
                _add(planes[e], start + shift, w[start:], start, stop, sums[d - first])
            if backward:
                _add(planes[d], start - shift, w[start - shift :], start, stop, sums[e - first])


@kernel
def _add(f: np.ndarray, at: int, w: np.ndarray, start: int, stop: int, sums: np.ndarray) -> None:
    """One end of the edges, whose other ends lie from `at` on."""
    total = sums[-1, start:stop]
    if len(f) == 4:
        a, b, c = sums[0, start:], sums[1, start:], sums[2, start:]
        x, y, z = f[0, at:], f[1, at:], f[2, at:]
        for i in range(total.size):
            weight = w[i]
            a[i] += weight * x[i]
            b[i] += weight * y[i]
            c[i] += weight * z[i]
            total[i] += weight
        return
    for channel in range(len(f)):
        a, x = sums[channel, start:], f[channel, at:]
        for i in range(total.size):
            a[i] += w[i] * x[i]


@kernel
def _add_colours(
    f: np.ndarray, weights: np.ndarray, shift: int, start: int, stop: int, sums: np.ndarray
) -> None:
    """Both ends of the edges within one plane of three channels, reading each weight once."""
    ahead, behind = start + shift, start - shift
    w, back, total = weights[start:], weights[behind:], sums[3, start:stop]
    a, a_ahead, a_behind = sums[0, start:], f[0, ahead:], f[0, behind:]
    b, b_ahead, b_behind = sums[1, start:], f[1, ahead:], f[1, behind:]
    c, c_ahead, c_behind = sums[2, start:], f[2, ahead:], f[2, behind:]
    for i in range(total.size):
        u, v = w[i], back[i]
        a[i] += u * a_ahead[i] + v * a_behind[i]
        b[i] += u * b_ahead[i] + v * b_behind[i]
        c[i] += u * c_ahead[i] + v * c_behind[i]
        total[i] += u + v
