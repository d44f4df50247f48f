"""Polygons for the objects of a raster of any size, the same for any tiling."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from tilegraph.engine import Engine, Tile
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
    found = engine.gather(name, _corners, [ids], halo=(0, 1, 1), where=ids.touches)
    corners = np.concatenate([np.zeros((0, 5), int), *(part for _, part in found)])
    build = partial(_build_polygons, factor, (shape[2], shape[1]), smoothing)
    built = list(engine.each(f"{name}-polygons", build, _batches(corners)))
    exact = [polygon for batch, _ in built for polygon in batch]
    smooth = [polygon for _, batch in built for polygon in batch]
    return Traced(*(shapely.from_wkb(np.array(each, object)) for each in (exact, smooth)))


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


def _batches(corners: np.ndarray) -> list[np.ndarray]:
    """The corners in order of id, cut only between two ids."""
    corners = corners.take(np.argsort(corners[:, 0], kind="stable"), 0)
    ids = np.ascontiguousarray(corners[:, 0])
    starts = np.unique(np.searchsorted(ids, ids[::_CORNERS_IN_A_TASK]))
    return np.split(corners, starts)[1:]


def _build_polygons(
    factor: int, far_corner: tuple[int, int], smoothing: bool, corners: np.ndarray
) -> tuple[list[bytes], list[bytes]]:
    """The two kinds of `Traced`, as WKB. A polygon is smoothed only if it stays valid."""
    _, coarse = polygons(corners)
    exact = shapely.transform(coarse, lambda xy: np.minimum(xy * factor, far_corner))
    smooth = exact
    if smoothing:
        simpler = shapely.simplify(exact, _TOLERANCE * factor)
        smooth = np.where(shapely.is_valid(simpler), simpler, exact)
    return shapely.to_wkb(exact).tolist(), shapely.to_wkb(smooth).tolist()
