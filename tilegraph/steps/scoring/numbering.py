"""Number the pieces of tissue and the nuclei, each 1..N in raster order of first pixel."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from tilegraph.engine import Engine, Shelf, Tile
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Constant
from tilegraph.region import Region, Triple
from tilegraph.solvers.objects.components import AREA, FIRST, SUMS, Objects
from tilegraph.steps.histology.found_nuclei import Nuclei
from tilegraph.steps.histology.found_tissue import Tissue, full_pixels
from tilegraph.steps.objects.components import Resolver, find_components, summing
from tilegraph.steps.scoring.id_runs import OUTSIDE, IdRuns, Runs
from tilegraph.steps.scoring.nucleus_table import centres
from tilegraph.steps.scoring.regions import Regions


@dataclass(frozen=True)
class Pieces:
    """The connected pieces of a slide's tissue."""

    ids: Raster  # from 1, on the level of the tissue's mask
    factor: int  # full-resolution pixels along the side of one of that level
    areas: list[int]  # in full-resolution pixels, in order of id

    def under(self, region: Region, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The piece at each of these full-resolution pixels, which lie in `region`."""
        coarse = region.coarser(self.factor)
        _, top, left = coarse.start
        return self.ids.read(coarse)[0, 0, y // self.factor - top, x // self.factor - left]


def find_pieces(engine: Engine, tissue: Tissue, shape: Triple) -> Pieces:
    area = summing(partial(full_pixels, level=tissue.level, shape=shape))
    ids, table = find_components(engine, "pieces", tissue.mask, area).number(engine, "piece-ids")
    return Pieces(ids, 2**tissue.level, table[:, SUMS:].sum(1).tolist())


@dataclass(frozen=True)
class Numbered:
    ids: IdRuns
    shapes: (
        Shelf  # for each tile that has runs: ids, shapes and pieces of the nuclei that start in it
    )


def number_nuclei(
    engine: Engine,
    nuclei: Nuclei,
    regions: Regions | None,
    pieces: Pieces,
    shape: Triple,
    halo: Triple,
) -> Numbered:
    """`halo` is that with which the ids will be read."""
    marks = nuclei.marks or Constant(shape, 0, np.uint16)
    counts = _Counts(nuclei.least_area, regions)
    found = find_components(engine, "nuclei", marks, _moments, counts)
    ids = IdRuns(engine.shelf("runs"), engine.grid(shape), halo)
    numbered = Numbered(ids, engine.shelf("shapes"))
    shelver = _Shelver(found.resolver, counts, pieces, numbered)
    ids.finish(dict(engine.gather("ids", shelver, [marks], where=marks.touches, given=found.given)))
    return numbered


def _moments(tile: Tile, objects: Objects) -> np.ndarray:
    return objects.moments(tile.write.start[1:])


@dataclass(frozen=True)
class _Counts:
    """Which whole objects count: those that are no crumbs, and whose centre lies in a region."""

    least_area: float  # in pixels
    regions: Regions | None

    def is_nucleus(self, shapes: np.ndarray) -> np.ndarray:
        return shapes[:, AREA] >= self.least_area

    def __call__(self, shapes: np.ndarray) -> np.ndarray:
        counts = self.is_nucleus(shapes)
        if self.regions and len(shapes):
            counts &= self.regions.hold(*centres(shapes))
        return counts


@dataclass(frozen=True)
class _Shelver:
    resolver: Resolver
    counts: _Counts
    pieces: Pieces
    numbered: Numbered

    def __call__(self, tile: Tile, marks: np.ndarray) -> int | None:
        """Shelve the tile's runs and shapes; returns what `IdRuns.put` does."""
        local = self.resolver(tile, marks)
        is_nucleus = self.counts.is_nucleus(local.table)
        if not is_nucleus.any():
            return None
        shapes = local.table[local.owned]
        y, x = np.divmod(shapes[:, FIRST], self.numbered.ids.shape[2])
        pieces = self.pieces.under(tile.write, y, x)
        self.numbered.shapes.put(tile.index, (local.ids[local.owned], shapes, pieces))
        objects = local.objects.labels - 1
        ids = np.where(local.ids > 0, local.ids, OUTSIDE)
        runs = Runs.in_tile(local.objects.runs, ids[objects], tile.write)
        return self.numbered.ids.put(tile, runs.where(is_nucleus[objects]))
