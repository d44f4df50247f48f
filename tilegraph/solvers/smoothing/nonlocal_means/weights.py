"""The weights of edges, a row at a time: `graphs.patches.pair_weights` for folded planes.

Every sum is taken in that function's order, so the two give the same bits. The edges are one row of
the window: `down` rows, and each of `across` columns. Each has a ring of rows, whose length is a
power of two. A row's squared differences are put there first, and its weights then replace them.
"""

import numpy as np

from tilegraph.jit import Single, inline, kernel
from tilegraph.solvers.basics.lanes import (
    LINE,
    Vector,
    clipped,
    if_positive,
    load,
    prefetch,
    store,
)
from tilegraph.solvers.smoothing.nonlocal_means.strips import RUN, STRIPS, Strips

Taps = tuple[int, ...]  # as long as a patch is wide: a constant, so loops over a patch are unrolled


@inline
def ring_row(ring: np.ndarray, y: int, strips: Strips) -> int:
    """Where row y starts in a ring that is (..., row, pitch)."""
    return (y & ring.shape[-2] - 1) * strips.pitch + strips.before


@kernel
def compare_row(
    here: np.ndarray,
    there: np.ndarray,
    y: int,
    down: int,
    across: np.ndarray,
    strips: Strips,
    rings: np.ndarray,
) -> None:
    """The squared differences along all edges that leave row y, summed over the channels.

    They start `patch - 1` pixels early, which the two sums along a patch make up.
    """
    size, each = strips.size, rings.shape[1] * strips.pitch
    start = y * strips.pitch + strips.before - STRIPS * (strips.patch - 1)
    to, rows = ring_row(rings, y, strips) - start, down * strips.pitch
    if strips.channels != 3:
        for k in range(len(across)):
            apart = rows + STRIPS * across[k]
            for at in range(start, start + strips.length, RUN):
                steps = load(here, at, RUN) - load(there, at + apart, RUN)
                terms = steps * steps
                for later in range(at + size, at + strips.channels * size, size):
                    steps = load(here, later, RUN) - load(there, later + apart, RUN)
                    terms = terms + steps * steps
                store(rings, k * each + to + at, terms)
        return
    for at in range(start, start + strips.length, LINE):
        for channel in range(3):
            prefetch(here, at + channel * size + strips.pitch)
            prefetch(there, at + channel * size + strips.pitch + rows)
        own = load(here, at, LINE), load(here, at + size, LINE), load(here, at + 2 * size, LINE)
        for k in range(len(across)):
            other = at + rows + STRIPS * across[k]
            a = own[0] - load(there, other, LINE)
            b = own[1] - load(there, other + size, LINE)
            c = own[2] - load(there, other + 2 * size, LINE)
            store(rings, k * each + to + at, a * a + b * b + c * c)


@kernel
def mark_missing(
    plane: np.ndarray,
    gaps: np.ndarray,
    y: int,
    across: np.ndarray,
    strips: Strips,
    early: int,
    value: Single,
    rings: np.ndarray,
    row: int,
) -> None:
    """Give `value` to the edges that end at an unknown pixel in row y, having come `across` columns.

    They are in `row` of the rings, which starts `early` pixels before the plane's.
    """
    known = strips.channels * strips.size + y * strips.pitch
    for k in range(len(across)):
        origin = strips.before + STRIPS * (across[k] - early)  # of the ring's row, in the plane's
        to = k * rings.shape[1] * strips.pitch + ring_row(rings, row, strips) - origin
        for at in range(max(gaps[y, 0], origin), min(gaps[y, 1], origin + strips.length), STRIPS):
            present = load(plane, known + at, STRIPS)
            store(rings, to + at, if_positive(present, load(rings, to + at, STRIPS), value))


