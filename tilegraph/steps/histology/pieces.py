"""The connected pieces of a slide's tissue, numbered 1..N in raster order of first pixel."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from tilegraph.engine import Engine, Out, Tile
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import OnePlane
from tilegraph.region import Region, Triple
from tilegraph.solvers.objects.components import AREA, SUMS, Objects, sums_by_label
from tilegraph.solvers.objects.runs import runs_of
from tilegraph.steps.objects.components import Local, find_components


@dataclass(frozen=True)
class Pieces:
    """Those of the first plane hold for every plane."""

    mask: Raster  # uint8, 1 on every piece
    ids: Raster  # from 1, on the same level
    factor: int  # full-resolution pixels along the side of one of that level
    areas: list[int]  # in full-resolution pixels, in order of id

    def under(self, region: Region, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The piece at each of these full-resolution pixels, which lie in `region`."""
        coarse = region.coarser(self.factor)
        _, top, left = coarse.start
        ids = self.ids.read(Region((0, top, left), (1, *coarse.stop[1:])))
        return ids[0, 0, y // self.factor - top, x // self.factor - left]


def find_pieces(
    engine: Engine, name: str, mask: Raster, level: int, shape: Triple, least: float = 0
) -> Pieces:
    """Of a mask on a `level` of an image of `shape`, but for those of under `least` pixels there."""
    plane = mask if mask.shape[0] == 1 else OnePlane(mask, 1)
    measure = partial(_full_areas, level, shape)
    found = find_components(engine, name, plane, measure, partial(_is_large, least))
    layers = [(_is_kept, Out(np.uint8)), (_ids, Out(np.uint32))]
    (kept, ids), table = found.paint_and_list(engine, f"{name}-kept", layers)
    return Pieces(kept, ids, 2**level, table[:, SUMS:].sum(1).tolist())


def full_area(level: int, shape: Triple, tile: Tile, mask: np.ndarray) -> int:
    """The full-resolution pixels under one tile of a mask."""
    if tile.write.start[0]:
        return 0  # every plane has the mask of the first
    return int(_run_areas(level, shape, tile, runs_of(mask[0, 0])).sum())


def _full_areas(level: int, shape: Triple, tile: Tile, objects: Objects) -> np.ndarray:
    areas = _run_areas(level, shape, tile, objects.runs)
    return sums_by_label(objects.labels, objects.count, [areas])


def _run_areas(level: int, shape: Triple, tile: Tile, runs: np.ndarray) -> np.ndarray:
    """The full-resolution pixels that each run stands for: fewer at the image's far edges."""
    side = 2**level
    _, top, left = tile.write.start
    y, first, stop = side * (runs + np.array([top, left, left], np.int64)).T
    return np.minimum(shape[1] - y, side) * (np.minimum(stop, shape[2]) - first)


def _is_large(least: float, table: np.ndarray) -> np.ndarray:
    return table[:, AREA] >= least


def _is_kept(local: Local) -> np.ndarray:
    return local.ids > 0


def _ids(local: Local) -> np.ndarray:
    return local.ids
