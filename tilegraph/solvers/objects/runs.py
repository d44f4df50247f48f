"""Runs: stretches of one non-zero value along a row. Work on them skips the background.

A run is (row, first column, the column after its last), as int32, and runs are kept in raster
order. In a volume the rows of all planes are counted through: row = plane * height + y.
"""

import numpy as np

from tilegraph.jit import inline, kernel

_SKIP = 64  # pixels that are passed over together if they are all alike: a few vector compares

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
    return _flat_planes(values)[runs[:, 0], runs[:, 1]]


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


def paint_runs(runs: np.ndarray, labels: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Write `values[label - 1]` over each run, unless that value is zero."""
    _paint(runs, labels, _unsigned(values.astype(out.dtype)), as_rows(out))


def pixels_under(runs: np.ndarray, image: np.ndarray) -> np.ndarray:
    """The image's values under the runs, one run after another."""
    out = np.empty(lengths_of(runs).sum(), image.dtype)
    _collect(runs, as_rows(np.ascontiguousarray(image)), _unsigned(out))
    return out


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
    runs = np.empty((height + _count_changes(values), 3), np.int32)
    edges = np.zeros(width + 1, np.int32)
    count = 0
    for y in range(height if width else 0):
        row = values[y]
        for n in range(_find_edges(row, edges)):
            runs[count, 0] = y
            runs[count, 1] = edges[n]
            runs[count, 2] = edges[n + 1]
            count += row[edges[n]] != 0  # a stretch of zeros is overwritten by the next
    return runs[:count]


@inline
def _count_changes(values: np.ndarray) -> int:
    total = 0
    for y in range(len(values)):
        row = values[y]
        after = values[y, 1:]
        changes = np.uint32(0)  # narrow, so that more of them fit in a vector
        for x in range(after.size):
            changes = np.uint32(changes + (row[x] != after[x]))
        total += int(changes)
    return total


@inline
def _find_edges(row: np.ndarray, edges: np.ndarray) -> int:
    """Fill `edges` with the bounds of a row's stretches of one value; returns their number."""
    found = 1
    for start in range(0, row.size - 1, _SKIP):
        here = row[start:]
        after = row[start + 1 : start + 1 + _SKIP]
        if after.size == _SKIP:
            mixed = False
            for x in range(_SKIP):
                mixed |= here[x] != after[x]
            if not mixed:
                continue
        for x in range(after.size):  # without a branch, which could not be predicted
            edges[np.uint32(found)] = start + x + 1
            found += here[x] != after[x]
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
            out[runs[n, 0], runs[n, 1] : runs[n, 2]] = value


@kernel
def _collect(runs: np.ndarray, image: np.ndarray, out: np.ndarray) -> None:
    filled = 0
    for n in range(len(runs)):
        source = image[runs[n, 0], runs[n, 1] : runs[n, 2]]
        target = out[filled:]
        for x in range(source.size):
            target[x] = source[x]
        filled += source.size
