"""Touching objects told apart by steepest ascent: a watershed whose reach is bounded."""

from collections.abc import Callable

import numpy as np

from tilegraph.jit import inline, kernel
from tilegraph.solvers.objects.runs import lengths_of

Landscape = Callable[[slice, np.ndarray], np.ndarray]
"""The float32 heights of some rows, from the runs in them, whose rows count from the first.

Pixels off the runs are -inf high.
"""

_STRAIGHT, _DIAGONAL = 5, 7  # chamfer lengths: 7 / 5 is close to the square root of 2
_BAND = 128  # rows of a landscape that are made at a time, so that they stay in the cache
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
    A peak gives way to a higher pixel within `merge`. A pixel that climbs further
    than `limit` is left out. The mark comes from the peak's place in the image, of which `origin`
    is the plane's, so peaks under 255 pixels apart differ. Reach: `limit + merge`.
    """
    # The pixels of the runs go by number, in raster order. Tables of them fit in the cache, where
    # planes would not.
    numbers = np.append(0, np.cumsum(lengths_of(runs)))  # of each run's first
    uphill = np.empty(numbers[-1], np.uint32)
    halo = margin + merge
    for top in range(0, shape[0], _BAND):
        rows = slice(max(top - halo, 0), min(top + _BAND + halo, shape[0]))
        first, own, own_stop, stop = np.searchsorted(
            runs[:, 0], np.array([rows.start, top, top + _BAND, rows.stop], np.int32)
        )
        if own < own_stop:
            near = runs[first:stop] - np.array([rows.start, 0, 0], np.int32)
            chosen = own - first, own_stop - first
            _point_uphill(landscape(rows, near), near, numbers[first:], chosen, merge, uphill)
    marks = np.zeros(shape, np.uint16)
    _mark(runs, uphill, limit // merge, limit, origin, marks)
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
            before = np.int64(0)
            for step in range(last - first + 1):
                x = first + step if way == 1 else last - step
                left, here, right = np.uint32(x - 1), np.uint32(x), np.uint32(x + 1)
                straight = np.int64(distance[passed, here]) + _STRAIGHT
                diagonal = (
                    np.int64(min(distance[passed, left], distance[passed, right])) + _DIAGONAL
                )
                known = np.int64(limit) if way == 1 else np.int64(distance[row, here])
                before = min(min(straight, diagonal, known), before + _STRAIGHT)
                distance[row, here] = before


@kernel
def _point_uphill(
    height: np.ndarray,
    runs: np.ndarray,
    numbers: np.ndarray,
    chosen: tuple[int, int],
    merge: int,
    uphill: np.ndarray,
) -> None:
    """Give each pixel of a range of the runs the number of the next one, or at a peak its own."""
    rows, columns = height.shape
    flat = height.reshape(-1)
    number_at = np.empty(flat.size, np.uint32)
    for n in range(len(runs)):
        start = runs[n, 0] * columns + runs[n, 1]
        for step in range(runs[n, 2] - runs[n, 1]):
            number_at[np.uint64(start + step)] = numbers[n] + step
    for n in range(chosen[0], chosen[1]):
        y = runs[n, 0]
        for x in range(runs[n, 1], runs[n, 2]):
            here = there = y * columns + x
            if merge <= y < rows - merge and merge <= x < columns - merge:
                there = _highest(flat, columns, here, 1)
                if there == here:
                    there = _highest(flat, columns, here, merge)
            uphill[number_at[np.uint64(here)]] = number_at[np.uint64(there)]


@inline
def _highest(flat: np.ndarray, columns: int, here: int, radius: int) -> int:
    """The highest pixel nearby; the first of equals in raster order."""
    best = np.float32(-np.inf)
    chosen = here
    for down in range(-radius, radius + 1):
        for right in range(-radius, radius + 1):
            there = here + down * columns + right
            value = flat[np.uint64(there)]
            chosen += (value > best) * (there - chosen)  # a branch could not be predicted
            best = max(best, value)
    return chosen


@kernel
def _mark(
    runs: np.ndarray,
    uphill: np.ndarray,
    sure_steps: int,
    limit: int,
    origin: tuple[int, int],
    marks: np.ndarray,
) -> None:
    """Most pixels are on their peak after `sure_steps`, which cannot pass the limit."""
    by_row = (origin[0] + np.arange(marks.shape[0])) % _PERIOD * _PERIOD + 1
    by_column = (origin[1] + np.arange(marks.shape[1])) % _PERIOD
    ys = np.empty(len(uphill), np.int32)
    xs = np.empty(len(uphill), np.int32)
    number = np.uint64(0)
    for n in range(len(runs)):
        for x in range(runs[n, 1], runs[n, 2]):
            ys[number] = runs[n, 0]
            xs[number] = x
            number += np.uint64(1)
    reached = uphill
    steps = 1
    while 2 * steps <= sure_steps:
        further = np.empty_like(uphill)
        for n in range(len(uphill)):
            further[n] = reached[reached[n]]
        reached = further
        steps *= 2
    for n in range(len(uphill)):
        y, x, peak = ys[n], xs[n], reached[n]
        if uphill[peak] != peak or not sure_steps:  # it climbs again, with an eye on the limit
            peak = np.uint32(n)
            while uphill[peak] != peak and max(abs(ys[peak] - y), abs(xs[peak] - x)) <= limit:
                peak = uphill[peak]
        if max(abs(ys[peak] - y), abs(xs[peak] - x)) <= limit:
            marks[np.uint32(y), np.uint32(x)] = by_row[ys[peak]] + by_column[xs[peak]]
