"""The connected components of one plane, and exact integer sums over each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tilegraph.jit import inline, kernel

# The columns of a table of objects. A caller's own sums follow from `SUMS` on.
FIRST, TOP, LEFT, BOTTOM, RIGHT, AREA, SUMS = range(7)
_SKIP = 64  # pixels that are passed over together if they are all alike


@dataclass(frozen=True)
class Objects:
    """The 4-connected sets of one non-zero value in a plane, in raster order of first pixel.

    They are held as runs along the rows, so that work on them does not follow the plane's area.
    """

    shape: tuple[int, ...]
    runs: np.ndarray  # (run, 3): its row, its first column, and the column after its last
    labels: np.ndarray  # each run's object, from 1
    count: int

    @classmethod
    def of(cls, values: np.ndarray) -> "Objects":
        runs = runs_of(values)
        labels = np.arange(len(runs), dtype=np.int32)
        count = _join(runs, values[runs[:, 0], runs[:, 1]].astype(np.int64), labels)
        return cls(values.shape, runs, labels, count)

    def table(self, origin: tuple[int, int] = (0, 0), width: int = 0) -> np.ndarray:
        """A row for each: its first pixel's number in an image `width` wide, its box and area."""
        table = np.zeros((self.count, SUMS), np.int64)
        _describe(self.runs, self.labels, origin[0], origin[1], width, table)
        return table

    def paint(self, values: np.ndarray, onto: np.ndarray | None = None) -> np.ndarray:
        """A plane with each object's value; where that is zero, `onto` is left as it is."""
        out = np.zeros(self.shape, values.dtype) if onto is None else onto
        _paint(self.runs, self.labels, _unsigned(values.astype(out.dtype)), _unsigned(out))
        return out

    def pixels(self, plane: np.ndarray) -> np.ndarray:
        """The plane's values under the runs, one run after another."""
        out = np.empty((self.runs[:, 2] - self.runs[:, 1]).sum(), plane.dtype)
        _collect(self.runs, _unsigned(np.ascontiguousarray(plane)), _unsigned(out))
        return out

    def sums(self, columns: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """(object, column): the sum over each object of integers that are laid out as `pixels`."""
        labels = self.labels.repeat(self.runs[:, 2] - self.runs[:, 1])
        return sums_by_label(labels, self.count, columns)

    def moments(self, origin: tuple[int, int]) -> np.ndarray:
        """(object, 5): the sums of y, x, y y, x x and x y."""
        y, first, stop = (self.runs + np.array([origin[0], origin[1], origin[1]], np.int64)).T
        n = stop - first
        x = n * (first + stop - 1) // 2
        xx = n * first * (stop - 1) + n * (n - 1) * (2 * n - 1) // 6
        return sums_by_label(self.labels, self.count, [n * y, x, n * y * y, xx, x * y])

    def sides(self) -> list[np.ndarray]:
        """The labels along the top, bottom, left and right of the plane."""
        (height, width), (y, first, stop) = self.shape, self.runs.T
        rows, columns = np.zeros((2, 1, width), np.int32), np.zeros((2, height), np.int32)
        for row, on in zip(rows, (y == 0, y == height - 1), strict=True):
            flat = self.runs[on] * np.array([0, 1, 1], np.int32)
            Objects(row.shape, flat, self.labels[on], 0).paint(np.arange(1, self.count + 1), row)
        for column, on in zip(columns, (first == 0, stop == width), strict=True):
            column[y[on]] = self.labels[on]
        return [*rows[:, 0], *columns]


def runs_of(values: np.ndarray) -> np.ndarray:
    """The runs of one non-zero value along the rows of a plane, as in `Objects`."""
    return _runs(_unsigned(np.ascontiguousarray(values)))


def _unsigned(values: np.ndarray) -> np.ndarray:
    return values.view(f"u{values.itemsize}")  # fewer types to compile for


def sums_by_label(
    labels: np.ndarray, count: int, planes: Sequence[np.ndarray] | np.ndarray
) -> np.ndarray:
    """(label, plane): the sum of each integer plane over each label from 1. Any shape of pixels."""
    sums = np.zeros((count + 1, len(planes)), np.int64)
    for column, plane in enumerate(planes):
        _add(labels.reshape(-1), plane.reshape(-1).astype(np.int64, copy=False), sums, column)
    return sums[1:]


def merge_rows(table: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """One row for each group of rows that are parts of one object; groups are numbered from 0."""
    order = np.argsort(groups, kind="stable")
    rows, starts = table[order], np.flatnonzero(np.diff(groups[order], prepend=-1))
    parts = ((np.minimum, FIRST, BOTTOM), (np.maximum, BOTTOM, AREA), (np.add, AREA, None))
    return np.hstack([merge.reduceat(rows[:, a:b], starts) for merge, a, b in parts])


@inline
def _root(parents: np.ndarray, label: int) -> int:
    while parents[label] != label:
        parents[label] = parents[parents[label]]
        label = parents[label]
    return label


@kernel
def _runs(values: np.ndarray) -> np.ndarray:
    (height, width), most = values.shape, len(values)
    for y in range(height):
        row, after = values[y], values[y, 1:]
        changes = np.uint32(0)
        for x in range(after.size):
            changes = np.uint32(changes + (row[x] != after[x]))
        most += int(changes)
    runs, edges, count = np.empty((most, 3), np.int32), np.zeros(width + 1, np.int32), 0
    for y in range(height if width else 0):
        row, found = values[y], 1
        for start in range(0, width - 1, _SKIP):
            here, after, mixed = row[start:], row[start + 1 : start + 1 + _SKIP], False
            if after.size == _SKIP:
                for x in range(_SKIP):
                    mixed |= here[x] != after[x]
                if not mixed:
                    continue
            for x in range(after.size):  # without a branch, which could not be predicted
                edges[np.uint32(found)] = start + x + 1
                found += here[x] != after[x]
        edges[found] = width
        for n in range(found):
            runs[count, 0], runs[count, 1], runs[count, 2] = y, edges[n], edges[n + 1]
            count += row[edges[n]] != 0
    return runs[:count]


@kernel
def _join(runs: np.ndarray, values: np.ndarray, parents: np.ndarray) -> int:
    """Turn `parents`, each run its own, into labels; returns their count."""
    above = 0
    for n in range(len(runs)):
        y, first, stop = runs[n, 0] - 1, runs[n, 1], runs[n, 2]
        while runs[above, 0] < y or (runs[above, 0] == y and runs[above, 2] <= first):
            above += 1
        other = above
        while runs[other, 0] == y and runs[other, 1] < stop:
            if values[other] == values[n]:
                a, b = _root(parents, n), _root(parents, other)
                parents[max(a, b)] = min(a, b)
            other += 1
    count = 0
    for n in range(len(runs)):  # a parent is never later than its child
        if parents[n] == n:
            count += 1
            parents[n] = count
        else:
            parents[n] = parents[parents[n]]
    return count


@kernel
def _describe(
    runs: np.ndarray, labels: np.ndarray, top: int, left: int, width: int, table: np.ndarray
) -> None:
    for run in range(len(runs)):
        n, y, first, stop = labels[run] - 1, top + runs[run, 0], runs[run, 1], runs[run, 2]
        if table[n, AREA] == 0:
            table[n, FIRST], table[n, TOP], table[n, LEFT] = (
                y * width + left + first,
                y,
                left + first,
            )
        table[n, LEFT] = min(table[n, LEFT], left + first)
        table[n, RIGHT] = max(table[n, RIGHT], left + stop)
        table[n, BOTTOM] = y + 1
        table[n, AREA] += stop - first


@kernel
def _paint(runs: np.ndarray, labels: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for n in range(len(runs)):
        value = values[labels[n] - 1]
        if value:
            out[runs[n, 0], runs[n, 1] : runs[n, 2]] = value


@kernel
def _collect(runs: np.ndarray, plane: np.ndarray, out: np.ndarray) -> None:
    at = 0
    for n in range(len(runs)):
        row = plane[runs[n, 0], runs[n, 1] : runs[n, 2]]
        target = out[at:]
        for x in range(row.size):
            target[x] = row[x]
        at += row.size


@kernel
def _add(labels: np.ndarray, values: np.ndarray, sums: np.ndarray, column: int) -> None:
    for i in range(labels.size):
        sums[labels[i], column] += values[i]
