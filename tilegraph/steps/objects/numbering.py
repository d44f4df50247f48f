"""Number objects 1..N in raster order of first pixel, when each tile knows only its own parts.

Most objects lie inside one tile. The rest, which may go on in another, are on its *rim*. Only
those go to the driver, which joins them. Of the others it learns just how many start in each
*cell*, which is one row of pixels in one tile. Cells in raster order give each cell its first id,
and a tile counts on from there. So nothing ever holds the whole table.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tilegraph.engine import Grid
from tilegraph.errors import InputError
from tilegraph.solvers.objects.components import FIRST, merge_rows
from tilegraph.solvers.objects.runs import linked_sets

Keep = Callable[[np.ndarray], np.ndarray]
"""Which rows of a table of whole objects count. The others get the id 0."""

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


def take_census(
    grid: Grid, table: np.ndarray, rim: np.ndarray, names: np.ndarray, keep: Keep | None
) -> tuple[Any, ...]:
    """A `Census` of a tile's table, which is in order of first pixel, as plain data."""
    inner = _kept(keep, table)
    inner[rim] = False
    cells, cell_starts, cell_of = _group_by_cell(grid, table)
    inner_before = np.cumsum(inner) - inner
    inner_before -= inner_before[cell_starts][cell_of]
    counts = np.bincount(cell_of[inner], minlength=len(cells))
    return tuple(Census(cells, counts, rim, names, table[rim], inner_before[rim]))


def assign_ids(
    grid: Grid, table: np.ndarray, given: Any, keep: Keep | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From a tile's table and its `Share`: the ids, the table of whole objects, and which it owns.

    A tile owns the kept objects whose first pixel it holds.
    """
    share = Share(*given)
    _, _, cell_of = _group_by_cell(grid, table)
    whole = table.copy()
    whole[share.rim] = share.rim_table
    owned = _kept(keep, whole) & (whole[:, FIRST] == table[:, FIRST])
    ids = np.zeros(len(table), np.uint32)
    ids[owned] = share.ids_before[cell_of[owned]] + _rank_within(cell_of[owned]) + 1
    ids[share.rim] = share.rim_ids
    return ids, whole, owned


@dataclass(frozen=True)
class Numbering:
    """The ids of a whole image. It stays on the driver, which sends each tile its share."""

    count: int
    rim_table: np.ndarray  # of the whole objects that were on any rim, kept or not
    _rim_ids: np.ndarray
    _tiles: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]]  # ids before, rim, its objects

    def given(self, index: int) -> Any:
        """The `Share` of a tile, as plain data; None if it has no objects."""
        if index not in self._tiles:
            return None
        ids_before, rim, objects = self._tiles[index]
        return tuple(Share(ids_before, rim, self._rim_ids[objects], self.rim_table[objects]))


def number_objects(
    grid: Grid, censuses: dict[int, Census], links: list[np.ndarray], keep: Keep | None
) -> Numbering:
    """Join the rims by `links`, which are (2, n) names, and give out the ids."""
    if not censuses:
        return Numbering(0, np.zeros((0, 0), np.int64), np.zeros(0, np.uint32), {})
    everywhere = Census(*map(np.concatenate, zip(*censuses.values(), strict=True)))
    parts = everywhere.rim_table
    object_of = _join_names(everywhere.rim_names, links)
    whole = merge_rows(parts, object_of)

    # The part that holds an object's first pixel stands for it.
    is_first = parts[:, FIRST] == whole[object_of, FIRST]
    leading = np.flatnonzero(is_first & _kept(keep, whole)[object_of])
    leading = leading[np.argsort(parts[leading, FIRST])]

    order = np.argsort(everywhere.cells)
    leading_cells = order[np.searchsorted(everywhere.cells[order], _cells(grid, parts[leading]))]
    counts = everywhere.inner_counts + np.bincount(leading_cells, minlength=len(order))
    count = int(counts.sum())
    if count > _MOST_OBJECTS:
        raise InputError(f"the image has {count:,} objects, and ids end at {_MOST_OBJECTS:,}")
    ids_before = np.empty(len(order), np.uint32)
    ids_before[order] = np.cumsum(counts[order]) - counts[order]

    rim_ids = np.zeros(len(whole), np.uint32)
    earlier = everywhere.inner_before[leading] + _rank_within(_cells(grid, parts[leading]))
    rim_ids[object_of[leading]] = ids_before[leading_cells] + earlier + 1

    tiles = zip(
        _split(ids_before, [census.cells for census in censuses.values()]),
        [census.rim for census in censuses.values()],
        _split(object_of, [census.rim for census in censuses.values()]),
        strict=True,
    )
    return Numbering(count, whole, rim_ids, dict(zip(censuses, tiles, strict=True)))


def _join_names(names: np.ndarray, links: list[np.ndarray]) -> np.ndarray:
    """For each name, the number of its set of linked names, from 0."""
    pairs = np.hstack([np.zeros((2, 0), np.int64), *links])
    distinct, nodes = np.unique(np.concatenate([names, pairs.ravel()]), return_inverse=True)
    edges = nodes[len(names) :].reshape(2, -1)
    sets = linked_sets(len(distinct), edges)
    return np.unique(sets[nodes[: len(names)]], return_inverse=True)[1]


def _cells(grid: Grid, table: np.ndarray) -> np.ndarray:
    """The cell of each first pixel. Their numbers rise in raster order."""
    row, x = np.divmod(table[:, FIRST], grid.shape[2])
    return row * grid.counts[2] + x // grid.tile[2]


def _group_by_cell(grid: Grid, table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A tile's cells, the first row of the table in each, and each row's place among the cells."""
    cells = _cells(grid, table)
    is_new = np.diff(cells, prepend=-1) > 0
    return cells[is_new], np.flatnonzero(is_new), np.cumsum(is_new) - 1


def _kept(keep: Keep | None, table: np.ndarray) -> np.ndarray:
    return keep(table) if keep else np.ones(len(table), bool)


def _rank_within(ordered: np.ndarray) -> np.ndarray:
    """For sorted keys, how many equal ones come before each."""
    return np.arange(len(ordered)) - np.searchsorted(ordered, ordered)


def _split(values: np.ndarray, like: list[np.ndarray]) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(part) for part in like[:-1]], dtype=np.int64))
