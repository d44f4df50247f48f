"""Touching objects told apart by steepest ascent: a watershed whose reach is bounded."""

import numpy as np

from tilegraph.jit import kernel

_STRAIGHT, _DIAGONAL = 5, 7  # chamfer lengths


def inner_distance(mask: np.ndarray, limit: int) -> np.ndarray:
    """Each pixel's distance from outside the mask, up to `limit`; the plane's rim counts as outside."""
    steps = np.zeros(mask.shape, np.int16)
    _chamfer(mask, limit * _STRAIGHT, steps)
    return steps * np.float32(1 / _STRAIGHT)


def basins(
    height: np.ndarray, mask: np.ndarray, merge: int, limit: int, origin: tuple[int, int]
) -> np.ndarray:
    """Mark each pixel of the mask by the peak that it climbs to, as uint16.

    A peak gives way to a higher pixel within `merge`. A pixel that climbs further than `limit` is
    left out. The mark comes from the peak's place in the image, of which `origin` is the plane's,
    so peaks under 255 pixels apart differ. Reach: `limit + merge`.
    """
    moves, marks = np.zeros((*mask.shape, 2), np.int8), np.zeros(mask.shape, np.uint16)
    _point_uphill(height, mask, merge, moves)
    _climb(mask, moves, limit, origin[0], origin[1], marks)
    return marks


@kernel
def _chamfer(mask: np.ndarray, limit: int, d: np.ndarray) -> None:
    height, width = mask.shape
    for s in (1, -1):
        for row in range(1, height - 1):
            y = row if s == 1 else height - 1 - row
            for column in range(1, width - 1):
                x = column if s == 1 else width - 1 - column
                if mask[y, x]:
                    straight = min(d[y - s, x], d[y, x - s]) + _STRAIGHT
                    diagonal = min(d[y - s, x - 1], d[y - s, x + 1]) + _DIAGONAL
                    d[y, x] = min(straight, diagonal, limit if s == 1 else d[y, x])


@kernel
def _point_uphill(height: np.ndarray, mask: np.ndarray, merge: int, moves: np.ndarray) -> None:
    for y in range(merge, mask.shape[0] - merge):
        for x in range(merge, mask.shape[1] - merge):
            if not mask[y, x]:
                continue
            for radius in (1, merge):
                best, to_y, to_x = -np.inf, 0, 0
                for v in range(-radius, radius + 1):  # the first of equals in raster order wins
                    for u in range(-radius, radius + 1):
                        if height[y + v, x + u] > best and mask[y + v, x + u]:
                            best, to_y, to_x = height[y + v, x + u], v, u
                if to_y or to_x:
                    moves[y, x, 0], moves[y, x, 1] = to_y, to_x
                    break


@kernel
def _climb(
    mask: np.ndarray, moves: np.ndarray, limit: int, top: int, left: int, marks: np.ndarray
) -> None:
    for y in range(mask.shape[0]):
        for x in range(mask.shape[1]):
            v, u = y, x
            while mask[y, x] and abs(v - y) <= limit and abs(u - x) <= limit:
                down, right = moves[v, u, 0], moves[v, u, 1]
                if down == 0 and right == 0:
                    marks[y, x] = (top + v) % 255 * 255 + (left + u) % 255 + 1
                    break
                v, u = v + down, u + right
