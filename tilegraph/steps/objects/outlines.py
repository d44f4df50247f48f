"""Polygons for the objects of a raster of any size, the same for any tiling."""

from collections.abc import Sequence
from pathlib import Path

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


def write_outlines(
    engine: Engine, path: Path, labels: Raster, classes: Sequence[LabelClass], place: Place
) -> None:
    """Each connected area of one label n as a QuPath annotation of the nth class."""
    areas = find_components(engine, "areas", labels, summing(labels.read))
    ids, rows = areas.number(engine, "area-ids")
    named = [classes[n - 1] for n in rows[:, SUMS] // rows[:, AREA]] if len(rows) else []
    _, outlines = trace(engine, "trace", ids, 1, labels.shape)
    write_features(path, features(place.outward(outlines), "annotation", named, [{}] * len(named)))


def trace(
    engine: Engine, name: str, ids: Raster, factor: int, shape: Triple
) -> tuple[np.ndarray, np.ndarray]:
    """The ids of a level `factor` times coarser than `shape`, and their full-resolution polygons.

    Each id must be 4-connected. Staircases are smoothed to within one pixel of the level.
    """
    labels, exact = trace_exactly(engine, name, ids, factor, shape)
    return labels, smoothed(exact, factor)


def smoothed(exact: np.ndarray, factor: int) -> np.ndarray:
    """Polygons without the staircases of pixels `factor` wide, wherever they stay valid."""
    smooth = shapely.simplify(exact, 0.75 * factor)
    return np.where(shapely.is_valid(smooth), smooth, exact)


def trace_exactly(
    engine: Engine, name: str, ids: Raster, factor: int, shape: Triple
) -> tuple[np.ndarray, np.ndarray]:
    """As `trace`, but along the very edges of the pixels."""

    def corners(tile: Tile, block: np.ndarray) -> np.ndarray:
        # A tile owns the points at the top left of its pixels, and those on the image's far edges.
        framed = np.pad(block[0, 0], 1)
        cut, origin = [], []
        for axis in (1, 2):
            start, stop = tile.write.start[axis], tile.write.stop[axis]
            first, last = start - tile.read.start[axis], stop == tile.bounds.stop[axis]
            cut.append(slice(first, first + stop - start + 1 + last))
            origin.append(start - 1)
        return find_corners(framed[*cut], (origin[0], origin[1]))

    found = engine.gather(name, corners, [ids], halo=(0, 1, 1), where=ids.touches)
    labels, exact = polygons(np.concatenate([np.zeros((0, 5), int), *(part for _, part in found)]))
    far_corner = shape[2], shape[1]
    return labels, shapely.transform(exact, lambda xy: np.minimum(xy * factor, far_corner))
