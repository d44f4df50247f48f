"""The connected components of one plane, and exact integer sums over each."""

from collections.abc import Sequence

import numpy as np

from tilegraph.jit import inline, kernel

# The columns of a table of objects. A caller's own sums follow from `SUMS` on.
FIRST, TOP, LEFT, BOTTOM, RIGHT, AREA, SUMS = range(7)


def label_plane(values: np.ndarray) -> tuple[np.ndarray, int]:
    """Number the 4-connected sets of one non-zero value from 1, in raster order of first pixel."""
    labels = np.zeros(values.shape, np.int32)
    count = _label(
        np.ascontiguousarray(values, np.uint32), labels, np.empty(values.size + 1, np.int32)
    )
    return labels, count


def describe(labels: np.ndarray, count: int, origin: tuple[int, int], width: int) -> np.ndarray:
    """A row for each label: its first pixel's number in an image `width` wide, its box and area."""
    table = np.zeros((count, SUMS), np.int64)
    _describe(labels, origin[0], origin[1], width, table)
    return table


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
def _label(values: np.ndarray, labels: np.ndarray, parents: np.ndarray) -> int:
    made = parents[0] = 0
    for y in range(values.shape[0]):
        for x in range(values.shape[1]):
            value = values[y, x]
            if value == 0:
                continue
            left = labels[y, x - 1] if x and values[y, x - 1] == value else 0
            up = labels[y - 1, x] if y and values[y - 1, x] == value else 0
            if left and up and left != up:
                a, b = _root(parents, left), _root(parents, up)
                parents[max(a, b)] = min(a, b)
            elif not left and not up:
                left = made = made + 1
                parents[made] = made
            labels[y, x] = left if left else up
    count = 0
    for label in range(1, made + 1):  # a parent is never later than its child
        if parents[label] == label:
            count += 1
            parents[label] = count
        else:
            parents[label] = parents[parents[label]]
    flat = labels.reshape(-1)
    for i in range(flat.size):
        flat[i] = parents[flat[i]]
    return count


@kernel
def _describe(labels: np.ndarray, top: int, left: int, width: int, table: np.ndarray) -> None:
    for y in range(labels.shape[0]):
        for x in range(labels.shape[1]):
            n = labels[y, x] - 1
            if n < 0:
                continue
            if table[n, AREA] == 0:
                table[n, FIRST] = (top + y) * width + left + x
                table[n, TOP], table[n, LEFT] = top + y, left + x
            table[n, LEFT] = min(table[n, LEFT], left + x)
            table[n, RIGHT] = max(table[n, RIGHT], left + x + 1)
            table[n, BOTTOM] = top + y + 1
            table[n, AREA] += 1


@kernel
def _add(labels: np.ndarray, values: np.ndarray, sums: np.ndarray, column: int) -> None:
    for i in range(labels.size):
        sums[labels[i], column] += values[i]
