"""Number the objects of many tiles in two steps, so that the driver does not hear from each tile.

A *band* is a row of tiles. Its tiles are joined by one task, to which the driver then speaks as if
it were one wide tile. The driver sees only the objects that may go on in another band.

    tiles' reports -> join, for each band -> `number_objects` -> share, for each band -> tiles' shares

With few tiles the two more passes would cost more than they save, and the driver joins the tiles.
The ids are the same either way.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tilegraph.engine import Engine, Grid, Shelf
from tilegraph.engine.resume.packing import pack_quickly, unpack
from tilegraph.region import Triple, triple
from tilegraph.steps.objects.numbering import (
    NO_LINKS,
    Census,
    Joined,
    Keep,
    Numbering,
    Share,
    kept,
    number_objects,
    tiles_named,
)
from tilegraph.steps.objects.rims import NAME, NO_RIM, RimLinker, Touching, outer_rim

MANY_TILES = 128  # the driver takes about a millisecond for each, and holds tens of kilobytes


class Report(NamedTuple):
    """What a tile or a band tells of its objects. Its parts touch by `rim`, by `links`, or both."""

    census: tuple[Any, ...]  # a `Census`
    rim: np.ndarray = NO_RIM  # as from `find_rim`
    links: np.ndarray = NO_LINKS
    leaving: np.ndarray = NO_LINKS[0]  # names that another band may use, though no link shows it


@dataclass(frozen=True)
class Ids:
    """Stays on the driver."""

    count: int
    largest: Triple  # the greatest extent of any object that was on a rim, along each axis
    given: Callable[[int], Any]  # for `Numberer.share` in a tile; None if it has no objects


@dataclass(frozen=True)
class Numberer:
    """Tasks may hold it."""

    grid: Grid
    keep: Keep | None
    touching: Touching
    reports: Shelf  # by tile
    shares: Shelf

    @classmethod
    def of(
        cls, engine: Engine, name: str, grid: Grid, keep: Keep | None, touching: Touching
    ) -> "Numberer":
        shelves = engine.shelf(f"{name}-reports"), engine.shelf(f"{name}-shares")
        return cls(grid, keep, touching, *shelves)

    @property
    def bands(self) -> Grid:
        return replace(self.grid, tile=(*self.grid.tile[:2], self.grid.shape[2]))

    def hand_in(self, index: int, report: Report) -> Any:
        """What a tile's task should return, for `number`."""
        if not self._by_band:
            return tuple(report)
        self.reports.put(index, tuple(report))
        return True

    def number(self, engine: Engine, name: str, results: Iterable[tuple[int, Any]]) -> Ids:
        """From each tile's index and what it handed in, in raster order; None if it is empty."""
        results = ((index, result) for index, result in results if result)
        if not self._by_band:
            numbering = self._number(self.grid, results)
            return Ids(numbering.count, numbering.largest, numbering.given)
        filled = np.zeros(len(self.grid), bool)
        filled[[index for index, _ in results]] = True
        across = self.grid.counts[2]
        rows = filled.reshape(-1, across)
        numbers = np.flatnonzero(rows.any(1)).tolist()
        tiles = [(number * across + np.flatnonzero(rows[number])).tolist() for number in numbers]

        joined = engine.each(f"{name}-join", self._join, tiles)
        numbering = self._number(self.bands, zip(numbers, joined, strict=True))
        # Packed, so that they travel small.
        shares = (pack_quickly(numbering.given(number)) for number in numbers)
        items = list(zip(tiles, shares, strict=True))
        extents = [(0, 0, 0), *engine.each(f"{name}-share", self._share, items)]

        def given(index: int) -> Any:
            return True if filled[index] else None

        return Ids(numbering.count, triple(np.max(extents, 0)), given)

    def share(self, index: int, given: Any) -> Share:
        """In a task: a tile's share, from what `Ids.given` had for it."""
        return Share(*(self.shares.get(index) if self._by_band else given))

    @property
    def _by_band(self) -> bool:
        return len(self.grid) > MANY_TILES and 1 < self.grid.counts[2] < len(self.grid)

    def _number(self, grid: Grid, results: Iterable[tuple[int, Any]]) -> Numbering:
        reports = ((index, Report(*result)) for index, result in results)
        return number_objects(grid, *self._link(grid, reports), self.keep)

    def _link(
        self, grid: Grid, reports: Iterable[tuple[int, Report]]
    ) -> tuple[dict[int, Census], list[np.ndarray]]:
        linker = RimLinker(grid, self.touching)
        censuses = {}
        for index, report in reports:
            censuses[index] = Census(*report.census)
            linker.add(index, report.rim)
            linker.links.append(report.links)
        return censuses, linker.links

    def _join(self, tiles: list[int]) -> tuple[Any, ...]:
        """The `Report` of the band of these tiles."""
        reports = self._reports(tiles)
        joined = Joined(self.grid, *self._link(self.grid, reports.items()))
        across = self.grid.counts[2]
        band = self.bands.at(tiles[0] // across)
        deep = self.touching.deep
        rim = np.concatenate([outer_rim(band, report.rim, deep) for report in reports.values()])
        foreign = joined.names[tiles_named(joined.names) // across != band.index]
        shared = [rim[:, NAME], foreign, *(report.leaving for report in reports.values())]
        names = np.intersect1d(np.concatenate(shared), joined.names)
        return tuple(_band_report(joined, rim, names, self.keep))

    def _share(self, item: tuple[list[int], bytes]) -> Triple:
        """Shelve each tile's share of the band's; returns what `Ids.largest` is for the band."""
        tiles, share = item
        joined = Joined(self.grid, *self._link(self.grid, self._reports(tiles).items()))
        numbering = _band_numbering(joined, Share(*unpack(share)), self.keep)
        for index in tiles:
            self.shares.put(index, numbering.given(index))
        return numbering.largest

    def _reports(self, tiles: list[int]) -> dict[int, Report]:
        return {index: Report(*self.reports.get(index)) for index in tiles}


def _band_report(joined: Joined, rim: np.ndarray, names: np.ndarray, keep: Keep | None) -> Report:
    """`names` are those by which other bands may know its objects. The rest are inner ones."""
    one_name = np.empty(len(joined.names) + 1, np.int64)  # for each set of linked names
    one_name[joined.sets] = joined.names
    open_sets = joined.sets[np.searchsorted(joined.names, names)]
    links = np.stack([names, one_name[open_sets]])

    part_sets = joined.sets[np.searchsorted(joined.names, joined.parts.rim_names)]
    open_parts = np.flatnonzero(joined.first_parts(joined.whole) & np.isin(part_sets, open_sets))
    open_objects = joined.object_of[open_parts]
    inner = kept(keep, joined.whole)
    inner[open_objects] = False

    ranks = joined.ranks(joined.whole, inner)
    rows, first_cells, row_of = _rows(joined)
    before_row = ranks.before_cell[first_cells]
    census = Census(
        cells=rows,
        inner_counts=np.diff(before_row, append=ranks.total),
        rim=open_objects,
        rim_names=one_name[part_sets[open_parts]],
        rim_table=joined.whole[open_objects],
        inner_before=(ranks.before_part - before_row[row_of[joined.cell_of]])[open_parts],
    )
    return Report(tuple(census), rim, links[:, links[0] != links[1]])


def _band_numbering(joined: Joined, share: Share, keep: Keep | None) -> Numbering:
    """The ids of a band's tiles, from its share of the image's."""
    whole = joined.whole.copy()
    whole[share.rim] = share.rim_table
    ranks = joined.ranks(whole, kept(keep, whole))
    _, first_cells, row_of = _rows(joined)
    elsewhere = (share.ids_before - ranks.before_cell[first_cells])[row_of]  # before each cell
    ranks = ranks._replace(
        before_cell=ranks.before_cell + elsewhere,
        before_part=ranks.before_part + elsewhere[joined.cell_of],
    )
    ids = np.zeros(len(whole), np.uint32)
    ids[share.rim] = share.rim_ids
    return joined.numbering(whole, ranks, ids)


def _rows(joined: Joined) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The band's own cells, which are whole rows: the first tile's cell in each, and the reverse."""
    return np.unique(joined.cells // joined.grid.counts[2], return_index=True, return_inverse=True)
