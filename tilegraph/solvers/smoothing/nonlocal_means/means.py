"""Weighted means over a window, in pieces that stay in the cache.

Each weight is computed once and serves both ends of its edge, within a plane or between two. A
pixel's terms are added in the order of the planes and then of the offsets, wherever its piece lies.
"""

import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from tilegraph.graphs.patches import PatchWeights
from tilegraph.jit import kernel
from tilegraph.region import Region, Triple
from tilegraph.solvers.basics.lanes import aligned_zeros
from tilegraph.solvers.smoothing.nonlocal_means.planes import walk_planes
from tilegraph.solvers.smoothing.nonlocal_means.strips import (
    Strips,
    columns,
    fold,
    start_sums,
    unfold_means,
)
from tilegraph.solvers.smoothing.nonlocal_means.sums import add_both_ends, add_one_end
from tilegraph.solvers.smoothing.nonlocal_means.weights import (
    Taps,
    compare_row,
    extend_weights,
    mark_missing,
    weigh_rows,
)

_TALLEST = 160  # rows of a piece; its planes and their sums stay in the last cache
_RING = 8  # rows that are held for each edge, at least; they stay in the second cache


def nonlocal_means(
    block: np.ndarray,
    weights: PatchWeights,
    own: float,
    wanted: Region,
    known: np.ndarray | None = None,
) -> np.ndarray:
    """(own f(u) + sum_v w f(v)) / (own + sum_v w), over the region `wanted` of a finite block."""
    out = np.empty((len(block), *wanted.shape), np.float32)
    if not out.size:
        return out
    _, height, width = wanted.shape
    tall = math.ceil(height / math.ceil(height / _TALLEST))
    pieces = columns(weights, width)
    largest = Strips.of(weights, len(block), tall, max(length for _, length in pieces))
    means = _Means(block, known, weights, own, largest)
    for y, (xs, length) in itertools.product(range(0, height, tall), pieces):
        strips = largest._replace(
            height=min(tall, height - y), width=xs.stop - xs.start, length=length
        )
        means.fill(out, wanted.start, (y, xs.start), strips)
    return out


class _Plane(NamedTuple):
    values: np.ndarray  # folded
    sums: np.ndarray  # folded; the last channel adds up the weights
    gaps: np.ndarray  # for each row: where the vectors that have a missing pixel start, and stop


class _Window(NamedTuple):
    """The edges that lead `step` planes on."""

    step: int
    down: np.ndarray
    across: np.ndarray
    priors: np.ndarray
    rows: np.ndarray  # where each run of edges with one `down` starts, and where the last ends


class _Means:
    """Holds as many folded planes as an edge spans, and moves them through the block."""

    def __init__(
        self,
        block: np.ndarray,
        known: np.ndarray | None,
        weights: PatchWeights,
        own: float,
        strips: Strips,
    ) -> None:
        self._block = np.ascontiguousarray(block, np.float32)
        self._known = np.ones((1, *block.shape[2:]), bool) if known is None else known
        self._own = np.float32(own)
        self._patches = weights.settings(len(block)), tuple(range(weights.patch))
        self._windows = _windows(weights)
        rows = strips.size // strips.pitch
        folded = aligned_zeros(weights.reach[0] + 1, 2, len(block) + 1, rows, strips.pitch)
        self._planes = [
            _Plane(values, sums, np.zeros((rows, 2), np.int64)) for values, sums in folded
        ]
        most = max((int(np.diff(window.rows).max()) for window in self._windows), default=0)
        lead = weights.patch - 1
        held = max(_RING, lead + weights.reach[1] + 1)
        self._work = (
            aligned_zeros(most, _power_of_two(held), strips.pitch),
            aligned_zeros(most, _power_of_two(lead), strips.pitch),
            aligned_zeros(strips.pitch),
        )

    def fill(self, out: np.ndarray, origin: Triple, piece: tuple[int, int], strips: Strips) -> None:
        """The piece at this (y, x) of `out`, in every plane. `out` starts at `origin` of the block."""
        first, top, left = origin[0], origin[1] + piece[0], origin[2] + piece[1]
        wanted = range(first, first + out.shape[1])
        held = range(self._block.shape[1])
        steps = [window.step for window in self._windows]
        take = partial(self._load, top=top, left=left, strips=strips)
        for d, links in walk_planes(wanted, held, len(self._planes) - 1, steps, take):
            here = self._plane(d)
            for n, e, ends in links:
                window = self._windows[n]
                _add_window(here, self._plane(e), ends, window, strips, self._patches, self._work)
            if d in wanted:
                unfold_means(here.sums, here.values, strips, out, (d - first, *piece))

    def _plane(self, d: int) -> _Plane:
        return self._planes[d % len(self._planes)]

    def _load(self, d: int, top: int, left: int, strips: Strips) -> None:
        values, sums, gaps = self._plane(d)
        known = self._known[d % len(self._known)]
        for source, folded in zip([*self._block[:, d], known], values, strict=True):
            fold(source, top, left, strips, folded)
        start_sums(values, self._own, strips, sums, gaps)


