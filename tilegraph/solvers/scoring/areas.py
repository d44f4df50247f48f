"""Polygons cut into small parts, so that points and overlaps are found quickly in any of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely

_MOST_VERTICES = 1000  # in a part; preparing one for a query then takes well under a millisecond
# Points move by this much in x and y, in pixels, so that none lies on a border. One that was on the
# border of two areas then counts in just one: the one to its right, or below it.
_NUDGE = 1e-5, 3.7e-6


def polygons_of(geometry: shapely.Geometry) -> shapely.MultiPolygon:
    """The geometry without its lines and points."""
    parts = shapely.get_parts(geometry)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    return shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))


@dataclass(frozen=True)
class Areas:
    """A list of valid geometries, which may overlap. Threads may share it.

    >>> areas = Areas.of([shapely.box(0, 0, 4, 4), shapely.box(2, 0, 8, 4)])
    >>> areas.holding(np.array([1, 3, 4, 9]), np.array([1, 1, 1, 1])).tolist()
    [[0, 1, 1, 2], [0, 0, 1, 1]]
    """

    count: int
    parts: np.ndarray  # as WKB: a geometry that is prepared for queries cannot be shared
    bounds: np.ndarray  # (part, 4): left, top, right and bottom
    owners: np.ndarray  # each part's position in the list

    @classmethod
    def of(cls, geometries: Sequence[shapely.Geometry] | np.ndarray) -> "Areas":
        split = [_small_parts(geometry) for geometry in geometries]
        parts = np.array([part for parts in split for part in parts], object)
        owners = np.repeat(np.arange(len(split)), [len(parts) for parts in split])
        return cls(len(split), shapely.to_wkb(parts), shapely.bounds(parts), owners)

    def holding(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(2, pair): each point with each geometry that holds it, sorted."""
        if not len(x):
            return np.zeros((2, 0), np.int64)
        starts_before = (self.bounds[:, :2] <= (x.max(), y.max())).all(1)
        ends_after = (self.bounds[:, 2:] >= (x.min(), y.min())).all(1)
        near = np.flatnonzero(starts_before & ends_after)
        tree = shapely.STRtree(shapely.points(x + _NUDGE[0], y + _NUDGE[1]))
        parts, points = tree.query(shapely.from_wkb(self.parts[near]), predicate="intersects")
        pairs = np.unique(points * self.count + self.owners[near[parts]])
        return np.stack(np.divmod(pairs, self.count))

    def overlaps(self, others: "Areas") -> np.ndarray:
        """The area that each geometry shares with `others`, which must not overlap one another."""
        ours = shapely.from_wkb(self.parts)
        theirs = shapely.from_wkb(others.parts)
        our_parts, their_parts = shapely.STRtree(theirs).query(ours, predicate="intersects")
        shared = shapely.area(shapely.intersection(ours[our_parts], theirs[their_parts]))
        return np.bincount(self.owners[our_parts], shared, minlength=self.count)


def _small_parts(geometry: shapely.Geometry) -> list[shapely.Polygon]:
    """Halve each polygon along its longer side until its parts have few vertices."""
    small = []
    waiting = list(polygons_of(geometry).geoms)
    while waiting:
        polygon = waiting.pop()
        left, top, right, bottom = polygon.bounds
        tiny = max(right - left, bottom - top) < 1
        if tiny or shapely.get_num_coordinates(polygon) <= _MOST_VERTICES:
            small.append(polygon)
            continue
        if right - left > bottom - top:
            middle = (left + right) / 2
            halves = (left, top, middle, bottom), (middle, top, right, bottom)
        else:
            middle = (top + bottom) / 2
            halves = (left, top, right, middle), (left, middle, right, bottom)
        for half in halves:
            waiting += polygons_of(polygon.intersection(shapely.box(*half))).geoms
    return small
