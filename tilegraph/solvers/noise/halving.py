"""Between the levels of a pyramid of float32 (channel, depth, y, x), along y and x."""

from collections.abc import Iterator

import numpy as np

from tilegraph.jit import inline, kernel

# Of the difference between a coarse pixel's two neighbours: how far its halves lie from it.
_SLOPE = np.float32(1 / 8)


def halved(planes: np.ndarray) -> np.ndarray:
    """The mean of each 2 x 2 square, or of those of its pixels that exist and are not NaN."""
    height, width = planes.shape[-2:]
    fine = np.ascontiguousarray(planes, np.float32).reshape(-1, height, width)
    coarse = np.empty((len(fine), (height + 1) // 2, (width + 1) // 2), np.float32)
    _halve(fine, coarse)
    return coarse.reshape(*planes.shape[:-2], *coarse.shape[1:])


def take_coarse(planes: np.ndarray, coarse: np.ndarray) -> None:
    """Replace the low frequencies of `planes`, in place, by those of the next level, `coarse`.

    The difference is blurred, because the coarser level is not to be trusted at its own finest
    scale, and then enlarged. So a pixel looks 5 pixels away at most.
    """
    change = halved(planes)
    np.subtract(coarse, change, out=change)
    for plane in _stack(change):
        blur(plane)
    add_enlarged(planes, change)


def add_enlarged(planes: np.ndarray, coarse: np.ndarray) -> None:
    """Add the next level, `coarse`, to `planes` in place. It is enlarged bilinearly."""
    for small, plane in zip(_stack(coarse), _stack(planes), strict=True):
        _add_enlarged(small, plane)


def with_coarse_colour(brightness: np.ndarray, tints: np.ndarray) -> np.ndarray:
    """(depth, y, x) plus each channel of the next level, `tints`.

    A tint stays the mean of its 2 x 2 pixels, and slopes as its neighbours do. So a video that
    subsamples the result gets the tints back. A pixel looks 3 pixels away at most.
    """
    out = np.empty((len(tints), *brightness.shape), np.float32)
    for channel, depth in np.ndindex(tints.shape[:2]):
        _add_sloping(tints[channel, depth], brightness[depth], out[channel, depth])
    return out


def _stack(planes: np.ndarray) -> Iterator[np.ndarray]:
    return (planes[index] for index in np.ndindex(planes.shape[:-2]))


@kernel
def blur(plane: np.ndarray) -> None:
    """By 1 2 1 along both axes, in place, with the edges repeated. NaN counts as zero."""
    height, width = plane.shape
    before = np.empty(width, np.float32)  # the last row, as it was
    line = np.empty(width + 2, np.float32)
    before[:] = plane[0]
    for y in range(height):
        row, after = plane[y], plane[min(y + 1, height - 1)]
        inner, right = line[1:], line[2:]
        for x in range(width):
            inner[x] = or_zero(before[x]) + or_zero(after[x]) + np.float32(2) * or_zero(row[x])
        for x in range(width):
            before[x] = row[x]
        line[0], line[-1] = line[1], line[-2]
        for x in range(width):
            row[x] = (line[x] + right[x] + np.float32(2) * inner[x]) * np.float32(1 / 16)


@kernel
def _halve(fine: np.ndarray, coarse: np.ndarray) -> None:
    _, height, width = fine.shape
    for plane in range(len(fine)):
        for y in range(coarse.shape[1]):
            upper, lower = fine[plane, 2 * y], fine[plane, min(2 * y + 1, height - 1)]
            row = coarse[plane, y]
            for x in range(width // 2):
                row[x] = _mean(upper[2 * x], upper[2 * x + 1], lower[2 * x], lower[2 * x + 1])
            if width % 2:
                row[-1] = _mean(upper[-1], upper[-1], lower[-1], lower[-1])


@inline
def _mean(a: np.float32, b: np.float32, c: np.float32, d: np.float32) -> np.float32:
    count = np.float32(a == a) + np.float32(b == b) + np.float32(c == c) + np.float32(d == d)
    return ((or_zero(a) + or_zero(b)) + (or_zero(c) + or_zero(d))) / count


@inline
def or_zero(value: np.float32) -> np.float32:
    return value if value == value else np.float32(0)


@kernel
def _add_sloping(coarse: np.ndarray, fine: np.ndarray, out: np.ndarray) -> None:
    height, width = coarse.shape
    line = np.empty(width + 2, np.float32)  # a row of `coarse`, its ends repeated
    enlarged = np.empty(2 * width, np.float32)
    middle, right = line[1:], line[2:]
    for y in range(len(fine)):
        above, own = coarse[max(y // 2 - 1, 0)], coarse[y // 2]
        below = coarse[min(y // 2 + 1, height - 1)]
        lean = _SLOPE if y % 2 else -_SLOPE
        for x in range(width):
            middle[x] = own[x] + lean * (below[x] - above[x])
        line[0], line[-1] = line[1], line[-2]
        for x in range(width):
            rise = _SLOPE * (right[x] - line[x])
            enlarged[2 * x], enlarged[2 * x + 1] = middle[x] - rise, middle[x] + rise
        row, given = out[y], fine[y]
        for x in range(len(row)):
            row[x] = given[x] + enlarged[x]


@kernel
def _add_enlarged(coarse: np.ndarray, fine: np.ndarray) -> None:
    height, width = coarse.shape
    near, far = np.float32(0.75), np.float32(0.25)
    line = np.empty(width + 2, np.float32)  # a row of `coarse`, its ends repeated
    for y in range(len(fine)):
        own = coarse[y // 2]
        other = coarse[min(max(y // 2 + 2 * (y % 2) - 1, 0), height - 1)]
        for x in range(width):
            line[x + 1] = near * own[x] + far * other[x]
        line[0], line[-1] = line[1], line[-2]
        row = fine[y]
        for x in range(len(row) // 2):
            row[2 * x] += near * line[x + 1] + far * line[x]
            row[2 * x + 1] += near * line[x + 1] + far * line[x + 2]
        if len(row) % 2:
            row[-1] += near * line[width] + far * line[width - 1]
