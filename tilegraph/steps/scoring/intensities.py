"""Sum each quantity over each nucleus and its ring, and sort the sums into the table's strips.

No task holds more than a row of tiles, and the driver holds only the cells that cross a tile's edge.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilegraph.engine import Engine, Shelf, Tile
from tilegraph.io.image import Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import OnePlane
from tilegraph.region import Triple
from tilegraph.solvers.objects.components import FIRST, sums_by_label
from tilegraph.solvers.objects.runs import lengths_of
from tilegraph.solvers.scoring.cells import Spacing, grow_rings, growth_halo
from tilegraph.steps.histology.found_tissue import Tissue
from tilegraph.steps.scoring.id_runs import OUTSIDE, IdRuns, Runs
from tilegraph.steps.scoring.nucleus_table import Rows, Table
from tilegraph.steps.scoring.numbering import Numbered
from tilegraph.steps.scoring.readout import Readout

_STRIP = 512  # rows; on the widest slides a strip then holds about 100,000 nuclei
_NARROW = 16  # ids in a range, for each run, up to which a table is quicker than sorting


@dataclass(frozen=True)
class Growth:
    """How cells grow from their nuclei. Tasks may hold it."""

    reach: float  # in pixels
    spacing: Spacing
    mask: Raster  # the tissue, at full resolution: glass would dilute a ring's stain

    @classmethod
    def of(cls, ring_um: float, tissue: Tissue, meta: Meta) -> "Growth":
        """A ring that is asked for is at least a pixel wide."""
        reach = max(ring_um / tissue.mpp, 1) if ring_um else 0
        between_planes = (
            meta.slice_um / tissue.mpp if meta.slices > 1 and meta.slice_um else math.inf
        )
        mask = tissue.mask_at(0)
        on_every_plane = OnePlane(mask, meta.shape[0]) if meta.shape[0] > 1 else mask
        return cls(reach, (between_planes, 1, 1), on_every_plane)

    @property
    def halo(self) -> Triple:
        return growth_halo(self.reach, self.spacing)

    def cells(self, ids: IdRuns, tile: Tile) -> tuple[Runs, Runs]:
        """The nuclei and the rings within a tile that has `halo`, but for those outside the regions."""
        nuclei = ids.runs_in(tile.read, outside=True)
        allowed = self.mask.read(tile.read)[0]
        grown = grow_rings(nuclei.within(tile.read), nuclei.ids, allowed, self.reach, self.spacing)
        rings = Runs.in_tile(*grown, tile.read)
        return _counted(nuclei, tile), _counted(rings, tile)


def _counted(runs: Runs, tile: Tile) -> Runs:
    return runs.where(runs.ids != OUTSIDE).cut_to(tile.write)


def measure_intensities(
    engine: Engine, numbered: Numbered, readout: Readout, growth: Growth, shelf: Shelf
) -> Table:
    """The table, which is put on `shelf`. Each part of the image is decoded once at most."""
    ids = numbered.ids
    by_tile = engine.shelf("sums")
    summer = _Summer(numbered, readout, growth, by_tile)
    notes = dict(engine.gather("sums", summer, ids.shape, halo=growth.halo, where=ids.touches))
    bands = _bands(notes, across=engine.grid(ids.shape).counts[2])
    sorter = _Sorter(by_tile, shelf, ids.shape[2])
    strips = sorted(strip for band in engine.each("table", sorter, bands) for strip in band)
    first_ids = {strip: first_id for strip, first_id, _ in strips}
    return Table(
        readout.quantities, shelf, first_ids, {strip: digest for strip, _, digest in strips}
    )


def _strips_of(shapes: np.ndarray, width: int) -> np.ndarray:
    return shapes[:, FIRST] // (width * _STRIP)


@dataclass(frozen=True)
class _Summer:
    """Sums over one tile's pixels, and shelves the rows of the nuclei that start in it.

    Sums that belong to another tile's nuclei are strays. They are few, and go to the driver.
    """

    numbered: Numbered
    readout: Readout
    growth: Growth
    shelf: Shelf

    def __call__(self, tile: Tile) -> dict[str, Any]:
        ids, sums = self._sums(tile)
        own = np.zeros(len(ids), bool)
        note: dict[str, Any] = {"strips": []}
        if self.numbered.ids.touches(tile.write):
            own_ids, shapes, pieces = self.numbered.shapes.get(tile.index)
            own = np.isin(ids, own_ids)
            rows = Rows(ids[own], shapes, pieces, sums[own, 0], sums[own, 1])
            self.shelf.put(tile.index, rows.arrays())
            note["strips"] = np.unique(_strips_of(shapes, self.numbered.ids.shape[2])).tolist()
            note["id_range"] = own_ids[:1].tolist() + own_ids[-1:].tolist()
        return note | {"stray_ids": ids[~own], "stray_sums": sums[~own]}

    def _sums(self, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        """The ids of the cells in the tile, and their sums there as (id, nucleus or ring, column)."""
        nuclei, rings = self.growth.cells(self.numbered.ids, tile)
        cells = Runs.joined([nuclei, rings])
        ids, positions = _distinct(cells.ids)
        # From 1: the first nucleus, its ring, the second nucleus...
        compartments = 2 * positions + 1
        compartments[len(nuclei.ids) :] += 1
        runs = cells.within(tile.write)
        by_run = self.readout.sums(tile.write, runs)
        sums = sums_by_label(compartments, 2 * len(ids), [lengths_of(runs), *by_run])
        return ids, sums.reshape(len(ids), 2, sums.shape[1])


def _distinct(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with its inverse. Ids in a narrow range, as is usual, need no sort."""
    least = int(ids.min()) if len(ids) else 0
    offsets = ids.astype(np.int64) - least
    count = offsets.max(initial=-1) + 1
    if count > _NARROW * len(ids):
        return np.unique(least + offsets, return_inverse=True)
    present = np.zeros(count, bool)
    present[offsets] = True
    return least + np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[offsets]


