"""An image of ids held as runs along its rows, which are several times quicker to read than tiles.

Three later passes read the ids. Nuclei cover little of a slide, so their runs are small.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tilegraph.engine import Grid, Shelf, Tile
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import halved_shape
from tilegraph.region import Region, Triple
from tilegraph.solvers.objects.runs import paint_runs
from tilegraph.solvers.scoring.placed_runs import checksum_of, cut_runs, from_places, to_places

OUTSIDE = np.uint32(2**32 - 1)
"""Stands for a nucleus outside the regions. It has no id, but no other cell may grow into it."""


@dataclass(frozen=True)
class Runs:
    """Runs of pixels in image coordinates, each with the id of its nucleus."""

    places: np.ndarray  # int32 (4, run): plane, row, first column, and the column after its last
    ids: np.ndarray  # uint32

    @classmethod
    def in_tile(cls, runs: np.ndarray, ids: np.ndarray, region: Region) -> "Runs":
        """From `runs_of` a block over `region`."""
        return cls(to_places(runs, region.start, region.shape[1]), ids.astype(np.uint32))

    @classmethod
    def joined(cls, parts: Sequence["Runs"]) -> "Runs":
        places = np.hstack([part.places for part in parts])
        return cls(places, np.concatenate([part.ids for part in parts]))

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """As plain data, from which `Runs(*arrays)` makes them again."""
        return self.places, self.ids

    def where(self, chosen: np.ndarray) -> "Runs":
        if chosen.all():
            return self
        return Runs(self.places.compress(chosen, 1), self.ids[chosen])

    def cut_to(self, region: Region) -> "Runs":
        return Runs(*cut_runs(self.places, self.ids, region.start, region.stop))

    def checksum(self) -> int:
        """Modulo 2**64, the checksums of any parts of an image add up to that of the whole."""
        return int(checksum_of(self.places, self.ids))

    def within(self, region: Region) -> np.ndarray:
        """The reverse of `in_tile`, for a region that holds the runs."""
        return from_places(self.places, region.start, region.shape[1])

    def paint(
        self, values: np.ndarray, region: Region, onto: np.ndarray | None = None
    ) -> np.ndarray:
        """A (depth, y, x) block over `region`, which holds the runs, with a value for each run."""
        block = np.zeros(region.shape, values.dtype) if onto is None else onto
        paint_runs(
            self.within(region), np.arange(1, len(values) + 1, dtype=np.int32), values, block
        )
        return block


class IdRuns(Raster):
    """One pass calls `put` for each tile, and the driver then hands the results to `finish`.

    The runs within `margin` of a tile's edge are stored apart too, so that reading a halo does not
    unpack the neighbours whole.
    """

    channels = 1
    dtype = np.dtype(np.uint32)

    def __init__(self, shelf: Shelf, grid: Grid, margin: Triple) -> None:
        self.shape = grid.shape
        self._shelf = shelf
        self._grid = grid
        self._margin = margin
        self._filled = np.zeros(len(grid), bool)
        self.checksum = 0  # of the ids, for any tiling

    def put(self, tile: Tile, runs: Runs) -> int | None:
        """Returns the tile's checksum, or None if it has no runs."""
        if not len(runs.ids):
            return None
        core = self._core(tile.write)
        plane, row, first, stop = runs.places
        starts_inside = (plane >= core.start[0]) & (row >= core.start[1]) & (first >= core.start[2])
        stops_inside = (plane < core.stop[0]) & (row < core.stop[1]) & (stop <= core.stop[2])
        edge = runs.where(~(starts_inside & stops_inside))
        self._shelf.put(2 * tile.index, runs.arrays())
        self._shelf.put(2 * tile.index + 1, edge.arrays())
        return runs.where(runs.ids != OUTSIDE).checksum()

    def finish(self, checksums: Mapping[int, int | None]) -> None:
        filled = {index: value for index, value in checksums.items() if value is not None}
        self._filled[list(filled)] = True
        self.checksum = sum(filled.values()) % 2**64

    def runs_in(self, region: Region, *, outside: bool = False) -> Runs:
        """With `outside`, those of the nuclei outside the regions too."""
        parts = [Runs(np.zeros((4, 0), np.int32), np.zeros(0, np.uint32))]
        for index in self._grid.overlapping(region):
            if self._filled[index]:
                edge_only = not (region & self._core(self._grid.at(index).write)).size
                parts.append(Runs(*self._shelf.get(2 * index + edge_only)).cut_to(region))
        runs = Runs.joined(parts)
        return runs if outside else runs.where(runs.ids != OUTSIDE)

    def touches(self, region: Region) -> bool:
        return bool(self._filled.reshape(self._grid.counts)[self._grid.span(region)].any())

    def read(self, region: Region) -> np.ndarray:
        runs = self.runs_in(region)
        return runs.paint(runs.ids, region)[None]

    def _core(self, tile: Region) -> Region:
        depth, rows, columns = self._margin
        return tile.grown((-depth, -rows, -columns))


class HalvedIds(Raster):
    """The next level of the ids' pyramid, the first pixel of each 2 x 2, straight from the runs."""

    channels = 1
    dtype = IdRuns.dtype

    def __init__(self, ids: IdRuns) -> None:
        self.shape = halved_shape(ids.shape)
        self._ids = ids

    def touches(self, region: Region) -> bool:
        return self._ids.touches(self._under(region))

    def read(self, region: Region) -> np.ndarray:
        runs = self._ids.runs_in(self._under(region))
        runs = runs.where(runs.places[1] % 2 == 0)
        plane, row, first, stop = runs.places
        halved = Runs(np.stack([plane, row // 2, (first + 1) // 2, (stop + 1) // 2]), runs.ids)
        return halved.paint(halved.ids, region)[None]

    def _under(self, region: Region) -> Region:
        return region.finer(2) & Region.of(self._ids.shape)
