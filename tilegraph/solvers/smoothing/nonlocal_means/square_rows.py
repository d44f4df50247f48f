"""The kernels of `squares.py`, which work on one row of 2 x 2 squares at a time.

A plane is split: (y, channel, side, pitch), where side 0 has the even columns and side 1 the odd.
So a vector holds the same corner of neighbouring squares. All arrays are indexed flat.
"""

from typing import NamedTuple

import numpy as np

from tilegraph.jit import Single, inline, kernel
from tilegraph.solvers.basics.lanes import LINE, Vector, load, plus_product, plus_square, store
from tilegraph.solvers.smoothing.nonlocal_means.strips import RUN
from tilegraph.solvers.smoothing.nonlocal_means.weights import decay

BLUR_REACH = 2  # squares: distances are blurred by 1 1 1, and then their weights by 1 2 1
Run = tuple[int, int]  # the first of some edges, and the one after the last


class Piece(NamedTuple):
    """The squares that are worked on together. All but `channels` counts squares."""

    channels: int
    height: int
    width: int
    margin: int  # on each side, in a split plane
    pitch: int


class Plane(NamedTuple):
    values: np.ndarray  # split
    sums: np.ndarray  # split: of the neighbours' weighted values
    totals: np.ndarray  # (y, side, pitch): of the weights that row y shares with the next


class End(NamedTuple):
    """What one end of each edge adds up. Both arrays are (side, edge), in values."""

    neighbours: np.ndarray  # from the left column of a square at this end, to the other end
    weights: np.ndarray  # from that column to the edge's weight


class Edges(NamedTuple):
    """The part of the window that lies `step` planes on."""

    step: int
    near: End
    far: End
    priors: np.ndarray
    downs: np.ndarray  # pixels that each edge leads down
    runs: np.ndarray  # where each run of edges with one `down` starts, and where the last ends


