"""Connected components across tiles, numbered 1..N in raster order of first pixel for any tiling.

In a first pass each tile labels and measures itself, and the objects that meet at the tiles' sides
are joined. In any later pass a tile labels itself again, and is given its own ids.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tilegraph.engine import Engine, Grid, Out, Shelf, Stored, Tile
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region
from tilegraph.solvers.objects.components import FIRST, SUMS, Objects
from tilegraph.steps.objects.bands import Numberer, Report
from tilegraph.steps.objects.numbering import Keep, assign_ids, part_names, take_census
from tilegraph.steps.objects.rims import Touching, find_rim

Measure = Callable[[Tile, Objects], np.ndarray]
"""From a tile's objects, integer sums (object, column) that add up across tiles."""


@dataclass(frozen=True)
class Local:
    """The objects that meet one tile."""

    objects: Objects
    ids: np.ndarray  # 0 for an object that was not kept
    table: np.ndarray  # of whole objects
    owned: np.ndarray  # kept, and with its first pixel in this tile

    def paint(self, values: np.ndarray) -> np.ndarray:
        """A (depth, y, x) block with each object's value, and zero elsewhere."""
        painted = self.objects.paint(values)
        return painted.reshape(-1, *painted.shape[-2:])


@dataclass(frozen=True)
class Resolver:
    """What tasks hold, to find a tile's objects and to tell their ids."""

    grid: Grid
    shelf: Shelf  # each tile's table, if it has a caller's sums
    has_sums: bool  # without them, a table is quicker to make again than to store
    touching: Touching
    keep: Keep | None
    numberer: Numberer

    def __call__(self, tile: Tile, values: np.ndarray) -> Local:
        """`tile.given` must come from `Components.given`."""
        objects = self._label(tile.crop(values)[0])
        if not objects.count:
            no_rows = np.zeros((0, SUMS), np.int64)
            return Local(objects, np.zeros(0, np.uint32), no_rows, np.zeros(0, bool))
        table = self.shelf.get(tile.index) if self.has_sums else self._table(tile, objects)
        return Local(objects, *self.assign(tile, table))

    def assign(self, tile: Tile, table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `assign_ids`, from the table of the tile's own parts."""
        return assign_ids(self.grid, table, self.numberer.share(tile.index, tile.given), self.keep)

    def survey(self, measure: Measure | None, tile: Tile, block: np.ndarray) -> Any:
        """Hand in the tile's census and its rim; None if it is empty."""
        objects = self._label(block[0])
        if not objects.count:
            return None
        table = self._table(tile, objects)
        if measure:
            table = np.hstack([table, measure(tile, objects)])
            self.shelf.put(tile.index, table)
        rim, labels = find_rim(tile, objects, block[0], self.touching.deep)
        names = part_names(tile.index, labels)
        census = take_census(self.grid, table, labels - 1, names, self.keep)
        return self.numberer.hand_in(tile.index, Report(census, rim))

    def _table(self, tile: Tile, objects: Objects) -> np.ndarray:
        return objects.table(tile.write.start, self.grid.shape)

    def _label(self, values: np.ndarray) -> Objects:
        plane_or_volume = values[0] if self.grid.shape[0] == 1 else values
        return Objects.of(plane_or_volume, self.touching.connectivity, deep=self.touching.deep)


@dataclass(frozen=True)
class Components:
    """Stays on the driver."""

    count: int
    resolver: Resolver
    given: Callable[[int], Any]
    values: Raster

    def number(self, engine: Engine, name: str) -> tuple[Stored, np.ndarray]:
        """The image of ids, and the table in their order: for objects few enough to list."""
        layers = [(lambda local: local.ids, Out(np.uint32))]
        (ids,), table = self.paint_and_list(engine, name, layers)
        return ids, table

    def paint_and_list(
        self, engine: Engine, name: str, layers: Sequence[tuple[Callable[[Local], np.ndarray], Out]]
    ) -> tuple[list[Stored], np.ndarray]:
        """An image for each of `layers`, as from `paint`, and the table as from `number`."""
        resolver = self.resolver

        def solve(tile: Tile, block: np.ndarray) -> tuple[list[np.ndarray], np.ndarray | None]:
            local = resolver(tile, block)
            blocks = [local.paint(value(local)) for value, _ in layers]
            return blocks, local.table[local.owned] if local.owned.any() else None

        images, tables = engine.map_many(
            name,
            solve,
            [self.values],
            [out for _, out in layers],
            where=self.values.touches,
            given=self.given,
        )
        table = np.concatenate(list(tables.values()) or [np.zeros((0, SUMS), np.int64)])
        return images, table[np.argsort(table[:, FIRST])]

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


def summing(image: Callable[[Region], np.ndarray]) -> Measure:
    """The sum over each object of the integers that `image` gives for a tile's region."""

    def measure(tile: Tile, objects: Objects) -> np.ndarray:
        return objects.sums([objects.pixels(image(tile.write).reshape(objects.shape))])

    return measure


def find_components(
    engine: Engine,
    name: str,
    values: Raster,
    measure: Measure | None = None,
    keep: Keep | None = None,
    *,
    connectivity: int = 1,
    deep: bool = False,
) -> Components:
    """The sets of touching pixels of one non-zero value, in a raster of integers.

    `connectivity` is 1 for pixels that share a side, 2 or 3 to add edges and corners. With `deep`
    the planes are slices, and objects go on from one to the next, but never into another time
    point. `measure` adds columns to the table, and `keep` chooses among whole objects by it.
    """
    grid = engine.grid(values.shape)
    touching = Touching(connectivity, deep)
    numberer = Numberer.of(engine, name, grid, keep, touching)
    resolver = Resolver(grid, engine.shelf(name), measure is not None, touching, keep, numberer)
    survey = partial(resolver.survey, measure)
    ids = numberer.number(engine, name, engine.gather(name, survey, [values], where=values.touches))
    return Components(ids.count, resolver, ids.given, values)
