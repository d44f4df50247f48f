"""Number the nuclei 1..N in raster order of first pixel, and write the image of their ids."""

from dataclasses import dataclass

import numpy as np

from tilegraph.engine import Engine, Out, Shelf, Tile
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Constant
from tilegraph.region import Triple
from tilegraph.solvers.objects.components import AREA, FIRST, Objects
from tilegraph.steps.histology.found_nuclei import Nuclei
from tilegraph.steps.objects.components import Resolver, find_components
from tilegraph.steps.scoring.id_runs import IdRuns, Runs
from tilegraph.steps.scoring.pieces import Pieces


@dataclass(frozen=True)
class Numbered:
    ids: Raster  # as written to the output
    runs: IdRuns  # the same, for later passes
    shapes: Shelf  # by tile: the ids, shapes and pieces of the nuclei that start in it


def number_nuclei(
    engine: Engine, nuclei: Nuclei, pieces: Pieces, shape: Triple, out: Out
) -> Numbered:
    marks = nuclei.marks or Constant(shape, 0, np.uint16)
    found = find_components(engine, "nuclei", marks, _moments, _Counts(nuclei.least_area))
    runs = IdRuns(engine.shelf("runs"), engine.grid(shape), (0, 0, 0))
    shapes = engine.shelf("shapes")
    painter = _IdPainter(found.resolver, pieces, runs, shapes)
    (ids,), filled = engine.map_many(
        "ids", painter, [marks], [out], where=marks.touches, given=found.given
    )
    runs.set_filled(list(filled))
    return Numbered(ids, runs, shapes)


def _moments(tile: Tile, objects: Objects) -> np.ndarray:
    return objects.moments(tile.write.start[1:])


@dataclass(frozen=True)
class _Counts:
    """Which objects count as nuclei."""

    least_area: float  # in pixels

    def __call__(self, shapes: np.ndarray) -> np.ndarray:
        return shapes[:, AREA] >= self.least_area


@dataclass(frozen=True)
class _IdPainter:
    resolver: Resolver
    pieces: Pieces
    runs: IdRuns
    shapes: Shelf

    def __call__(
        self, tile: Tile, marks: np.ndarray
    ) -> tuple[list[np.ndarray | None], bool | None]:
        """The tile's ids, and True if it holds any."""
        local = self.resolver(tile, marks)
        if not local.ids.any():
            return [None], None
        run_ids = local.ids[local.objects.labels - 1]
        self.runs.put(
            tile, Runs.in_tile(local.objects.runs, run_ids, tile.write).where(run_ids > 0)
        )
        shapes = local.table[local.owned]
        y, x = np.divmod(shapes[:, FIRST], self.runs.shape[2])
        pieces = self.pieces.under(tile.write, y, x)
        self.shapes.put(tile.index, (local.ids[local.owned], shapes, pieces))
        return [local.paint(local.ids)], True
