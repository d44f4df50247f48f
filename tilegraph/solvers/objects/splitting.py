"""Touching objects told apart by steepest ascent: a watershed whose reach is bounded."""

from collections.abc import Callable

import numpy as np

from tilegraph.jit import inline, kernel

Landscape = Callable[[slice, np.ndarray], np.ndarray]
"""The float32 heights of some rows, from the runs in them, whose rows count from the first.

Pixels off the runs are -inf high.
"""

_STRAIGHT, _DIAGONAL = 5, 7  # chamfer lengths: 7 / 5 is close to the square root of 2
_BAND = 128  # rows of a landscape that are made at a time, so that they stay in the cache
_GROUP = 256  # pixels that take each step together, so that no load waits for the one before
_PERIOD = 255  # pixels after which marks repeat along an axis, so that they fit in 16 bits


def inner_distances(runs: np.ndarray, shape: tuple[int, ...], limit: int) -> np.ndarray:
    """For `add_distances`: how far each pixel is from outside the runs, up to a `limit` below 50.

    The plane's rim counts as outside.
    """
    distances = np.zeros(shape, np.uint8)
    _chamfer(runs, limit * _STRAIGHT, distances)
    return distances


@kernel
def add_distances(runs: np.ndarray, distances: np.ndarray, plane: np.ndarray) -> None:
    """Add `inner_distances`, in pixels, to a float32 plane."""
    for n in range(len(runs)):
        y = np.uint32(runs[n, 0])
        for x in range(np.uint32(runs[n, 1]), np.uint32(runs[n, 2])):
            plane[y, x] += np.float32(distances[y, x]) * np.float32(1 / _STRAIGHT)


