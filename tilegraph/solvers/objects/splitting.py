"""Touching objects told apart by steepest ascent: a watershed whose reach is bounded."""

import numpy as np

from tilegraph.jit import inline, kernel
from tilegraph.solvers.objects.runs import runs_of

_STRAIGHT, _DIAGONAL = 5, 7  # chamfer lengths: 7 / 5 is close to the square root of 2
_PERIOD = 255  # pixels after which marks repeat along an axis, so that they fit in 16 bits


def inner_distance(mask: np.ndarray, limit: int) -> np.ndarray:
    """Each pixel's distance from outside the mask, up to `limit`; the plane's rim counts as outside."""
    steps = np.zeros(mask.shape, np.int16)
    _chamfer(runs_of(mask), limit * _STRAIGHT, steps)
    return steps * np.float32(1 / _STRAIGHT)


def basins(
    height: np.ndarray, runs: np.ndarray, merge: int, limit: int, origin: tuple[int, int]
) -> np.ndarray:
    """Mark each pixel of the runs by the peak that it climbs to, as uint16. Others are -inf high.

    A peak gives way to a higher pixel within `merge`. A pixel that climbs further than `limit` is
    left out. The mark comes from the peak's place in the image, of which `origin` is the plane's,
    so peaks under 255 pixels apart differ. Reach: `limit + merge`.
    """
    moves = np.zeros((*height.shape, 2), np.int8)  # each pixel's step uphill: down, and right
    marks = np.zeros(height.shape, np.uint16)
    _point_uphill(height, runs, merge, moves)
    _climb(runs, moves, limit, origin[0], origin[1], marks)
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
def _point_uphill(height: np.ndarray, runs: np.ndarray, merge: int, moves: np.ndarray) -> None:
    rows, columns = height.shape
    for n in range(len(runs)):
        y = runs[n, 0]
        if not merge <= y < rows - merge:
            continue
        for x in range(max(runs[n, 1], merge), min(runs[n, 2], columns - merge)):
            down, right = _highest(height, y, x, 1)
            if down == 0 and right == 0:
                down, right = _highest(height, y, x, merge)
            moves[y, x, 0], moves[y, x, 1] = down, right


@inline
def _highest(height: np.ndarray, y: int, x: int, radius: int) -> tuple[int, int]:
    """The way to the highest pixel nearby; the first of equals in raster order."""
    best = np.float32(-np.inf)
    side = 2 * radius + 1
    way = 0  # the best pixel's row in the window, times 256, plus its column
    for v in range(side):
        for u in range(side):
            value = height[np.uint64(y + v - radius), np.uint64(x + u - radius)]
            way += (value > best) * (v * 256 + u - way)  # a branch could not be predicted
            best = max(best, value)
    return (way >> 8) - radius, (way & 255) - radius


@kernel
def _climb(
    runs: np.ndarray, moves: np.ndarray, limit: int, top: int, left: int, marks: np.ndarray
) -> None:
    for n in range(len(runs)):
        y = runs[n, 0]
        for x in range(runs[n, 1], runs[n, 2]):
            v, u = np.int64(y), x  # where the climb has got to
            while abs(v - y) <= limit and abs(u - x) <= limit:
                at = np.uint64(v), np.uint64(u)
                down, right = moves[at[0], at[1], 0], moves[at[0], at[1], 1]
                if down == 0 and right == 0:
                    marks[y, x] = (top + v) % _PERIOD * _PERIOD + (left + u) % _PERIOD + 1
                    break
                v, u = v + down, u + right