@dataclass(frozen=True)
class _Band:
    """The strips that one task puts together, and what it needs for that."""

    strips: list[int]
    tiles: list[int]
    stray_ids: np.ndarray
    stray_sums: np.ndarray


def _bands(notes: dict[int, dict[str, Any]], across: int) -> list[_Band]:
    """Strips that begin in the same row of tiles go together, so that its tiles are read once."""
    if not notes:
        return []
    tiles_of_strip = defaultdict(list)
    for index, note in notes.items():
        for strip in note["strips"]:
            tiles_of_strip[strip].append(index)
    strips_of_row = defaultdict(list)
    for strip, tiles in sorted(tiles_of_strip.items()):
        strips_of_row[tiles[0] // across].append(strip)
    stray_ids = np.concatenate([note["stray_ids"] for note in notes.values()])
    stray_sums = np.concatenate([note["stray_sums"] for note in notes.values()])
    bands = []
    for strips in strips_of_row.values():
        tiles = sorted({index for strip in strips for index in tiles_of_strip[strip]})
        id_ranges = np.array([notes[index]["id_range"] for index in tiles])
        wanted = (stray_ids >= id_ranges.min()) & (stray_ids <= id_ranges.max())
        bands.append(_Band(strips, tiles, stray_ids[wanted], stray_sums[wanted]))
    return bands


@dataclass(frozen=True)
class _Sorter:
    by_tile: Shelf
    by_strip: Shelf
    width: int  # of the image

    def __call__(self, band: _Band) -> list[tuple[int, int, str]]:
        """Shelve the band's strips; returns the number, first id and digest of each."""
        rows = Rows.joined([Rows(*self.by_tile.get(index)) for index in band.tiles])
        here = np.isin(band.stray_ids, rows.ids)
        positions = np.searchsorted(rows.ids, band.stray_ids[here])
        np.add.at(rows.nucleus, positions, band.stray_sums[here, 0])
        np.add.at(rows.ring, positions, band.stray_sums[here, 1])
        strips = _strips_of(rows.shapes, self.width)
        shelved = []
        for strip in band.strips:
            part = rows.where(strips == strip)
            self.by_strip.put(Table.key(strip), part.arrays())
            shelved.append((strip, int(part.ids[0]), part.digest()))
        return shelved