def basins(
    landscape: Landscape,
    runs: np.ndarray,
    shape: tuple[int, ...],
    *,
    margin: int,
    merge: int,
    limit: int,
    origin: tuple[int, int],
) -> np.ndarray:
    """Mark each pixel of the runs by the peak that it climbs to, as uint16.

    The `landscape` may be wrong within `margin` of the first and last rows that it is asked for.
    A peak gives way to a higher pixel within `merge`, which is below 8. A pixel that climbs further
    than `limit` is left out. The mark comes from the peak's place in the image, of which `origin`
    is the plane's, so peaks under 255 pixels apart differ. Reach: `limit + merge`.
    """
    height = shape[0]
    ways = np.empty(shape, np.uint8)  # on the runs: the pixel uphill, of those within `merge`
    halo = margin + merge
    for top in range(0, height, _BAND):
        rows = slice(max(top - halo, 0), min(top + _BAND + halo, height))
        first, own, own_stop, stop = np.searchsorted(
            runs[:, 0], np.array([rows.start, top, top + _BAND, rows.stop], np.int32)
        )
        if own < own_stop:
            near = runs[first:stop] - np.array([rows.start, 0, 0], np.int32)
            own_runs = near[own - first : own_stop - first]
            _point_uphill(landscape(rows, near), own_runs, merge, ways[rows])
    moves = np.mgrid[-merge : merge + 1, -merge : merge + 1].reshape(2, -1)
    marks = np.zeros(shape, np.uint16)
    _climb(runs, ways.reshape(-1), moves, limit // merge, limit, origin, marks)
    return marks


@kernel
def _chamfer(runs: np.ndarray, limit: int, distance: np.ndarray) -> None:
    """Two sweeps: down and to the right, and then back. Each looks at the pixels it has passed."""
    height, width = distance.shape
    for way in (1, -1):
        for turn in range(len(runs)):
            n = turn if way == 1 else len(runs) - 1 - turn
            y = runs[n, 0]
            if y == 0 or y == height - 1:
                continue
            first = max(runs[n, 1], 1)
            last = min(runs[n, 2], width - 1) - 1
            row = np.uint32(y)
            passed = np.uint32(y - way)
            before = 0
            for step in range(last - first + 1):
                x = first + step if way == 1 else last - step
                left, here, right = np.uint32(x - 1), np.uint32(x), np.uint32(x + 1)
                straight = np.int64(distance[passed, here]) + _STRAIGHT
                diagonal = (
                    np.int64(min(distance[passed, left], distance[passed, right])) + _DIAGONAL
                )
                known = limit if way == 1 else np.int64(distance[row, here])
                before = min(min(straight, diagonal, known), before + _STRAIGHT)
                distance[row, here] = before


@kernel
def _point_uphill(height: np.ndarray, runs: np.ndarray, merge: int, ways: np.ndarray) -> None:
    """A way is a place in the square within `merge`, in raster order. A peak's is the middle."""
    rows, columns = height.shape
    side = 2 * merge + 1
    stay = side * side // 2
    for n in range(len(runs)):
        y = runs[n, 0]
        for x in range(runs[n, 1], runs[n, 2]):
            way = stay
            if merge <= y < rows - merge and merge <= x < columns - merge:
                way += _highest(height, y, x, 1, side)
                if way == stay:
                    way += _highest(height, y, x, merge, side)
            ways[np.uint32(y), np.uint32(x)] = way


@inline
def _highest(height: np.ndarray, y: int, x: int, radius: int, side: int) -> int:
    """The way to the highest pixel nearby, from the middle; the first of equals in raster order."""
    best = np.float32(-np.inf)
    way = 0
    for down in range(-radius, radius + 1):
        for right in range(-radius, radius + 1):
            value = height[np.uint64(y + down), np.uint64(x + right)]
            way += (value > best) * (down * side + right - way)  # a branch could not be predicted
            best = max(best, value)
    return way


@kernel
def _climb(
    runs: np.ndarray,
    ways: np.ndarray,
    moves: np.ndarray,
    sure_steps: int,
    limit: int,
    origin: tuple[int, int],
    marks: np.ndarray,
) -> None:
    """Most pixels are on their peak after `sure_steps`, which cannot pass the limit.

    Pixels go by their place in the flattened plane. `moves` are each way's rows and columns.
    """
    top, left = origin
    columns = marks.shape[1]
    strides = moves[0] * columns + moves[1]
    flat = marks.reshape(-1)
    places = np.empty((runs[:, 2] - runs[:, 1]).sum(), np.uint64)
    count = 0
    for n in range(len(runs)):
        y = runs[n, 0]
        for x in range(runs[n, 1], runs[n, 2]):
            place = np.uint64(y * columns + x)
            places[np.uint64(count)] = place
            count += 1
            if not strides[ways[place]]:
                flat[place] = (top + y) % _PERIOD * _PERIOD + (left + x) % _PERIOD + 1
    ends = np.empty(_GROUP, np.uint64)
    for start in range(0, count, _GROUP):
        group = places[start : start + _GROUP]
        _walk(group, ways, strides, sure_steps, ends)
        for n in range(len(group)):
            end = ends[n]
            if strides[ways[end]]:  # it is followed again, with an eye on the limit
                end = group[n]
                down = right = 0
                while strides[ways[end]] and max(abs(down), abs(right)) <= limit:
                    down += moves[0, ways[end]]
                    right += moves[1, ways[end]]
                    end += np.uint64(strides[ways[end]])
                if max(abs(down), abs(right)) > limit:
                    continue
            flat[group[n]] = flat[end]


@inline
def _walk(
    starts: np.ndarray, ways: np.ndarray, strides: np.ndarray, steps: int, ends: np.ndarray
) -> None:
    """Fill `ends` with the place that each pixel has reached after so many steps."""
    moving = np.arange(len(starts), dtype=np.uint32)
    count = len(starts)
    for n in range(count):
        ends[n] = starts[n]
    for _ in range(steps):
        still = np.uint32(0)
        for n in moving[:count]:
            stride = strides[ways[ends[n]]]
            ends[n] += np.uint64(stride)
            moving[still] = n
            still += np.uint32(stride != 0)  # a branch could not be predicted
        count = np.int64(still)
