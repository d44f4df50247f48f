"""Which objects of neighbouring tiles touch, found from the runs on the tiles' outermost pixels."""

from collections import deque
from typing import NamedTuple

import numpy as np

from tilegraph.engine import Grid, Tile
from tilegraph.region import Region
from tilegraph.solvers.objects.components import Objects
from tilegraph.solvers.objects.runs import join_runs, values_of
from tilegraph.steps.objects.numbering import part_names

# The columns of a rim: a run in the image's coordinates, its value, and its object's name.
_PLANE, _Y, _FIRST, _STOP, _VALUE, NAME = range(6)
NO_RIM = np.zeros((0, NAME + 1), np.int64)


class Touching(NamedTuple):
    """When two pixels touch, as in `Objects.of`."""

    connectivity: int
    deep: bool


def find_rim(
    tile: Tile, objects: Objects, values: np.ndarray, deep: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The runs that touch a side beyond which the image goes on, and their objects' labels."""
    plane, y = np.divmod(objects.runs[:, 0], tile.write.shape[1])
    spans = (plane, plane + 1), (y, y + 1), (objects.runs[:, 1], objects.runs[:, 2])
    outermost = np.zeros(len(y), bool)
    for axis in (0, 1, 2) if deep else (1, 2):
        start, stop = spans[axis]
        if tile.write.start[axis] > tile.bounds.start[axis]:
            outermost |= start == 0
        if tile.write.stop[axis] < tile.bounds.stop[axis]:
            outermost |= stop == tile.write.shape[axis]
    runs = objects.runs[outermost]
    columns = [plane[outermost], y[outermost], runs[:, 1], runs[:, 2]]
    columns += [values_of(runs, values), part_names(tile.index, objects.labels[outermost])]
    rim = np.stack(columns, 1, dtype=np.int64, casting="unsafe")
    front, top, left = tile.write.start
    rim[:, :_VALUE] += front, top, left, left
    return rim, np.unique(objects.labels[outermost])


def outer_rim(band: Tile, rim: np.ndarray, deep: bool) -> np.ndarray:
    """The runs of a tile's rim that are also on that of the full-width `band` that it lies in."""
    outermost = np.zeros(len(rim), bool)
    for axis, column in ((0, _PLANE), (1, _Y))[0 if deep else 1 :]:
        if band.write.start[axis] > band.bounds.start[axis]:
            outermost |= rim[:, column] == band.write.start[axis]
        if band.write.stop[axis] < band.bounds.stop[axis]:
            outermost |= rim[:, column] == band.write.stop[axis] - 1
    return rim[outermost]


class RimLinker:
    """Takes the tiles' rims in raster order, and holds each only until its last neighbour came."""

    def __init__(self, grid: Grid, touching: Touching) -> None:
        self.links: list[np.ndarray] = []  # each (2, n) names of parts that touch
        self._grid = grid
        self._touching = touching
        self._rims: dict[int, np.ndarray] = {}
        self._held: deque[int] = deque()
        _, rows, columns = grid.counts
        self._reach = rows * columns * touching.deep + columns + 1  # in tiles, to a neighbour

    def add(self, index: int, rim: np.ndarray) -> None:
        if not len(rim):
            return
        around = self._grid.at(index, (int(self._touching.deep), 1, 1)).read
        earlier = [other for other in self._grid.overlapping(around) if other in self._rims]
        if earlier:
            near = [_within(self._rims[other], around) for other in earlier]
            self.links.append(self._link(np.concatenate([rim, *near]), around))
        self._rims[index] = rim
        self._held.append(index)
        while self._held[0] < index - self._reach:
            del self._rims[self._held.popleft()]

    def _link(self, rim: np.ndarray, around: Region) -> np.ndarray:
        front, top, left = around.start
        _, height, width = around.shape
        rows = (rim[:, _PLANE] - front) * height + rim[:, _Y] - top
        order = np.argsort(rows * (width + 1) + np.maximum(rim[:, _FIRST] - left, 0), kind="stable")
        rim = rim[order]
        runs = np.stack([rows[order], rim[:, _FIRST], rim[:, _STOP]], 1).astype(np.int32)
        connectivity, deep = self._touching
        sets, count = join_runs(
            runs, rim[:, _VALUE], height, connectivity, deep=deep, abutting=True
        )
        names = rim[:, NAME]
        one_name = np.empty(count + 1, np.int64)
        one_name[sets] = names
        pairs = np.stack([names, one_name[sets]])
        return _distinct(pairs[:, pairs[0] != pairs[1]])


def _within(rim: np.ndarray, region: Region) -> np.ndarray:
    (front, top, left), (back, bottom, right) = region.start, region.stop
    inside = (rim[:, _PLANE] >= front) & (rim[:, _PLANE] < back)
    inside &= (rim[:, _Y] >= top) & (rim[:, _Y] < bottom)
    inside &= (rim[:, _STOP] > left) & (rim[:, _FIRST] < right)
    return rim[inside]


def _distinct(pairs: np.ndarray) -> np.ndarray:
    pairs = pairs[:, np.lexsort(pairs)]
    return pairs[:, np.diff(pairs, prepend=-1).any(0)]
