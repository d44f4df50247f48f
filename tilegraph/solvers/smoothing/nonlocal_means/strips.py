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
from tilegraph.jit import kernel
from tilegraph.solvers.basics.lanes import LINE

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
    shortest = _rounded_up(STRIPS * max(reach, weights.patch - 1), LINE)  # none looks past the next
    pieces, left = [], 0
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
    # Columns that nothing wanted depends on repeat the last that it does, so as not to be gaps.
    beside = strips.reach + strips.patch - 1
    xs, outside = np.empty(STRIPS * vectors, np.int64), np.empty(STRIPS * vectors, np.int64)
    count = 0
    for at in range(len(xs)):
        x = start + at % STRIPS * across + at // STRIPS
        xs[at] = min(max(x, left - beside), left + strips.width - 1 + beside)
        if not 0 <= xs[at] < width:
            xs[at], outside[count] = 0, at
            count += 1
    for row in range(strips.height + 2 * strips.above):
        y, target = top - strips.above + row, folded[row]
        if 0 <= y < height:
            for at in range(len(xs)):
                target[at] = source[y, np.uint64(xs[at])]
            for n in range(count):
                target[outside[n]] = 0
        else:
            target[:] = 0


@kernel
def find_gaps(known: np.ndarray, strips: Strips, gaps: np.ndarray) -> None:
    """Mark the rows of a folded channel that hold a 0."""
    for row in range(len(known)):
        found = False
        for at in range(strips.before + strips.length + STRIPS * strips.reach):
            found |= known[row, at] == 0
        gaps[row] = found


@kernel
def unfold_means(sums: np.ndarray, plane: np.ndarray, strips: Strips, out: np.ndarray) -> None:
    """Each channel of `sums` over its last, as (channel, y, x); or where that is 0, of `plane`."""
    across = strips.length // STRIPS
    means = np.empty(strips.length, np.float32)
    for channel in range(strips.channels):
        for y in range(strips.height):
            row = strips.above + y
            values, totals = sums[channel, row, strips.before :], sums[-1, row, strips.before :]
            given = plane[channel, row, strips.before :]
            for i in range(strips.length):
                means[i] = values[i] / totals[i] if totals[i] > 0 else given[i]
            for strip in range(STRIPS):
                first = strip * across - strips.reach
                for i in range(max(-first, 0), min(out.shape[2] - first, across)):
                    out[channel, y, np.uint64(first + i)] = means[np.uint64(STRIPS * i + strip)]