def _power_of_two(least: int) -> int:
    return 1 << max(least - 1, 0).bit_length()


def _windows(weights: PatchWeights) -> list[_Window]:
    """The offsets, in their order, cut wherever their depth changes."""
    steps, downs, acrosses = np.array(weights.offsets.T, np.int64, order="C")
    windows = []
    for start, stop in itertools.pairwise(runs_of(steps)):
        down, across = downs[start:stop], acrosses[start:stop]
        priors = weights.priors[start:stop]
        windows.append(_Window(int(steps[start]), down, across, priors, runs_of(down)))
    return windows


def runs_of(values: np.ndarray) -> np.ndarray:
    """Where each run of equal values starts, and where the last ends."""
    return np.append(np.flatnonzero(np.diff(values, prepend=np.nan)), len(values))


@kernel
def _add_window(
    here: _Plane,
    there: _Plane,
    ends: tuple[bool, bool],
    window: _Window,
    strips: Strips,
    patches: tuple[np.ndarray, Taps],
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Add the window's edges to the sums of the two planes, or of those that `ends` marks."""
    (settings, taps), (rings, verdicts, line) = patches, work
    f, g, step, missing = here.values, there.values, window.step, settings[1]
    top, bottom = strips.above, strips.above + strips.height
    lead = strips.patch - 1  # a weight looks this many pixels each way
    on_time, zero = int(np.intp(0)), np.float32(0)
    for n in range(len(window.rows) - 1):
        row = slice(window.rows[n], window.rows[n + 1])
        down, across, priors = window.down[row][0], window.across[row], window.priors[row]
        first, last = top - max(down, 0), bottom - min(down, 0)
        band = rings.shape[1] - lead - (down if step == 0 else 0)
        unmoved = np.zeros_like(across)
        compared = first - lead  # the next row to compare
        for start in range(first - lead, last, band):
            stop = min(start + band, last)
            for y in range(compared, stop + lead):
                compare_row(f, g, y, down, across, strips, rings)
                if here.gaps[y, 1]:
                    mark_missing(f, here.gaps, y, unmoved, strips, lead, missing, rings, y)
                if there.gaps[y + down, 1]:
                    mark_missing(g, there.gaps, y + down, across, strips, lead, missing, rings, y)
            compared = stop + lead
            weigh_rows(rings, (first, start, stop), strips, taps, settings, priors, verdicts, line)
            for y in range(max(start, first), stop):
                if here.gaps[y, 1]:
                    mark_missing(f, here.gaps, y, unmoved, strips, on_time, zero, rings, y)
                if there.gaps[y + down, 1]:
                    mark_missing(g, there.gaps, y + down, across, strips, on_time, zero, rings, y)
                extend_weights(rings, y, across, strips)
                if step == 0 and y >= top:
                    add_both_ends(f, rings, y, down, across, strips, here.sums)
                if step and ends[0] and top <= y < bottom:
                    add_one_end(g, rings, y, down, across, 1, strips, here.sums)
                if step and ends[1] and top <= y + down < bottom:
                    add_one_end(f, rings, y, down, across, -1, strips, there.sums)
