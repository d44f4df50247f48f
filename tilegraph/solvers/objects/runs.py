"""Runs: stretches of one non-zero value along a row. Work on them skips the background.

A run is (row, first column, the column after its last), as int32, and runs are kept in raster
order. In a volume the rows of all planes are counted through: row = plane * height + y.
"""

import numpy as np

from tilegraph.jit import inline, kernel
from tilegraph.solvers.basics.bits import BITS, changes, lowest_bit

_PIXELS_PER_RUN = 32  # a first guess, for the room that runs need

# The rows before a run's own that may touch it, by connectivity as scikit-image counts it. Each is
# (planes back, rows down, slack). A slack of 1 also joins runs that meet only at a corner.
_EARLIER_ROWS = {
    1: [(0, -1, 0), (1, 0, 0)],
    2: [(0, -1, 1), (1, 0, 1), (1, -1, 0), (1, 1, 0)],
    3: [(0, -1, 1), (1, 0, 1), (1, -1, 1), (1, 1, 1)],
}
_SAME_ROW = (0, 0, 1)


def runs_of(values: np.ndarray) -> np.ndarray:
    """The runs of a plane or a volume.

    >>> runs_of(np.array([[0, 5, 5, 7], [1, 0, 0, 0]])).tolist()
    [[0, 1, 3], [0, 3, 4], [1, 0, 1]]
    """
    return _find_runs(as_rows(np.ascontiguousarray(values)))


