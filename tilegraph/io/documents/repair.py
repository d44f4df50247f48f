"""Drawn outlines as valid geometries, in bounded time, whichever format they were read from.

A hand that draws an outline crosses its own line now and then. Mending that takes time for each
crossing, and a tangle of n vertices has about n * n / 8 of them, so they are counted first.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import shapely

from tilegraph.errors import InputError

MAX_COORDINATE = 1e9  # pixels from the origin; far past any image, and far short of overflow
MAX_CROSSINGS = 50_000  # in a file, and one more for every ten vertices; seconds to mend
MAX_CLOSE_PAIRS = 30_000_000  # of segments whose boxes meet, and ten more for each vertex

_FEW_CROSSINGS = 100  # up to here `make_valid` is quick
_FEW_VERTICES = 2000  # up to here even a test of every pair of segments is quick
_PAIRS_AT_ONCE = 4_000_000  # bounds the memory of one query
_SEGMENTS_AT_ONCE = 64  # so that counting stops soon after the limit


def repaired(name: str, geometries: Sequence[shapely.Geometry]) -> list[shapely.Geometry]:
    """Valid geometries for those of the file `name`, or an error that names the one at fault.

    Where an outline crosses itself, the inside is what it goes round an odd number of times.

    >>> bow_tie = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    >>> repaired("marks.geojson", [bow_tie])[0].area
    2.0
    """
    vertices = int(shapely.get_num_coordinates(geometries).sum())
    crossings_left = MAX_CROSSINGS + vertices // 10
    pairs_left = MAX_CLOSE_PAIRS + 10 * vertices
    valid = []
    for number, geometry in enumerate(geometries, 1):
        which = f"{name}: annotation {number}"
        points = shapely.get_coordinates(geometry)
        if not (abs(points) <= MAX_COORDINATE).all():
            raise InputError(f"{which} has a coordinate that is not a number within ±1e9")
        if len(points) > _FEW_VERTICES:
            pairs_left -= _count_pairs(_segments(geometry), None, pairs_left)
        if pairs_left < 0:
            raise InputError(
                f"{which} is too tangled: it is self-crossing, or doubles back on itself, past "
                f"the limit of {MAX_CLOSE_PAIRS:,} close pairs of segments in a file"
            )
        parts = []
        for part in _members(geometry):
            crossings = _crossings(part, crossings_left)
            crossings_left -= crossings
            if crossings_left < 0:
                raise InputError(
                    f"{which} is too tangled: it is self-crossing past the limit of "
                    f"{MAX_CROSSINGS:,} crossings in a file; draw it again"
                )
            parts.append(_mended(part, crossings))
        valid.append(shapely.GeometryCollection(parts) if _is_collection(geometry) else parts[0])
    return valid


def _is_collection(geometry: shapely.Geometry) -> bool:
    return isinstance(geometry, shapely.GeometryCollection)


def _members(geometry: shapely.Geometry) -> Iterator[shapely.Geometry]:
    """The geometry itself or, of a collection, all that it holds at any depth."""
    if _is_collection(geometry):
        for part in shapely.get_parts(geometry):
            yield from _members(part)
    else:
        yield geometry


def _lines(geometry: shapely.Geometry) -> np.ndarray:
    """Every line and ring in a geometry."""
    parts = shapely.get_parts(list(_members(geometry)))
    return np.concatenate([parts[shapely.get_dimensions(parts) == 1], shapely.get_rings(parts)])


def _segments(geometry: shapely.Geometry) -> np.ndarray:
    """The straight pieces of a geometry's lines and rings, but for those of no length."""
    points, line = shapely.get_coordinates(_lines(geometry), return_index=True)
    joined = (line[:-1] == line[1:]) & (points[:-1] != points[1:]).any(1)
    return shapely.linestrings(np.stack([points[:-1][joined], points[1:][joined]], 1))


def _count_pairs(segments: np.ndarray, predicate: str | None, limit: int) -> int:
    """Pairs that meet, neighbours aside; without a predicate, by their boxes. Stops past `limit`."""
    tree = shapely.STRtree(segments)
    step = max(1, min(_SEGMENTS_AT_ONCE, _PAIRS_AT_ONCE // max(1, len(segments))))
    count = 0
    for start in range(0, len(segments), step):
        first, second = tree.query(segments[start : start + step], predicate)
        count += int(np.count_nonzero(second > start + first + 1))
        if count > limit:
            break
    return count


def _crossings(geometry: shapely.Geometry, limit: int) -> int:
    """About how often an outline or a stroke meets itself; 0 if nothing is wrong with it."""
    is_stroke = shapely.get_dimensions(geometry) == 1
    if geometry.is_simple if is_stroke else geometry.is_valid:
        return 0
    # Rings that lie wrongly inside each other cost as much to mend as crossings do.
    return len(_lines(geometry)) + _count_pairs(_segments(geometry), "intersects", limit)


def _mended(geometry: shapely.Geometry, crossings: int) -> shapely.Geometry:
    if crossings <= _FEW_CROSSINGS or shapely.get_dimensions(geometry) < 2:
        return shapely.make_valid(geometry)
    # `make_valid` peels one layer of faces at a time, which takes minutes on a tangle. Here the
    # outline is cut at its crossings once, and each face is tested by one point.
    outline = shapely.union_all(_lines(geometry))
    faces = shapely.get_parts(shapely.polygonize([outline]))
    shapely.prepare(geometry)
    x, y = shapely.get_coordinates(shapely.point_on_surface(faces)).T
    inside = faces[shapely.contains_xy(geometry, x, y)]
    if not inside.size:  # it was traced an even number of times, or has no area
        return shapely.union_all(faces) if faces.size else outline
    together = shapely.MultiPolygon(list(inside))
    return together if together.is_valid else shapely.union_all(inside)
