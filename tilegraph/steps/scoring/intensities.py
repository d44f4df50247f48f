"""Sum each quantity over each nucleus, and sort the rows into a table that ignores the tiling.

The table is cut into strips. A strip holds the nuclei that start in a fixed range of the image's
rows, so their ids follow one another. No task holds more than a row of tiles.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilegraph.engine import Engine, Shelf, Tile
from tilegraph.solvers.objects.components import FIRST, sums_by_label
from tilegraph.solvers.scoring.cells import labelled_pixels
from tilegraph.steps.histology.found_tissue import read_where
from tilegraph.steps.scoring.nucleus_table import Rows
from tilegraph.steps.scoring.numbering import Numbered
from tilegraph.steps.scoring.readout import Quantities, Readout

_STRIP = 512  # rows; on the widest slides a strip then holds about 100,000 nuclei


@dataclass(frozen=True)
class Table:
    """Every nucleus's row, in storage. Tasks may hold it."""

    quantities: Quantities
    shelf: Shelf
    strips: dict[int, int]  # each strip that has a nucleus, in order, with its first id

    def rows(self, strip: int) -> Rows:
        return Rows(*self.shelf.get(strip))


def measure_intensities(
    engine: Engine, numbered: Numbered, readout: Readout, shelf: Shelf
) -> Table:
    """The table, which is put on `shelf`. Each part of the image is decoded once at most."""
    runs = numbered.runs
    by_tile = engine.shelf("sums")
    summer = _Summer(numbered, readout, by_tile)
    notes = dict(engine.gather("sums", summer, runs.shape, where=runs.touches))
    bands = _bands(notes, across=engine.grid(runs.shape).counts[2])
    strips: dict[int, int] = {}
    for first_ids in engine.each("table", _Sorter(by_tile, shelf, runs.shape[2]), bands):
        strips.update(first_ids)
    return Table(readout.quantities, shelf, dict(sorted(strips.items())))


def _strips_of(shapes: np.ndarray, width: int) -> np.ndarray:
    return shapes[:, FIRST] // (width * _STRIP)


@dataclass(frozen=True)
class _Summer:
    """Sums over one tile's pixels, and shelves the rows of the nuclei that start in it.

    Sums that belong to another tile's nuclei are strays. They are few, and go to the driver.
    """

    numbered: Numbered
    readout: Readout
    shelf: Shelf

    def __call__(self, tile: Tile) -> dict[str, Any]:
        ids, sums = self._sums(tile)
        own_ids, shapes, pieces = self.numbered.shapes.get(tile.index)
        own = np.isin(ids, own_ids)
        self.shelf.put(tile.index, Rows(ids[own], shapes, pieces, sums[own]).arrays())
        return {
            "strips": np.unique(_strips_of(shapes, self.numbered.runs.shape[2])).tolist(),
            "id_range": own_ids[[0, -1]].tolist() if len(own_ids) else [],
            "stray_ids": ids[~own],
            "stray_sums": sums[~own],
        }

    def _sums(self, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        """The ids that meet the tile, in order, and their sums within it."""
        runs = self.numbered.runs.runs_in(tile.write)
        ids, positions = np.unique(runs.ids, return_inverse=True)
        labels = runs.paint(positions.astype(np.int32) + 1, tile.write)
        block = read_where(self.readout.image, tile.write, labels.max(0))
        labels, pixels = labelled_pixels(labels, block)
        counts = np.bincount(labels, minlength=len(ids) + 1)[1:]
        totals = sums_by_label(labels, len(ids), self.readout.convert(pixels))
        return ids.astype(np.int64), np.column_stack([counts, totals])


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

    def __call__(self, band: _Band) -> dict[int, int]:
        """Shelve the band's strips; returns the first id of each."""
        rows = Rows.joined([Rows(*self.by_tile.get(index)) for index in band.tiles])
        here = np.isin(band.stray_ids, rows.ids)
        positions = np.searchsorted(rows.ids, band.stray_ids[here])
        np.add.at(rows.sums, positions, band.stray_sums[here])
        strips = _strips_of(rows.shapes, self.width)
        first_ids = {}
        for strip in band.strips:
            part = rows.where(strips == strip)
            self.by_strip.put(strip, part.arrays())
            first_ids[strip] = int(part.ids[0])
        return first_ids