def values_of(runs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The value at the start of each run."""
    return _first_values(runs, as_rows(np.ascontiguousarray(values))).view(values.dtype)


def lengths_of(runs: np.ndarray) -> np.ndarray:
    return runs[:, 2] - runs[:, 1]


def join_runs(
    runs: np.ndarray,
    values: np.ndarray,
    height: int,
    connectivity: int = 1,
    *,
    deep: bool = False,
    abutting: bool = False,
) -> tuple[np.ndarray, int]:
    """Number the sets of touching runs of one value, from 1: each run's set, and their count.

    A plane has `height` rows, and planes touch only if `deep`. With `abutting`, runs of one value
    may lie end to end, as where two tiles meet.
    """
    earlier = [row for row in _EARLIER_ROWS[connectivity] if deep or row[0] == 0]
    parents = np.arange(len(runs), dtype=np.int32)
    values = values.astype(np.int64, copy=False)
    for back, down, slack in earlier + [_SAME_ROW] * abutting:
        _unite(runs, values, height, back, down, slack, parents)
    return parents, _number_sets(parents)


def linked_sets(count: int, links: np.ndarray) -> np.ndarray:
    """For each of `count` things, the number of its set, from 1. `links` are (2, n) pairs.

    scipy has this too, but importing it takes longer than measuring a small slide.

    >>> linked_sets(5, np.array([[4, 3], [0, 4]])).tolist()
    [1, 2, 3, 1, 1]
    """
    parents = np.arange(count, dtype=np.int32)
    _unite_pairs(np.ascontiguousarray(links, np.int64), parents)
    _number_sets(parents)
    return parents


def paint_runs(runs: np.ndarray, labels: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Write `values[label - 1]` over each run, unless that value is zero."""
    _paint(runs, labels, _unsigned(values.astype(out.dtype)), as_rows(out))


def pixels_under(runs: np.ndarray, image: np.ndarray) -> np.ndarray:
    """The image's values under the runs, one run after another."""
    out = np.empty(lengths_of(runs).sum(), image.dtype)
    _collect(runs, as_rows(np.ascontiguousarray(image)), _unsigned(out))
    return out


def blocks_under(
    runs: np.ndarray, origin: tuple[int, int], side: int, shape: tuple[int, ...]
) -> np.ndarray:
    """Which squares of a grid of `shape` the runs meet. Their plane lies at `origin` in it, in pixels.

    >>> blocks_under(np.array([[0, 1, 4]], np.int32), (4, 2), 4, (2, 3)).astype(int).tolist()
    [[0, 0, 0], [1, 1, 0]]
    """
    met = np.zeros(shape, bool)
    _mark_blocks(runs, origin, side, met)
    return met


def as_rows(image: np.ndarray) -> np.ndarray:
    """A view of a plane or a C-ordered volume as (row, x) unsigned integers of the same bits."""
    return _unsigned(_flat_planes(image))


def _flat_planes(image: np.ndarray) -> np.ndarray:
    return image if image.ndim == 2 else image.reshape(-1, image.shape[-1])


def _unsigned(values: np.ndarray) -> np.ndarray:
    return values.view(f"u{values.itemsize}")  # fewer types to compile for


@kernel
def _find_runs(values: np.ndarray) -> np.ndarray:
    height, width = values.shape
    runs = np.empty((values.size // _PIXELS_PER_RUN + width + 1, 3), np.int32)
    edges = np.zeros(width + 1, np.int32)
    count = 0
    for y in range(height if width else 0):
        if count + width > len(runs):
            runs = doubled(runs)
        row = values[y]
        for n in range(_find_edges(row, edges)):
            at = np.uint64(count)
            runs[at, 0] = y
            runs[at, 1] = edges[n]
            runs[at, 2] = edges[n + 1]
            count += row[np.uint32(edges[n])] != 0  # a stretch of zeros is overwritten by the next
    return runs[:count]


@kernel
def _first_values(runs: np.ndarray, values: np.ndarray) -> np.ndarray:
    firsts = np.empty(len(runs), values.dtype)
    for n in range(len(runs)):
        firsts[n] = values[np.uint32(runs[n, 0]), np.uint32(runs[n, 1])]
    return firsts


@kernel
def doubled(rows: np.ndarray) -> np.ndarray:
    """For kernels: a table with room for as many rows again."""
    more = np.empty((2 * len(rows), rows.shape[1]), rows.dtype)
    source = rows.reshape(-1)
    target = more.reshape(-1)
    for n in range(source.size):
        target[n] = source[n]
    return more


@inline
def _find_edges(row: np.ndarray, edges: np.ndarray) -> int:
    """Fill `edges` with the bounds of a row's stretches of one value; returns their number."""
    found = 1
    whole = (row.size - 1) // BITS * BITS
    for start in range(0, whole, BITS):
        left = changes(row, start)
        while left:
            edges[np.uint32(found)] = start + lowest_bit(left) + 1
            found += 1
            left &= left - 1
    for x in range(whole, row.size - 1):  # without a branch, which could not be predicted
        edges[np.uint32(found)] = x + 1
        found += row[np.uint32(x)] != row[np.uint32(x + 1)]
    edges[found] = row.size
    return found


@inline
def _root(parents: np.ndarray, run: int) -> np.uint32:
    at = np.uint32(run)  # an unsigned index needs no test for counting from the end
    while parents[at] != at:
        parents[at] = parents[np.uint32(parents[at])]
        at = np.uint32(parents[at])
    return at


@kernel
def _unite(
    runs: np.ndarray,
    values: np.ndarray,
    height: int,
    back: int,
    down: int,
    slack: int,
    parents: np.ndarray,
) -> None:
    """Union-find: unite each run with those that touch it in one earlier row."""
    candidate = np.uint32(0)  # the first run that may still touch this one or a later one
    plane_start = 0
    for n in range(len(runs)):
        own_row = runs[n, 0]
        while own_row >= plane_start + height:
            plane_start += height
        if not 0 <= own_row - plane_start + down < height:
            continue
        row = own_row - back * height + down
        first = runs[n, 1] - slack
        stop = runs[n, 2] + slack
        while runs[candidate, 0] < row or (
            runs[candidate, 0] == row and runs[candidate, 2] <= first
        ):
            candidate += np.uint32(1)
        for other in range(candidate, np.uint32(n)):
            if runs[other, 0] != row or runs[other, 1] >= stop:
                break
            if values[other] == values[n]:
                mine = _root(parents, n)
                theirs = _root(parents, other)
                parents[max(mine, theirs)] = min(mine, theirs)


@kernel
def _unite_pairs(links: np.ndarray, parents: np.ndarray) -> None:
    for n in range(links.shape[1]):
        one = _root(parents, links[0, n])
        other = _root(parents, links[1, n])
        parents[max(one, other)] = min(one, other)


@kernel
def _number_sets(parents: np.ndarray) -> int:
    """Replace each parent by the number of its set. A parent is never later than its child."""
    count = 0
    for n in range(len(parents)):
        if parents[n] == n:
            count += 1
            parents[n] = count
        else:
            parents[n] = parents[parents[n]]
    return count


@kernel
def _paint(runs: np.ndarray, labels: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for n in range(len(runs)):
        value = values[labels[n] - 1]
        if value:
            y = np.uint32(runs[n, 0])
            for x in range(np.uint32(runs[n, 1]), np.uint32(runs[n, 2])):
                out[y, x] = value


@kernel
def _mark_blocks(runs: np.ndarray, origin: tuple[int, int], side: int, met: np.ndarray) -> None:
    top, left = origin
    size = np.uint32(side)  # a narrow division is the quicker
    for n in range(len(runs)):
        row = np.uint32(top + runs[n, 0]) // size
        first = np.uint32(left + runs[n, 1]) // size
        last = np.uint32(left + runs[n, 2] - 1) // size
        for column in range(first, last + 1):
            met[row, column] = True


@kernel
def _collect(runs: np.ndarray, image: np.ndarray, out: np.ndarray) -> None:
    filled = 0
    for n in range(len(runs)):
        source = image[runs[n, 0], runs[n, 1] : runs[n, 2]]
        target = out[filled:]
        for x in range(source.size):
            target[x] = source[x]
        filled += source.size
