"""Polygons for the objects of a raster of any size, the same for any tiling."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from tilegraph.engine import Engine, Shelf, Tile
from tilegraph.io.documents.annotations import features, write_features
from tilegraph.io.image import LabelClass
from tilegraph.io.image.place import Place
from tilegraph.io.image.raster import Raster
from tilegraph.region import Triple
from tilegraph.solvers.objects.components import AREA, SUMS
from tilegraph.solvers.objects.outlines import find_corners, polygons
from tilegraph.steps.objects.components import find_components, summing

_CORNERS_IN_A_TASK = 20_000  # about a twentieth of a second
_TOLERANCE = 0.75  # pixels; just over the height of a staircase's steps


def write_outlines(
    engine: Engine, path: Path, labels: Raster, classes: Sequence[LabelClass], place: Place
) -> None:
    """Each connected area of one label n as a QuPath annotation of the nth class."""
    areas = find_components(engine, "areas", labels, summing(labels.read))
    ids, rows = areas.number(engine, "area-ids")
    named = [classes[n - 1] for n in rows[:, SUMS] // rows[:, AREA]] if len(rows) else []
    outlines = trace(engine, "trace", ids, 1, labels.shape).smooth
    write_features(path, features(place.outward(outlines), "annotation", named, [{}] * len(named)))


class Traced(NamedTuple):
    """Full-resolution polygons, one for each id, in order of id."""

    exact: np.ndarray  # along the very edges of the pixels
    smooth: np.ndarray  # without the staircases, to within one pixel of the level


def trace(
    engine: Engine, name: str, ids: Raster, factor: int, shape: Triple, *, smoothing: bool = True
) -> Traced:
    """`ids` is a level `factor` times coarser than `shape`. Each id must be 4-connected.

    Without `smoothing`, both kinds are exact.
    """
    corners = shelve_corners(engine, name, ids, factor, shape)
    build = partial(_build_polygons, corners, smoothing)
    built = list(engine.each(f"{name}-polygons", build, range(len(corners.groups))))
    exact = [polygon for batch, _ in built for polygon in batch]
    smooth = [polygon for _, batch in built for polygon in batch]
    return Traced(*(shapely.from_wkb(np.array(each, object)) for each in (exact, smooth)))


@dataclass(frozen=True)
class Corners:
    """The corners of a raster's objects, in storage. Tasks may hold it, and make the polygons."""

    shelf: Shelf  # by tile
    factor: int
    shape: Triple
    groups: list[tuple[range, list[int]]]  # rising ids, and the tiles that have their corners

    def polygons_of(self, group: int) -> np.ndarray:
        """The exact polygon of each id in a group."""
        ids, tiles = self.groups[group]
        parts = map(self.shelf.get, tiles)
        own = [part[(part[:, 0] >= ids.start) & (part[:, 0] < ids.stop)] for part in parts]
        _, coarse = polygons(np.concatenate(own))
        far_corner = self.shape[2], self.shape[1]
        return shapely.transform(coarse, lambda xy: np.minimum(xy * self.factor, far_corner))

    def polygons(self) -> np.ndarray:
        groups = map(self.polygons_of, range(len(self.groups)))
        return np.concatenate([np.zeros(0, object), *groups])


def shelve_corners(engine: Engine, name: str, ids: Raster, factor: int, shape: Triple) -> Corners:
    """The first pass of `trace`. The driver learns only how many corners each id has, and where."""
    shelf = engine.shelf(name)
    shelve = partial(_shelve, shelf)
    found = dict(engine.gather(name, shelve, [ids], halo=(0, 1, 1), where=ids.touches))
    labels, counts = np.hstack([np.zeros((2, 0), np.int64), *found.values()])
    distinct, which = np.unique(labels, return_inverse=True)
    totals = np.bincount(which, counts).astype(np.int64)
    tasks = (np.cumsum(totals) - totals) // _CORNERS_IN_A_TASK  # an id's corners stay together
    _, firsts, group_of = np.unique(tasks, return_index=True, return_inverse=True)
    bounds = [*distinct[firsts].tolist(), int(labels.max(initial=0)) + 1]
    tiles = np.repeat(list(found), [part.shape[1] for part in found.values()])
    groups: list[tuple[range, list[int]]] = [(range(*pair), []) for pair in pairwise(bounds)]
    for group, tile in sorted(set(zip(group_of[which].tolist(), tiles.tolist(), strict=True))):
        groups[group][1].append(tile)
    return Corners(shelf, factor, shape, groups)


def smoothed(exact: np.ndarray, factor: int) -> np.ndarray:
    """Polygons without the staircases of pixels `factor` wide, wherever they stay valid."""
    simpler = shapely.simplify(exact, _TOLERANCE * factor)
    return np.where(shapely.is_valid(simpler), simpler, exact)


def _shelve(shelf: Shelf, tile: Tile, block: np.ndarray) -> np.ndarray:
    """Returns the ids that have corners in the tile, over how many each has."""
    corners = _corners(tile, block)
    shelf.put(tile.index, corners)
    return np.stack(np.unique(corners[:, 0], return_counts=True))


def _corners(tile: Tile, block: np.ndarray) -> np.ndarray:
    # A tile owns the points at the top left of its pixels, and those on the image's far edges.
    framed = np.pad(block[0, 0], 1)
    cut, origin = [], []
    for axis in (1, 2):
        start, stop = tile.write.start[axis], tile.write.stop[axis]
        first, last = start - tile.read.start[axis], stop == tile.bounds.stop[axis]
        cut.append(slice(first, first + stop - start + 1 + last))
        origin.append(start - 1)
    return find_corners(framed[*cut], (origin[0], origin[1]))


def _build_polygons(
    corners: Corners, smoothing: bool, group: int
) -> tuple[list[bytes], list[bytes]]:
    """The two kinds of `Traced`, as WKB."""
    exact = corners.polygons_of(group)
    smooth = smoothed(exact, corners.factor) if smoothing else exact
    return shapely.to_wkb(exact).tolist(), shapely.to_wkb(smooth).tolist()
