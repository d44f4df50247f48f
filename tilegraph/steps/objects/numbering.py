"""Number objects 1..N in raster order of first pixel, when each tile knows only its own parts.

Most objects lie inside one tile. The rest, which may go on in another, are on its *rim*. Only
those go to the driver, which joins them. Of the others it learns just how many start in each
*cell*, which is one row of pixels in one tile. Cells in raster order give each cell its first id,
and a tile counts on from there. So nothing ever holds the whole table. With many tiles,
workers do most of the joining too: see `bands`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tilegraph.engine import Grid
from tilegraph.errors import InputError
from tilegraph.region import Triple, triple
from tilegraph.solvers.objects.components import FIRST, STARTS, STOPS, SUMS, merge_rows
from tilegraph.solvers.objects.runs import linked_sets

Keep = Callable[[np.ndarray], np.ndarray]
"""Which rows of a table of whole objects count. The others get the id 0."""

NO_LINKS = np.zeros((2, 0), np.int64)
_MOST_OBJECTS = 2**32 - 1  # ids are uint32


class Census(NamedTuple):
    """What a tile tells the driver."""

    cells: np.ndarray  # those in which any of its objects starts, rising
    inner_counts: np.ndarray  # for each, the kept objects that start there and are not on the rim
    rim: np.ndarray  # the rows of the tile's table that are on the rim
    rim_names: np.ndarray  # parts of one name, or of linked names, are one object
    rim_table: np.ndarray
    inner_before: np.ndarray  # for each, how many of `inner_counts` come before it in its cell


class Share(NamedTuple):
    """What the driver tells a tile."""

    ids_before: np.ndarray  # for each of its cells, the ids given out in all earlier cells
    rim: np.ndarray
    rim_ids: np.ndarray
    rim_table: np.ndarray  # of the whole objects


def part_names(tile_index: int, labels: np.ndarray) -> np.ndarray:
    """Names for a tile's objects that no other tile's have."""
    return labels.astype(np.int64) + (tile_index << 32)


def tiles_named(names: np.ndarray) -> np.ndarray:
    """The index of the tile that gave each name."""
    return names >> 32


def take_census(
    grid: Grid, table: np.ndarray, rim: np.ndarray, names: np.ndarray, keep: Keep | None
) -> tuple[Any, ...]:
    """A `Census` of a tile's table, which is in order of first pixel, as plain data."""
    inner = kept(keep, table)
    inner[rim] = False
    cells, cell_starts, cell_of = _group_by_cell(grid, table)
    inner_before = np.cumsum(inner) - inner
    inner_before -= inner_before[cell_starts][cell_of]
    counts = np.bincount(cell_of[inner], minlength=len(cells))
    return tuple(Census(cells, counts, rim, names, table[rim], inner_before[rim]))


