"""Touching objects told apart by steepest ascent: a watershed whose reach is bounded."""

import numpy as np

from tilegraph.jit import inline, kernel

_STRAIGHT, _DIAGONAL = 5, 7  # chamfer lengths: 7 / 5 is close to the square root of 2
_GROUP = 256  # pixels that take each step together, so that no load waits for the one before
_PERIOD = 255  # pixels after which marks repeat along an axis, so that they fit in 16 bits


def add_inner_distance(runs: np.ndarray, limit: int, plane: np.ndarray) -> None:
    """Add each pixel's distance from outside the runs, up to `limit`. The rim counts as outside."""
    steps = np.zeros(plane.shape, np.int16)
    _chamfer(runs, limit * _STRAIGHT, steps)
    _add_distances(runs, steps, plane)


def basins(
    height: np.ndarray, runs: np.ndarray, merge: int, limit: int, origin: tuple[int, int]
) -> np.ndarray:
    """Mark each pixel of the runs by the peak that it climbs to, as uint16. Others are -inf high.

    A peak gives way to a higher pixel within `merge`. A pixel that climbs further than `limit` is
    left out. The mark comes from the peak's place in the image, of which `origin` is the plane's,
    so peaks under 255 pixels apart differ. Reach: `limit + merge`.
    """
    # Pixels go by their place in the flattened plane. Only those of the runs are ever read.
    uphill = np.empty(height.size, np.uint32)
    marks = np.zeros(height.shape, np.uint16)
    places = _point_uphill(height, runs, merge, uphill)
    _climb(places, uphill, limit // merge, limit, origin, marks)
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
            passed = y - way
            before = 0
            for step in range(last - first + 1):
                x = first + step if way == 1 else last - step
                straight = min(distance[passed, x], before) + _STRAIGHT
                diagonal = min(distance[passed, x - 1], distance[passed, x + 1]) + _DIAGONAL
                before = min(straight, diagonal, limit if way == 1 else distance[y, x])
                distance[y, x] = before


@kernel
def _add_distances(runs: np.ndarray, steps: np.ndarray, plane: np.ndarray) -> None:
    for n in range(len(runs)):
        y = np.uint32(runs[n, 0])
        for x in range(np.uint32(runs[n, 1]), np.uint32(runs[n, 2])):
            plane[y, x] += np.float32(steps[y, x]) * np.float32(1 / _STRAIGHT)


@kernel
def _point_uphill(
    height: np.ndarray, runs: np.ndarray, merge: int, uphill: np.ndarray
) -> np.ndarray:
    """Give each pixel of the runs its next one, or at a peak itself. Returns those pixels."""
    rows, columns = height.shape
    flat = height.reshape(-1)
    places = np.empty((runs[:, 2] - runs[:, 1]).sum(), np.uint32)
    count = 0
    for n in range(len(runs)):
        y = runs[n, 0]
        for x in range(runs[n, 1], runs[n, 2]):
            here = y * columns + x
            there = here
            if merge <= y < rows - merge and merge <= x < columns - merge:
                there = _highest(flat, columns, here, 1)
                if there == here:
                    there = _highest(flat, columns, here, merge)
            uphill[np.uint64(here)] = there
            places[np.uint64(count)] = here
            count += 1
    return places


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
def _climb(
    places: np.ndarray,
    uphill: np.ndarray,
    sure_steps: int,
    limit: int,
    origin: tuple[int, int],
    marks: np.ndarray,
) -> None:
    """Most pixels are on their peak after `sure_steps`, which cannot pass the limit and need no test."""
    top, left = origin
    columns = marks.shape[1]
    flat = marks.reshape(-1)
    for place in places:
        if uphill[place] == place:
            y, x = divmod(np.int64(place), columns)
            flat[place] = (top + y) % _PERIOD * _PERIOD + (left + x) % _PERIOD + 1
    ends = np.empty(_GROUP, np.uint32)
    for start in range(0, len(places), _GROUP):
        group = places[start : start + _GROUP]
        for n in range(len(group)):
            ends[n] = group[n]
        for _ in range(sure_steps):
            for n in range(len(group)):
                ends[n] = uphill[ends[n]]
        for n in range(len(group)):
            if uphill[ends[n]] == ends[n]:
                flat[group[n]] = flat[ends[n]]
            else:
                flat[group[n]] = _mark_within(group[n], uphill, limit, marks)


@kernel
def _mark_within(start: int, uphill: np.ndarray, limit: int, marks: np.ndarray) -> int:
    """The mark of the peak above a pixel, or 0 if the way there leads further than `limit`."""
    columns = np.uint32(marks.shape[1])
    place = np.uint32(start)
    y, x = divmod(place, columns)
    while True:
        v, u = divmod(place, columns)
        if max(abs(np.int64(v) - np.int64(y)), abs(np.int64(u) - np.int64(x))) > limit:
            return 0
        if uphill[place] == place:
            return marks[v, u]
        place = uphill[place]
