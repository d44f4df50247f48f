"""Adding weighted neighbours to one row of a folded plane's sums.

The edges are one row of the window: `down` rows, and each of `across` columns. `weights` is
(edge, row, pitch), as `weigh_rows` leaves them. A sum stays in a register while they pass over it.
Colour has loops of its own, which read each weight once for all channels.
"""

import numpy as np

from tilegraph.jit import inline, kernel
from tilegraph.solvers.basics.lanes import LINE, load, prefetch, store
from tilegraph.solvers.smoothing.nonlocal_means.strips import RUN, STRIPS, Strips
from tilegraph.solvers.smoothing.nonlocal_means.weights import ring_row


@kernel
def add_one_end(
    f: np.ndarray,
    weights: np.ndarray,
    y: int,
    down: int,
    across: np.ndarray,
    sign: int,
    strips: Strips,
    sums: np.ndarray,
) -> None:
    """The edges that leave row y of another plane (`sign` -1), or lead from row y to one (1)."""
    size, each = strips.size, weights.shape[1] * strips.pitch
    start = (y if sign > 0 else y + down) * strips.pitch + strips.before
    to_other = sign * down * strips.pitch
    to_weight = ring_row(weights, y, strips) - start
    if strips.channels != 3:
        for channel in range(strips.channels + 1):
            for at in range(start, start + strips.length, RUN):
                total = load(sums, channel * size + at, RUN)
                for k in range(len(across)):
                    moved = at + sign * STRIPS * across[k]
                    w = load(weights, k * each + to_weight + (at if sign > 0 else moved), RUN)
                    total = total + w * load(f, channel * size + to_other + moved, RUN)
                store(sums, channel * size + at, total)
        return
    for at in range(start, start + strips.length, LINE):
        for channel in range(4):
            prefetch(sums, at + channel * size + strips.pitch)
        a, b, c, total = _load_colours(sums, at, size)
        for k in range(len(across)):
            moved = at + sign * STRIPS * across[k]
            w = load(weights, k * each + to_weight + (at if sign > 0 else moved), LINE)
            other = _load_colours(f, to_other + moved, size)
            a = a + w * other[0]
            b = b + w * other[1]
            c = c + w * other[2]
            total = total + w
        _store_colours(sums, at, size, (a, b, c, total))


@kernel
def add_both_ends(
    f: np.ndarray,
    weights: np.ndarray,
    y: int,
    down: int,
    across: np.ndarray,
    strips: Strips,
    sums: np.ndarray,
) -> None:
    """The edges within one plane that leave row y, and those that arrive there."""
    size, each = strips.size, weights.shape[1] * strips.pitch
    start, rows = y * strips.pitch + strips.before, down * strips.pitch
    leaving = ring_row(weights, y, strips) - start
    arriving = ring_row(weights, y - down, strips) - start
    if strips.channels != 3:
        for channel in range(strips.channels + 1):
            for at in range(start, start + strips.length, RUN):
                own = channel * size + at
                total = load(sums, own, RUN)
                for k in range(len(across)):
                    aside = STRIPS * across[k]
                    u = load(weights, k * each + leaving + at, RUN)
                    v = load(weights, k * each + arriving + at - aside, RUN)
                    total = total + u * load(f, own + rows + aside, RUN)
                    total = total + v * load(f, own - rows - aside, RUN)
                store(sums, own, total)
        return
    for at in range(start, start + strips.length, LINE):
        for channel in range(4):
            prefetch(sums, at + channel * size + strips.pitch)
        a, b, c, total = _load_colours(sums, at, size)
        for k in range(len(across)):
            aside = STRIPS * across[k]
            u = load(weights, k * each + leaving + at, LINE)
            v = load(weights, k * each + arriving + at - aside, LINE)
            ahead = _load_colours(f, at + rows + aside, size)
            behind = _load_colours(f, at - rows - aside, size)
            a = a + (u * ahead[0] + v * behind[0])
            b = b + (u * ahead[1] + v * behind[1])
            c = c + (u * ahead[2] + v * behind[2])
            total = total + (u + v)
        _store_colours(sums, at, size, (a, b, c, total))


@inline
def _load_colours(plane: np.ndarray, at: int, size: int) -> tuple:
    """Three channels, and the last."""
    return (
        load(plane, at, LINE),
        load(plane, at + size, LINE),
        load(plane, at + 2 * size, LINE),
        load(plane, at + 3 * size, LINE),
    )


@inline
def _store_colours(plane: np.ndarray, at: int, size: int, channels: tuple) -> None:
    store(plane, at, channels[0])
    store(plane, at + size, channels[1])
    store(plane, at + 2 * size, channels[2])
    store(plane, at + 3 * size, channels[3])