def assign_ids(
    grid: Grid, table: np.ndarray, share: Share, keep: Keep | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From a tile's table and its `Share`: the ids, the table of whole objects, and which it owns.

    A tile owns the kept objects whose first pixel it holds.
    """
    _, _, cell_of = _group_by_cell(grid, table)
    whole = table.copy()
    whole[share.rim] = share.rim_table
    owned = kept(keep, whole) & (whole[:, FIRST] == table[:, FIRST])
    ids = np.zeros(len(table), np.uint32)
    ids[owned] = share.ids_before[cell_of[owned]] + _rank_within(cell_of[owned]) + 1
    ids[share.rim] = share.rim_ids
    return ids, whole, owned


@dataclass(frozen=True)
class Numbering:
    """The ids of some tiles, from which each is sent its share."""

    count: int
    rim_table: np.ndarray  # of the whole objects that were on any rim, kept or not
    _rim_ids: np.ndarray
    _tiles: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]]  # ids before, rim, its objects

    @property
    def largest(self) -> Triple:
        """The greatest extent of any of `rim_table`, along each axis."""
        return triple((self.rim_table[:, STOPS] - self.rim_table[:, STARTS]).max(0, initial=0))

    def given(self, index: int) -> Any:
        """The `Share` of a tile, as plain data; None if it has no objects."""
        if index not in self._tiles:
            return None
        ids_before, rim, objects = self._tiles[index]
        return tuple(Share(ids_before, rim, self._rim_ids[objects], self.rim_table[objects]))


class Ranks(NamedTuple):
    """How many of the objects that count start before each cell, and before each part on a rim."""

    total: int
    before_cell: np.ndarray
    before_part: np.ndarray
    leading: np.ndarray  # the parts that hold the first pixel of an object that counts


class Joined:
    """The censuses of some tiles, with their rims joined by `links`, which are (2, n) names."""

    def __init__(self, grid: Grid, censuses: dict[int, Census], links: list[np.ndarray]) -> None:
        self.grid = grid
        self._censuses = censuses
        self.parts = Census(*map(np.concatenate, zip(*censuses.values(), strict=True)))
        named = np.concatenate([self.parts.rim_names, np.hstack([NO_LINKS, *links]).ravel()])
        self.names, nodes = np.unique(named, return_inverse=True)
        count = len(self.parts.rim_names)
        self.sets = linked_sets(len(self.names), nodes[count:].reshape(2, -1))  # for each name
        self.object_of = np.unique(self.sets[nodes[:count]], return_inverse=True)[1]  # each part
        self.whole = merge_rows(self.parts.rim_table, self.object_of)
        self._order = np.argsort(self.parts.cells, kind="stable")
        self.cells = self.parts.cells[self._order]
        self.cell_of = np.searchsorted(self.cells, _cells(grid, self.parts.rim_table))  # each part

    def first_parts(self, whole: np.ndarray) -> np.ndarray:
        """Which parts hold the first pixel of their object, as `whole` has it."""
        return self.parts.rim_table[:, FIRST] == whole[self.object_of, FIRST]

    def ranks(self, whole: np.ndarray, counted: np.ndarray) -> Ranks:
        """Inner objects count, and those rows of `whole` that are `counted`."""
        first_pixels = self.parts.rim_table[:, FIRST]
        leading = np.flatnonzero(self.first_parts(whole) & counted[self.object_of])
        inner = self.parts.inner_counts[self._order]
        counts = inner + np.bincount(self.cell_of[leading], minlength=len(inner))
        before_part = (np.cumsum(inner) - inner)[self.cell_of] + self.parts.inner_before
        before_part += np.searchsorted(np.sort(first_pixels[leading]), first_pixels)
        return Ranks(int(counts.sum()), np.cumsum(counts) - counts, before_part, leading)

    def numbering(self, whole: np.ndarray, ranks: Ranks, ids: np.ndarray) -> Numbering:
        """`ids` has those of the objects that start elsewhere, and is completed."""
        ids[self.object_of[ranks.leading]] = ranks.before_part[ranks.leading] + 1
        ids_before = np.empty(len(self.cells), np.uint32)
        ids_before[self._order] = ranks.before_cell
        cells = [census.cells for census in self._censuses.values()]
        rims = [census.rim for census in self._censuses.values()]
        tiles = zip(_split(ids_before, cells), rims, _split(self.object_of, rims), strict=True)
        return Numbering(ranks.total, whole, ids, dict(zip(self._censuses, tiles, strict=True)))


def number_objects(
    grid: Grid, censuses: dict[int, Census], links: list[np.ndarray], keep: Keep | None
) -> Numbering:
    """Join the rims by `links`, which are (2, n) names, and give out the ids."""
    if not censuses:
        return Numbering(0, np.zeros((0, SUMS), np.int64), np.zeros(0, np.uint32), {})
    joined = Joined(grid, censuses, links)
    ranks = joined.ranks(joined.whole, kept(keep, joined.whole))
    if ranks.total > _MOST_OBJECTS:
        raise InputError(f"the image has {ranks.total:,} objects, and ids end at {_MOST_OBJECTS:,}")
    return joined.numbering(joined.whole, ranks, np.zeros(len(joined.whole), np.uint32))


def _cells(grid: Grid, table: np.ndarray) -> np.ndarray:
    """The cell of each first pixel. Their numbers rise in raster order."""
    row, x = np.divmod(table[:, FIRST], grid.shape[2])
    return row * grid.counts[2] + x // grid.tile[2]


def _group_by_cell(grid: Grid, table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A tile's cells, the first row of the table in each, and each row's place among the cells."""
    cells = _cells(grid, table)
    is_new = np.diff(cells, prepend=-1) > 0
    return cells[is_new], np.flatnonzero(is_new), np.cumsum(is_new) - 1


def kept(keep: Keep | None, table: np.ndarray) -> np.ndarray:
    return keep(table) if keep else np.ones(len(table), bool)


def _rank_within(ordered: np.ndarray) -> np.ndarray:
    """For sorted keys, how many equal ones come before each."""
    return np.arange(len(ordered)) - np.searchsorted(ordered, ordered)


def _split(values: np.ndarray, like: list[np.ndarray]) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(part) for part in like[:-1]], dtype=np.int64))