@kernel
def weigh_rows(
    rings: np.ndarray,
    rows: tuple[int, int, int],
    strips: Strips,
    taps: Taps,
    settings: np.ndarray,
    priors: np.ndarray,
    verdicts: np.ndarray,
    line: np.ndarray,
) -> None:
    """Turn rows of squared differences into weights, given those of the next `patch - 1` rows.

    `rows` is (first, start, stop): this call does `start` to `stop`, and the rows before `first`
    only lead up to it. `verdicts` is a ring for each edge, and keeps their patches' weights.
    """
    (first, start, stop), patch = rows, len(taps)
    gain, offset = settings[2] / np.float32(64), settings[3] / np.float32(64)
    for k in range(len(priors)):
        share = np.float32(priors[k] / patch**2)
        ring, recent = k * rings.shape[1] * strips.pitch, k * verdicts.shape[1] * strips.pitch
        for y in range(start, stop):
            for i in range(0, strips.length, RUN):
                last = load(rings, ring + ring_row(rings, y + patch - 1, strips) + i, RUN)
                store(line, i, _sum_down(rings, ring + i, y, last, strips, taps))
            _extend(line, strips, taps)
            for i in range(0, strips.length, RUN):
                last = decay(_sum_along(line, i, taps) * gain - offset)
                store(line, i, _sum_down(verdicts, recent + i, y, last, strips, taps))
                store(verdicts, recent + ring_row(verdicts, y + patch - 1, strips) + i, last)
            if y >= first:
                _extend(line, strips, taps)
                to = ring + ring_row(rings, y, strips)
                for i in range(0, strips.length, RUN):
                    store(rings, to + i, _sum_along(line, i, taps) * share)


@inline
def extend_weights(rings: np.ndarray, y: int, across: np.ndarray, strips: Strips) -> None:
    """An edge's far end looks its weight up `across` pixels back, which may be in the next strip."""
    for k in range(len(across)):
        start = k * rings.shape[1] * strips.pitch + ring_row(rings, y, strips)
        stop = start + strips.length
        for i in range(-STRIPS * across[k], 0, STRIPS):
            store(rings, start + i, load(rings, stop + i - 1, STRIPS))
        for i in range(0, -STRIPS * across[k], STRIPS):
            store(rings, stop + i, load(rings, start + i + 1, STRIPS))


@inline
def decay(x: Vector) -> Vector:
    """(1 - x)**64, which stands for exp(-64 x), with x held between 0 and 24 / 64."""
    y = clipped(1 - x, 40 / 64, 1)
    for _ in range(6):
        y = y * y
    return y


@inline
def _sum_down(
    ring: np.ndarray, at: int, y: int, last: Vector, strips: Strips, taps: Taps
) -> Vector:
    """Over a patch's rows from y on. All but the `last` are in the ring."""
    held = len(taps) - 1
    if held == 0:
        return last
    sums = _held(ring, at, y, strips)
    for n in range(1, min(held, 5)):
        sums = sums + _held(ring, at, y + n, strips)
    for n in range(5, held - 1, 2):
        sums = sums + (_held(ring, at, y + n, strips) + _held(ring, at, y + n + 1, strips))
    return sums + (last if held < 5 else _held(ring, at, y + held - 1, strips) + last)


@inline
def _held(ring: np.ndarray, at: int, y: int, strips: Strips) -> Vector:
    return load(ring, at + ring_row(ring, y, strips), RUN)


@inline
def _sum_along(line: np.ndarray, at: int, taps: Taps) -> Vector:
    """Over a patch's columns, the first of which is at `at`."""
    sums = load(line, at, RUN)
    for n in range(1, min(len(taps), 5)):
        sums = sums + load(line, at + STRIPS * n, RUN)
    for n in range(5, len(taps), 2):
        pair = at + STRIPS * n
        sums = sums + (load(line, pair, RUN) + load(line, pair + STRIPS, RUN))
    return sums


@inline
def _extend(line: np.ndarray, strips: Strips, taps: Taps) -> None:
    """Follow each strip by the start of the next. The last gets nonsense, and ends in a margin.

    Loading one value further on moves a vector over by one lane.
    """
    for n in range(len(taps) - 1):
        store(line, strips.length + STRIPS * n, load(line, STRIPS * n + 1, STRIPS))
