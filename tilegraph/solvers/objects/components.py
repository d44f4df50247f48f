"""The objects of one plane or volume, and exact integer sums over each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tilegraph.jit import kernel
from tilegraph.solvers.objects.runs import (
    join_runs,
    lengths_of,
    paint_runs,
    pixels_under,
    runs_of,
    values_of,
)

# The columns of a table of objects: the number of the first pixel in raster order; the box along
# depth, then along y and x, each end excluded; and the area. A caller's sums follow from `SUMS` on.
FIRST, FRONT, BACK, TOP, LEFT, BOTTOM, RIGHT, AREA, SUMS = range(9)
STARTS = [FRONT, TOP, LEFT]
STOPS = [BACK, BOTTOM, RIGHT]


@dataclass(frozen=True)
class Objects:
    """Sets of pixels in a plane or a volume, numbered from 1 in raster order of first pixel.

    They are held as runs along the rows, so that work on them does not follow the image's area.

    >>> objects = Objects.of(np.array([[1, 1, 0, 1], [0, 0, 1, 1]]))
    >>> objects.table()[:, AREA].tolist()
    [2, 3]
    """

    shape: tuple[int, ...]  # (y, x) or (depth, y, x)
    runs: np.ndarray  # as `runs_of` gives them
    labels: np.ndarray  # each run's object
    count: int

    @classmethod
    def of(cls, values: np.ndarray, connectivity: int = 1, *, deep: bool = True) -> Objects:
        """The connected components: the sets of touching pixels of one non-zero value.

        Pixels touch if they differ along at most `connectivity` axes, by one. Without `deep` the
        planes of a volume are kept apart, as the frames of a video must be.
        """
        runs = runs_of(values)
        deep = deep and values.ndim == 3
        height = values.shape[-2]
        labels, count = join_runs(runs, values_of(runs, values), height, connectivity, deep=deep)
        return cls(values.shape, runs, labels, count)

    @classmethod
    def by_value(cls, values: np.ndarray) -> tuple[Objects, np.ndarray]:
        """An object for each non-zero value, in however many pieces; and each object's value."""
        runs = runs_of(values)
        distinct, firsts, which = np.unique(
            values_of(runs, values), return_index=True, return_inverse=True
        )
        order = np.argsort(firsts)
        numbers = np.empty(len(order), np.int32)
        numbers[order] = np.arange(1, len(order) + 1)
        return cls(values.shape, runs, numbers[which], len(order)), distinct[order]

    def table(self, origin: Sequence[int] = (0, 0), whole: Sequence[int] = (0, 0)) -> np.ndarray:
        """A row for each object, in an image of the shape `whole` where this part is at `origin`."""
        front, top, left = (0, *origin)[-3:]
        table = np.zeros((self.count, SUMS), np.int64)
        place = (front, top, left)
        _describe(self.runs, self.labels, self.shape[-2], place, (whole[-2], whole[-1]), table)
        return table

    def paint(self, values: np.ndarray, onto: np.ndarray | None = None) -> np.ndarray:
        """An image with each object's value; where that is zero, `onto` is left as it is."""
        out = np.zeros(self.shape, values.dtype) if onto is None else onto
        paint_runs(self.runs, self.labels, values, out)
        return out

    def numbered(self) -> np.ndarray:
        """An int32 image of the objects' numbers."""
        return self.paint(np.arange(1, self.count + 1, dtype=np.int32))

    def pixels(self, image: np.ndarray) -> np.ndarray:
        """The image's values under the runs, one run after another."""
        return pixels_under(self.runs, image)

    def sums(self, columns: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """(object, column): the sum over each object of integers that are laid out as `pixels`."""
        return sums_by_label(self.labels.repeat(lengths_of(self.runs)), self.count, columns)

    def moments(self, origin: tuple[int, int]) -> np.ndarray:
        """(object, 5): the sums of y, x, y y, x x and x y, in a plane that lies at `origin`."""
        return _moments(np.ascontiguousarray(self.runs), self.labels, self.count, *origin)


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
    rows = table[order]
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    merged = np.add.reduceat(rows, starts)
    merged[:, [FIRST, *STARTS]] = np.minimum.reduceat(rows[:, [FIRST, *STARTS]], starts)
    merged[:, STOPS] = np.maximum.reduceat(rows[:, STOPS], starts)
    return merged


@kernel
def _describe(
    runs: np.ndarray,
    labels: np.ndarray,
    height: int,
    origin: tuple[int, int, int],
    whole: tuple[int, int],
    table: np.ndarray,
) -> None:
    plane, top, left = origin
    plane_start = 0
    for n in range(len(runs)):
        while runs[n, 0] >= plane_start + height:
            plane_start += height
            plane += 1
        y = top + runs[n, 0] - plane_start
        first = left + runs[n, 1]
        stop = left + runs[n, 2]
        k = np.uint32(labels[n] - 1)
        if table[k, AREA] == 0:
            table[k, FIRST] = (plane * whole[0] + y) * whole[1] + first
            table[k, FRONT] = plane
            table[k, TOP] = y
            table[k, LEFT] = first
        table[k, BACK] = plane + 1
        table[k, TOP] = min(table[k, TOP], y)
        table[k, BOTTOM] = max(table[k, BOTTOM], y + 1)
        table[k, LEFT] = min(table[k, LEFT], first)
        table[k, RIGHT] = max(table[k, RIGHT], stop)
        table[k, AREA] += stop - first


@kernel
def _moments(runs: np.ndarray, labels: np.ndarray, count: int, top: int, left: int) -> np.ndarray:
    sums = np.zeros((count, 5), np.int64)
    for n in range(len(runs)):
        y = top + runs[n, 0]
        first = left + runs[n, 1]
        stop = left + runs[n, 2]
        length = stop - first
        sum_x = length * (first + stop - 1) // 2
        sum_xx = length * first * (stop - 1) + length * (length - 1) * (2 * length - 1) // 6
        for column, term in enumerate((length * y, sum_x, length * y * y, sum_xx, sum_x * y)):
            sums[labels[n] - 1, column] += term
    return sums


@kernel
def _add(labels: np.ndarray, values: np.ndarray, sums: np.ndarray, column: int) -> None:
    for i in range(labels.size):
        sums[labels[i], column] += values[i]
