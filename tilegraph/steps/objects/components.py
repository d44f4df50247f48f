"""Connected components across tiles, numbered 1..N in raster order of first pixel for any tiling.

Each tile labels itself and shelves its table. Only the objects on its rim go to the driver, which
joins them in pairs across the borders. A tile is then given its own ids and no others, so nothing
ever holds the whole image or the whole table.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tilegraph.engine import Engine, Grid, Out, Shelf, Stored, Tile
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region
from tilegraph.solvers.objects.components import FIRST, SUMS, TOP, Objects, merge_rows

Measure = Callable[[Tile, Objects], np.ndarray]
"""From a tile's objects, integer sums (object, column) that add up across tiles."""
Keep = Callable[[np.ndarray], np.ndarray]
"""Which rows of a table of whole objects count."""


@dataclass(frozen=True)
class Local:
    """The objects that meet one tile."""

    objects: Objects
    ids: np.ndarray  # 0 for an object that was not kept
    table: np.ndarray  # of whole objects
    owned: np.ndarray  # kept, and with its first pixel in this tile

    def paint(self, values: np.ndarray) -> np.ndarray:
        """A (1, y, x) block with each object's value, and zero elsewhere."""
        return self.objects.paint(values)[None]


@dataclass(frozen=True)
class Resolver:
    """What tasks hold. `tile.given` must come from `Components.given`."""

    shelf: Shelf
    keep: Keep | None

    def __call__(self, tile: Tile, values: np.ndarray) -> Local:
        objects = Objects.of(tile.crop(values)[0, 0])
        if not objects.count:
            return Local(
                objects, np.zeros(0, np.uint32), np.zeros((0, SUMS), int), np.zeros(0, bool)
            )
        offsets, rim, rim_ids, rim_rows = tile.given
        table = self.shelf.get(tile.index)
        own_first = table[:, FIRST].copy()
        table[rim] = rim_rows
        owned = _kept(self.keep, table) & (table[:, FIRST] == own_first)
        rows = table[owned, TOP] - tile.write.start[1]
        ids = np.zeros(objects.count, np.uint32)
        ids[owned] = offsets[rows] + _rank_within(rows) + 1
        ids[rim] = rim_ids
        return Local(objects, ids, table, owned)


@dataclass(frozen=True)
class Components:
    """Stays on the driver."""

    count: int
    resolver: Resolver
    given: Callable[[int], Any]
    values: Raster

    def number(self, engine: Engine, name: str) -> tuple[Stored, np.ndarray]:
        """The image of ids, and the table in their order: for objects few enough to list."""
        resolver = self.resolver

        def solve(tile: Tile, block: np.ndarray) -> tuple[list[np.ndarray], np.ndarray | None]:
            local = resolver(tile, block)
            return [local.paint(local.ids)], local.table[local.owned] if local.owned.any() else None

        (ids,), notes = engine.map_many(
            name,
            solve,
            [self.values],
            [Out(np.uint32)],
            where=self.values.touches,
            given=self.given,
        )
        table = np.concatenate(list(notes.values()) or [np.zeros((0, SUMS), int)])
        return ids, table[np.argsort(table[:, FIRST])]

    def paint(
        self, engine: Engine, name: str, value: Callable[[Local], np.ndarray], out: Out
    ) -> Stored:
        """Store `value(local)`, which has an entry for each object, over that object's pixels."""
        resolver = self.resolver

        def solve(tile: Tile, block: np.ndarray) -> np.ndarray:
            local = resolver(tile, block)
            return local.paint(value(local))

        where = self.values.touches
        return engine.map(name, solve, [self.values], out, where=where, given=self.given)


def summing(plane: Callable[[Region], np.ndarray]) -> Measure:
    """The sum over each object of the integers that `plane` gives for a tile's region."""
    return lambda tile, objects: objects.sums(
        [objects.pixels(plane(tile.write).reshape(objects.shape))]
    )


