"""Number the nuclei 1..N in raster order of first pixel."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tilegraph.engine import Engine, Shelf, Tile
from tilegraph.io.image import Meta
from tilegraph.io.image.views import Constant
from tilegraph.region import Triple
from tilegraph.solvers.objects.components import AREA, FIRST, Objects, sums_by_label
from tilegraph.solvers.objects.runs import lengths_of
from tilegraph.steps.histology.found_nuclei import Nuclei
from tilegraph.steps.histology.pieces import Pieces
from tilegraph.steps.objects.components import Resolver, find_components
from tilegraph.steps.scoring.id_runs import OUTSIDE, IdRuns, Runs
from tilegraph.steps.scoring.nucleus_table import centres
from tilegraph.steps.scoring.regions import Regions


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
    meta: Meta,
    halo: Triple,
) -> Numbered:
    """`halo` is that with which the ids will be read. The marks are read once."""
    marks = nuclei.marks or Constant(meta.shape, 0, np.uint16)
    counts = _Counts(nuclei.least_area, regions)
    marked = engine.shelf("marked-runs")
    survey = partial(_survey, marked)
    found = find_components(engine, "nuclei", marks, survey, counts, deep=meta.slices > 1)
    ids = IdRuns(engine.shelf("runs"), engine.grid(meta.shape), halo)
    numbered = Numbered(ids, engine.shelf("shapes"))
    shelver = _Shelver(found.resolver, marked, counts, pieces, numbered)
    checksums = engine.gather("ids", shelver, meta.shape, where=marks.touches, given=found.given)
    ids.finish(dict(checksums))
    return numbered


def _survey(marked: Shelf, tile: Tile, objects: Objects) -> np.ndarray:
    """Shelve the objects' runs; returns their sums, as `Rows.shapes` has them from Y on."""
    runs = Runs.in_tile(objects.runs, objects.labels, tile.write)
    marked.put(tile.index, runs.arrays())
    planes = runs.places[0].astype(np.int64) * lengths_of(objects.runs)
    flattened = replace(objects, runs=runs.places[1:].T)
    sum_z = sums_by_label(objects.labels, objects.count, [planes])
    return np.hstack([flattened.moments((0, 0)), sum_z])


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
    marked: Shelf  # each tile's runs, with the tile's own labels from 1
    counts: _Counts
    pieces: Pieces
    numbered: Numbered

    def __call__(self, tile: Tile) -> int | None:
        """Shelve the tile's runs and shapes; returns what `IdRuns.put` does."""
        if tile.given is None:  # it has no objects
            return None
        parts = self.resolver.shelf.get(tile.index)
        ids, table, owned = self.resolver.assign(tile, parts)
        _, y, x = np.unravel_index(table[owned, FIRST], self.numbered.ids.shape)
        pieces = self.pieces.under(tile.write, y, x)
        self.numbered.shapes.put(tile.index, (ids[owned], table[owned], pieces))
        marked = Runs(*self.marked.get(tile.index))
        objects = marked.ids - 1
        runs = Runs(marked.places, np.where(ids > 0, ids, OUTSIDE)[objects])
        return self.numbered.ids.put(tile, runs.where(self.counts.is_nucleus(table)[objects]))