@kernel
def add_edges(
    here: Plane,
    there: Plane,
    ends: tuple[bool, bool],
    edges: Edges,
    piece: Piece,
    decay_line: tuple[Single, Single],
    work: np.ndarray,
) -> None:
    """Add the edges to the sums of the two planes, or of those that `ends` marks.

    A weight is `decay(gain * distance - offset)`, where `decay_line` is (gain, offset).
    """
    distances, verdicts, weights, earlier_distances, earlier_verdicts = work
    first = piece.margin - max((edges.downs.max() + 1) // 2, 0)
    last = piece.margin + piece.height - min(edges.downs.min() // 2, 0)
    for y in range(first - 2 * BLUR_REACH, last):
        for n in range(len(edges.runs) - 1):
            run = edges.runs[n], edges.runs[n + 1]
            ahead = y + BLUR_REACH
            _compare(here, there, ahead, edges.near, run, piece, earlier_distances, distances)
            _judge(distances, run, piece, decay_line, earlier_verdicts, verdicts)
            if y >= first:
                _weigh(verdicts, edges.priors, run, piece, weights)
            if y >= first and ends[1]:
                _add(here, weights, edges.far, run, 2 * y + edges.downs[run[0]], piece, there)
        if y >= first and ends[0]:
            _add(there, weights, edges.near, (0, len(edges.priors)), 2 * y, piece, here)


@inline
def _compare(
    here: Plane,
    there: Plane,
    y: int,
    near: End,
    run: Run,
    piece: Piece,
    earlier: np.ndarray,
    distances: np.ndarray,
) -> None:
    """Each square's squared differences in row y. `distances` gets row y - 1, summed along y."""
    f, g, pitch = here.values, there.values, piece.pitch
    row = 2 * piece.channels * pitch
    for k in range(run[0], run[1]):
        left, right = near.neighbours[0, k], near.neighbours[1, k]
        for x in range(0, pitch, LINE):
            start = 2 * y * row + x
            squares = _differences(f, g, start, pitch, row, left, right)
            for channel in range(1, piece.channels):
                at = start + 2 * channel * pitch
                squares = squares + _differences(f, g, at, pitch, row, left, right)
            _, last_pair = _pairs(earlier, k * pitch + x, squares)
            store(distances, (k - run[0]) * pitch + x, squares + last_pair)


@inline
def _differences(
    f: np.ndarray, g: np.ndarray, at: int, pitch: int, row: int, left: int, right: int
) -> Vector:
    a = load(f, at, LINE) - load(g, at + left, LINE)
    b = load(f, at + pitch, LINE) - load(g, at + right, LINE)
    c = load(f, at + row, LINE) - load(g, at + row + left, LINE)
    d = load(f, at + row + pitch, LINE) - load(g, at + row + right, LINE)
    return plus_square(a * a, b) + plus_square(c * c, d)


@inline
def _judge(
    distances: np.ndarray,
    run: Run,
    piece: Piece,
    decay_line: tuple[Single, Single],
    earlier: np.ndarray,
    verdicts: np.ndarray,
) -> None:
    """How alike the patches are. `verdicts` gets the row before, blurred along y."""
    gain, offset = decay_line
    start = run[0] * piece.pitch
    for at in range(0, run[1] * piece.pitch - start, LINE):
        distance = _beside(distances, at) + load(distances, at, LINE)
        pair, last_pair = _pairs(earlier, start + at, decay(distance * gain - offset))
        store(verdicts, at, pair + last_pair)


@inline
def _weigh(
    verdicts: np.ndarray, priors: np.ndarray, run: Run, piece: Piece, weights: np.ndarray
) -> None:
    start = run[0] * piece.pitch
    for k in range(run[0], run[1]):
        prior = priors[k]
        for at in range(k * piece.pitch - start, (k + 1) * piece.pitch - start, LINE):
            middle = load(verdicts, at, LINE)
            store(weights, start + at, (_beside(verdicts, at) + (middle + middle)) * prior)


@inline
def _pairs(earlier: np.ndarray, at: int, values: Vector) -> tuple[Vector, Vector]:
    """This row plus the last, and the last plus the one before. `earlier` remembers them."""
    pair = values + load(earlier, 2 * at, LINE)
    last_pair = load(earlier, 2 * at + LINE, LINE)
    store(earlier, 2 * at, values)
    store(earlier, 2 * at + LINE, pair)
    return pair, last_pair


@inline
def _beside(row: np.ndarray, at: int) -> Vector:
    return load(row, at - 1, LINE) + load(row, at + 1, LINE)


@inline
def _add(
    other: Plane, weights: np.ndarray, end: End, run: Run, top: int, piece: Piece, plane: Plane
) -> None:
    """Add one end of the edges to the two rows of pixels from `top` on."""
    pitch, sums, totals, values = piece.pitch, plane.sums, plane.totals, other.values
    row = 2 * piece.channels * pitch
    for side in range(2):
        to_weights, to_neighbours = end.weights[side], end.neighbours[side]
        for x in range(0, pitch, RUN):
            total_at = (2 * top + side) * pitch + x
            for channel in range(piece.channels):
                corner = top * row + 2 * channel * pitch + x
                at = corner + side * pitch
                upper, lower = load(sums, at, RUN), load(sums, at + row, RUN)
                total = load(totals, total_at, RUN)
                for k in range(np.uint64(run[0]), np.uint64(run[1])):
                    w, neighbour = load(weights, x + to_weights[k], RUN), corner + to_neighbours[k]
                    upper = plus_product(upper, w, load(values, neighbour, RUN))
                    lower = plus_product(lower, w, load(values, neighbour + row, RUN))
                    total = total + w
                store(sums, at, upper)
                store(sums, at + row, lower)
                if channel == 0:
                    store(totals, total_at, total)


@kernel
def split(
    block: np.ndarray, depth: int, top: int, left: int, own: Single, piece: Piece, plane: Plane
) -> None:
    """Take the piece whose first pixel is (top, left), and give each pixel the weight `own`.

    The block is mirrored at its edges.
    """
    _, _, height, width = block.shape
    top, left = top - 2 * piece.margin, left - 2 * piece.margin
    line = np.empty(2 * piece.pitch, np.float32)
    first, last = max(-left, 0), min(width - left, len(line))
    for y in range(2 * (piece.height + 2 * piece.margin)):
        for channel in range(piece.channels):
            source = block[channel, depth, _mirrored(top + y, height)]
            inside, given = line[first:last], source[left + first :]
            for x in range(len(inside)):
                inside[x] = given[x]
            for x in range(first):
                line[x] = source[_mirrored(left + x, width)]
            for x in range(last, len(line)):
                line[x] = source[_mirrored(left + x, width)]
            values, sums = plane.values[y, channel], plane.sums[y, channel]
            for x in range(piece.pitch):
                values[0, x], values[1, x] = line[2 * x], line[2 * x + 1]
            for at in range(0, 2 * piece.pitch, LINE):
                store(sums, at, load(values, at, LINE) * own)
    plane.totals[:] = own / np.float32(2)


@inline
def _mirrored(index: int, size: int) -> int:
    return min(max(index, -1 - index), max(2 * size - 1 - index, 0), size - 1)


@kernel
def join_means(
    plane: Plane, piece: Piece, depth: int, top: int, left: int, out: np.ndarray
) -> None:
    """The piece's means, as far as they lie in `out`. Its first pixel is (top, left) there."""
    _, _, height, width = out.shape
    line = np.empty(2 * piece.pitch, np.float32)
    shares = np.empty((2, piece.pitch), np.float32)
    first, last = max(left, 0), min(left + 2 * piece.width, width)
    for y in range(max(top, 0), min(top + 2 * piece.height, height)):
        row = y - top + 2 * piece.margin
        for side in range(2):
            upper, lower = plane.totals[row - 1, side], plane.totals[row, side]
            for x in range(piece.pitch):
                shares[side, x] = np.float32(1) / (upper[x] + lower[x])
        for channel in range(piece.channels):
            even, odd = plane.sums[row, channel, 0], plane.sums[row, channel, 1]
            for x in range(piece.pitch):
                line[2 * x], line[2 * x + 1] = even[x] * shares[0, x], odd[x] * shares[1, x]
            means, wanted = (
                line[first - left + 2 * piece.margin :],
                out[channel, depth, y, first:last],
            )
            for x in range(len(wanted)):
                wanted[x] = means[x]
