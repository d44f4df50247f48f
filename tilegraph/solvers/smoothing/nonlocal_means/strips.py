"""A piece of a plane, folded so that each lane of a vector holds its own strip of columns.

    a row of the image     0 1 2 3 | 4 5 6 7 | ... | 28 29 30 31
    its vectors            (0 4 ... 28)  (1 5 ... 29)  (2 6 ... 30)  (3 7 ... 31)

A pixel's neighbour along x is then in the same lane of the next vector. So every load is aligned,
where in a plain row most would straddle two vectors and cost twice as much.
"""

import math
from typing import NamedTuple

import numpy as np

from tilegraph.graphs.patches import PatchWeights
from tilegraph.jit import Single, kernel
from tilegraph.region import Triple
from tilegraph.solvers.basics.lanes import (
    AREA,
    LINE,
    if_positive,
    load,
    load_patch,
    store,
    store_patch,
    total,
    transposed,
)

STRIPS = 8
RUN = 4 * STRIPS  # values worked on at once: four vectors hide each other's latency
_LONGEST = 9 * RUN  # a longer row and those that it is summed with overflow the first cache


class Strips(NamedTuple):
    """Where a piece lies in a folded (channel, row, pitch) plane, which is indexed flat."""

    patch: int
    channels: int  # without the one that follows them, which is 1 where the pixel is known
    height: int
    width: int
    length: int  # of a row: the piece's width, and the margins that its edges and patches need
    reach: int  # of an edge along x, in pixels; the piece starts that far into the row
    above: int  # rows before the piece
    before: int  # values before each row, in which each strip has the end of the one on its left
    pitch: int  # values from one row to the next
    size: int  # values from one channel to the next

    @classmethod
    def of(cls, weights: PatchWeights, channels: int, height: int, length: int) -> "Strips":
        _, above, beside = (reach + weights.patch - 1 for reach in weights.reach)
        reach = weights.reach[2]
        before = _rounded_up(STRIPS * beside, LINE)
        # A row's last run may pass its end.
        # Odd numbers of cache lines, so that rows and channels fall on different cache sets.
        pitch = _rounded_up(before + length + RUN + STRIPS * reach, LINE) | LINE
        size = (height + 2 * above | 1) * pitch
        return cls(
            weights.patch, channels, height, length, length, reach, above, before, pitch, size
        )


def columns(weights: PatchWeights, width: int) -> list[tuple[slice, int]]:
    """`width` columns cut into pieces: those of each, and the length of its rows."""
    reach = weights.reach[2]
    margins = 2 * (reach + weights.patch - 1)
    count = math.ceil(width / max(_LONGEST - margins, 2 * margins))
    lines = math.ceil((width + count * margins) / LINE)
    # No strip looks past the next, and they are folded in squares.
    shortest = _rounded_up(STRIPS * max(reach, weights.patch - 1, STRIPS), LINE)
    pieces: list[tuple[slice, int]] = []
    left = 0
    while left < width:
        length = max(LINE * ((lines + len(pieces) % count) // count), shortest)
        pieces.append((slice(left, min(left + length - margins, width)), length))
        left += length - margins
    return pieces


def _rounded_up(number: int, step: int) -> int:
    return math.ceil(number / step) * step


@kernel
def fold(source: np.ndarray, top: int, left: int, strips: Strips, folded: np.ndarray) -> None:
    """One channel, round the piece whose corner is (top, left). What is off the image becomes 0."""
    height, width = source.shape
    across = strips.length // STRIPS
    vectors = across + strips.before // STRIPS + strips.reach
    start = left - strips.reach - strips.before // STRIPS
    # Columns that nothing wanted depends on hold 1, so as not to be taken for gaps.
    line = np.ones(strips.length + vectors, np.float32)
    beside = strips.reach + strips.patch - 1
    first, last = left - beside, left + strips.width + beside
    line[first - start : last - start] = 0
    inside = line[max(first, 0) - start : min(last, width) - start]
    for row in range(strips.height + 2 * strips.above):
        y = top - strips.above + row
        if not 0 <= y < height:
            folded[row] = 0
            continue
        values = source[y, max(first, 0) :]
        for x in range(len(inside)):
            inside[x] = values[x]
        for n in range(0, vectors, STRIPS):
            i = min(n, vectors - STRIPS)
            store(folded, row * strips.pitch + STRIPS * i, transposed(load_patch(line, i, across)))


@kernel
def start_sums(
    plane: np.ndarray, own: Single, strips: Strips, sums: np.ndarray, gaps: np.ndarray
) -> None:
    """Give each pixel the weight `own` in its sums, and note where each row has missing pixels."""
    for channel in range(strips.channels + 1):
        for row in range(strips.above, strips.above + strips.height):
            start = channel * strips.size + row * strips.pitch + strips.before
            for at in range(start, start + strips.length, LINE):
                store(sums, at, load(plane, at, LINE) * own)
    for row in range(len(gaps)):
        first = last = 0
        for at in range(0, strips.before + strips.length + STRIPS * strips.reach, STRIPS):
            present = load(plane, strips.channels * strips.size + row * strips.pitch + at, STRIPS)
            if total(present) < STRIPS:
                first, last = first if last else at, at + STRIPS
        gaps[row, 0], gaps[row, 1] = first, last


@kernel
def unfold_means(
    sums: np.ndarray, plane: np.ndarray, strips: Strips, out: np.ndarray, corner: Triple
) -> None:
    """Each channel of `sums` over its last; or where that is 0, of `plane`.

    The piece goes to `corner` of `out`, which is (channel, depth, y, x).
    """
    depth, top, left = corner
    across = strips.length // STRIPS
    line = np.empty(strips.length, np.float32)
    for y in range(strips.height):
        start = (strips.above + y) * strips.pitch + strips.before
        for channel in range(strips.channels):
            for n in range(0, across, STRIPS):
                i = min(n, across - STRIPS)
                totals = load(sums, strips.channels * strips.size + start + STRIPS * i, AREA)
                at = channel * strips.size + start + STRIPS * i
                means = if_positive(totals, load(sums, at, AREA) / totals, load(plane, at, AREA))
                store_patch(line, i, across, transposed(means))
            row = out[channel, depth, top + y, left:]
            for x in range(strips.width):
                row[x] = line[np.uint64(strips.reach + x)]
