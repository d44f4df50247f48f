"""The hotspot: the field of a given number of nuclei in which the largest share is positive."""

from typing import NamedTuple

import numpy as np

from tilegraph.jit import inline, kernel


class Field(NamedTuple):
    """A box of a lattice's squares, each end excluded, and what it holds."""

    top: int
    left: int
    bottom: int
    right: int
    nuclei: int
    positive: int


def find_hotspot(nuclei: np.ndarray, positive: np.ndarray, least: int) -> Field | None:
    """From the counts in each square of a lattice; None if there are fewer than `least` nuclei.

    Each square that holds a nucleus is the centre of one field: the smallest square box with
    `least` nuclei, cut off at the lattice's edges. Of fields with the same positive fraction the
    smallest wins, and then the first in raster order.

    >>> find_hotspot(np.array([[5, 5, 5, 5]]), np.array([[1, 0, 4, 3]]), 10)
    Field(top=0, left=2, bottom=1, right=4, nuclei=10, positive=7)
    """
    if nuclei.sum() < least:
        return None
    return Field(*_search(nuclei > 0, _summed_areas(nuclei), _summed_areas(positive), least))


def _summed_areas(counts: np.ndarray) -> np.ndarray:
    """Entry (y, x) is the sum of everything above y and to the left of x."""
    table = np.zeros((counts.shape[0] + 1, counts.shape[1] + 1), np.int32)
    np.cumsum(counts, 0, out=table[1:, 1:])
    return np.cumsum(table, 1, out=table)


@inline
def _box(table: np.ndarray, y: int, x: int, side: int) -> tuple[int, int, int, int]:
    before = (side - 1) // 2
    bottom = min(y - before + side, table.shape[0] - 1)
    right = min(x - before + side, table.shape[1] - 1)
    return max(y - before, 0), max(x - before, 0), bottom, right


@inline
def _count(table: np.ndarray, y: int, x: int, side: int) -> int:
    top, left, bottom, right = _box(table, y, x, side)
    return table[bottom, right] - table[top, right] - table[bottom, left] + table[top, left]


@kernel
def _search(
    centres: np.ndarray, nuclei: np.ndarray, positive: np.ndarray, least: int
) -> tuple[int, int, int, int, int, int]:
    side = 1  # each field starts from its neighbour's size, which is nearly right
    best_fraction = -1.0
    best = 0, 0, 0
    for y in range(centres.shape[0]):
        for x in range(centres.shape[1]):
            if not centres[y, x]:
                continue
            while _count(nuclei, y, x, side) < least:
                side += 1
            while side > 1 and _count(nuclei, y, x, side - 1) >= least:
                side -= 1
            fraction = _count(positive, y, x, side) / _count(nuclei, y, x, side)
            if fraction > best_fraction or (fraction == best_fraction and side < best[2]):
                best_fraction = fraction
                best = y, x, side
    y, x, side = best
    top, left, bottom, right = _box(nuclei, y, x, side)
    return top, left, bottom, right, _count(nuclei, y, x, side), _count(positive, y, x, side)
