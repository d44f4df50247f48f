"""Non-local means in which the four pixels of a 2 x 2 square share their weights.

A weight is a blur of a function of a blur, so it changes little from one pixel to the next. Finding
it once for each square is several times as quick, which counts where a window spans planes. The
squares lie at even coordinates of the image. Each weight serves both ends of its edge, and a pixel's
terms are added in the order of the planes, the rows and the edges, wherever its piece lies.
"""

import itertools
import math
from functools import partial

import numpy as np

from tilegraph.graphs.patches import PatchWeights
from tilegraph.region import Region, Triple
from tilegraph.solvers.basics.lanes import LINE, aligned_zeros
from tilegraph.solvers.smoothing.nonlocal_means.means import runs_of
from tilegraph.solvers.smoothing.nonlocal_means.planes import walk_planes
from tilegraph.solvers.smoothing.nonlocal_means.square_rows import (
    BLUR_REACH,
    Edges,
    End,
    Piece,
    Plane,
    add_edges,
    join_means,
    split,
)
from tilegraph.solvers.smoothing.nonlocal_means.strips import RUN

_PATCH_PIXELS = 36
_BLUR_SUM = 16  # of 1 2 1 along both axes
_SIDES = np.arange(2)[:, None]  # the columns of a square
_TALLEST = 96  # squares in a piece; its planes and their sums stay in the last cache
_WIDEST = 5 * RUN  # squares in a row, with its margins; the rows at work stay in the first cache


def square_halo(weights: PatchWeights) -> Triple:
    """How far a pixel of `square_means` looks."""
    depth, y, x = weights.reach
    extra = 2 * BLUR_REACH + 1
    return depth, y + extra, x + extra


def square_means(
    block: np.ndarray, weights: PatchWeights, own: float, *, held: Region, write: Region
) -> np.ndarray:
    """(own f(u) + sum_v w f(v)) / (own + sum_v w) over `write`, of a finite block that covers `held`.

    Whatever `weights.patch` is, a patch is 3 x 3 squares, and weights are averaged over it by
    1 2 1. The block is mirrored at its edges. `own` must be above 0.
    """
    out = np.empty((len(block), *write.shape), np.float32)
    if not out.size:
        return out
    squares = write.coarser(2)
    largest = _largest_piece(weights, len(block), squares)
    means = _Means(np.ascontiguousarray(block, np.float32), held, weights, own, largest)
    _, height, width = squares.shape
    for y, x in itertools.product(range(0, height, largest.height), range(0, width, largest.width)):
        piece = largest._replace(
            height=min(largest.height, height - y), width=min(largest.width, width - x)
        )
        means.fill(out, write, 2 * (squares.start[1] + y), 2 * (squares.start[2] + x), piece)
    return out


def _largest_piece(weights: PatchWeights, channels: int, squares: Region) -> Piece:
    """One that cuts the squares about evenly."""
    _, height, width = squares.shape
    margin = BLUR_REACH + math.ceil(max(weights.reach[1:]) / 2)
    tall = math.ceil(height / math.ceil(height / _TALLEST))
    wide = math.ceil(width / math.ceil(width / (_WIDEST - 2 * margin)))
    pitch = RUN * math.ceil((wide + 2 * margin) / RUN)
    return Piece(channels, tall, wide, margin, pitch)


class _Means:
    """Holds as many split planes as an edge spans, and moves them through the block."""

    def __init__(
        self, block: np.ndarray, held: Region, weights: PatchWeights, own: float, piece: Piece
    ) -> None:
        self._block = block
        self._held = held
        self._own = np.float32(own)
        self._edges = _grouped(weights, piece)
        self._planes = [_empty_plane(piece) for _ in range(weights.reach[0] + 1)]
        values = _PATCH_PIXELS * piece.channels
        sharpness = 1 / (64 * weights.scale**2)  # `decay` takes a 64th of the exponent
        self._decay_line = np.float32(sharpness / values), np.float32(sharpness * weights.bias)
        most = max(len(edges.priors) for edges in self._edges)
        # A row is read a little past both its ends, where nothing that is wanted depends on it.
        self._work = aligned_zeros(7, 2 * most * piece.pitch + LINE)[1:-1]

    def fill(self, out: np.ndarray, write: Region, top: int, left: int, piece: Piece) -> None:
        """In each plane of `out`, which covers `write`: the piece from the pixel (top, left) on."""
        wanted = range(write.start[0], write.stop[0])
        held = range(self._held.start[0], self._held.stop[0])
        steps = [edges.step for edges in self._edges]
        take = partial(self._load, top=top, left=left, piece=piece)
        for d, links in walk_planes(wanted, held, len(self._planes) - 1, steps, take):
            here = self._plane(d)
            for n, e, ends in links:
                edges = self._edges[n]
                add_edges(here, self._plane(e), ends, edges, piece, self._decay_line, self._work)
            if d in wanted:
                join_means(here, piece, *_seen_from(write, d, top, left), out)

    def _plane(self, d: int) -> Plane:
        return self._planes[d % len(self._planes)]

    def _load(self, d: int, top: int, left: int, piece: Piece) -> None:
        split(self._block, *_seen_from(self._held, d, top, left), self._own, piece, self._plane(d))


def _seen_from(region: Region, depth: int, y: int, x: int) -> Triple:
    return depth - region.start[0], y - region.start[1], x - region.start[2]


def _empty_plane(piece: Piece) -> Plane:
    rows = piece.height + 2 * piece.margin
    # Rows to spare at each end, since a neighbour of a square in the margin may lie there.
    spare = piece.margin
    values, sums = aligned_zeros(2, 2 * (rows + spare), piece.channels, 2, piece.pitch)
    inner = slice(spare, -spare)
    return Plane(values[inner], sums[inner], aligned_zeros(2 * rows, 2, piece.pitch))


def _grouped(weights: PatchWeights, piece: Piece) -> list[Edges]:
    """The edges in their order, cut wherever their plane changes."""
    groups = []
    for start, stop in itertools.pairwise(runs_of(weights.offsets[:, 0])):
        steps, ys, xs = np.array(weights.offsets[start:stop].T, np.int64, order="C")
        rows = piece.pitch * np.arange(len(xs))  # where each edge's weights start
        near = End(_neighbours(ys, xs, piece), rows + _SIDES // 2)
        far = End(_neighbours(-ys, -xs, piece), rows + (_SIDES - xs) // 2)
        priors = weights.priors[start:stop] / np.float32(_BLUR_SUM)
        groups.append(Edges(int(steps[0]), near, far, priors, ys, runs_of(ys)))
    return groups


def _neighbours(ys: np.ndarray, xs: np.ndarray, piece: Piece) -> np.ndarray:
    """Where the pixels (y, x) away from each side lie, from a square's left column."""
    columns = _SIDES + xs
    return (2 * piece.channels * ys + columns % 2) * piece.pitch + columns // 2