def find_components(
    engine: Engine,
    name: str,
    values: Raster,
    measure: Measure | None = None,
    keep: Keep | None = None,
) -> Components:
    """The 4-connected sets of one non-zero value in a raster of one plane."""
    shelf, grid = engine.shelf(name), engine.grid(values.shape)

    def survey(tile: Tile, block: np.ndarray) -> dict[str, Any] | None:
        plane, (_, top, left) = block[0, 0], tile.write.start
        objects = Objects.of(plane)
        if not objects.count:
            return None
        table = objects.table((top, left), grid.shape[2])
        if measure:
            table = np.hstack([table, measure(tile, objects)])
        shelf.put(tile.index, table)
        edges = plane[0], plane[-1], plane[:, 0], plane[:, -1]
        sides = [np.stack(pair) for pair in zip(objects.sides(), edges, strict=True)]
        rim = np.setdiff1d(np.concatenate([side[0] for side in sides]), 0).astype(np.int64) - 1
        inner = _kept(keep, table)
        inner[rim] = False
        firsts, rows = table[inner, FIRST], table[rim, TOP]
        earlier = np.searchsorted(firsts, [table[rim, FIRST], rows * grid.shape[2]])
        counts = np.bincount(table[inner, TOP] - top, minlength=len(plane))
        return {
            "sides": sides,
            "rim": rim,
            "rows": table[rim],
            "earlier": earlier[0] - earlier[1],
            "counts": counts,
        }

    joined = _Joiner(grid)
    for index, note in engine.gather(name, survey, [values], where=values.touches):
        if note:
            joined.add(index, **note)
    count, given = joined.number(keep)
    return Components(count, Resolver(shelf, keep), given, values)


class _Joiner:
    """Takes the tiles in raster order, holding the bottom edges of one row of them."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._columns, self._total = grid, grid.counts[2], 0
        self._starts = np.zeros(
            (grid.shape[1], self._columns), np.uint32
        )  # objects, by row and tile
        self._edges: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._rims: dict[int, tuple[int, np.ndarray]] = {}
        self._pairs = [np.zeros((2, 0), np.int64)]
        self._rows: list[np.ndarray] = []
        self._earlier: list[np.ndarray] = []  # inner objects that start before each, on its row

    def add(
        self,
        index: int,
        sides: Sequence[np.ndarray],
        rim: np.ndarray,
        rows: np.ndarray,
        earlier: np.ndarray,
        counts: np.ndarray,
    ) -> None:
        top, bottom, left, right = (
            np.stack([np.searchsorted(rim, labels - 1) + self._total, value])
            for labels, value in sides
        )
        column = index % self._columns
        for here, other, side in (
            (top, index - self._columns, 0),
            (left, index - 1 if column else -1, 1),
        ):
            if other in self._edges:
                there = self._edges[other][side]
                same = (here[1] == there[1]) & (here[1] != 0)
                self._pairs.append(np.unique([here[0, same], there[0, same]], axis=1))
        self._edges[index] = bottom, right
        while (oldest := next(iter(self._edges))) <= index - self._columns:
            del self._edges[oldest]
        self._starts[self._grid.at(index).write.slices[1], column] = counts
        self._rims[index] = self._total, rim
        self._rows.append(rows)
        self._earlier.append(earlier)
        self._total += len(rim)

    def number(self, keep: Keep | None) -> tuple[int, Callable[[int], Any]]:
        if not self._rims:
            return 0, lambda index: None
        grid, rows, pairs = self._grid, np.concatenate(self._rows), np.hstack(self._pairs)
        links = coo_array((np.ones(pairs.shape[1], bool), pairs), shape=(len(rows),) * 2)
        groups = connected_components(links, directed=False)[1]
        whole = merge_rows(rows, groups)
        leading = np.flatnonzero(
            (rows[:, FIRST] == whole[groups, FIRST]) & _kept(keep, whole)[groups]
        )
        leading = leading[np.argsort(rows[leading, FIRST])]
        y, x = np.divmod(rows[leading, FIRST], grid.shape[2])
        cells, starts = y * self._columns + x // grid.tile[2], self._starts.ravel()
        np.add.at(starts, cells, 1)
        offsets = np.cumsum(starts, dtype=np.uint32) - starts
        ids = np.zeros(len(whole), np.uint32)
        earlier = np.concatenate(self._earlier)[leading]
        ids[groups[leading]] = offsets[cells] + earlier + _rank_within(cells) + 1
        table, rims = offsets.reshape(self._starts.shape), self._rims

        def given(index: int) -> Any:
            if index not in rims:
                return None
            first, rim = rims[index]
            mine = groups[first : first + len(rim)]
            column = table[grid.at(index).write.slices[1], index % grid.counts[2]].copy()
            return column, rim, ids[mine], whole[mine]

        return int(starts.sum()), given


def _kept(keep: Keep | None, table: np.ndarray) -> np.ndarray:
    return keep(table) if keep else np.ones(len(table), bool)


def _rank_within(ordered: np.ndarray) -> np.ndarray:
    """For sorted keys, how many equal ones come before each."""
    return np.arange(len(ordered)) - np.searchsorted(ordered, ordered)
