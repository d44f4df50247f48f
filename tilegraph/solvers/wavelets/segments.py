"""Three simple segmentations of a wavelet scale, whose boundaries select its maxima."""

import numpy as np
from scipy import ndimage

CELL = 16  # the root of the quadtree; cells are fixed in image coordinates


def median_cut(sample: np.ndarray, colours: int) -> np.ndarray:
    """A palette (colour, channel) for a sample (n, channel): halve the most varied box, again."""
    boxes = [sample.astype(np.float64)]
    while len(boxes) < colours:
        spreads = [len(box) * box.var(0) for box in boxes]
        widest = int(np.argmax([spread.max() for spread in spreads]))
        if not spreads[widest].any():
            break
        box = boxes.pop(widest)
        order = np.argsort(box[:, spreads[widest].argmax()], kind="stable")
        boxes += np.array_split(box[order], 2)
    return np.array([box.mean(0) for box in boxes])


def fuzzy_c_means(sample: np.ndarray, classes: int, iterations: int = 25) -> np.ndarray:
    """Centres (class, channel) that minimise sum u**2 |x - c|**2, with each x's u summing to 1."""
    centres, points = median_cut(sample, classes), sample.astype(np.float64)[:, None]
    tiny = 1e-12 * points.var() + 1e-100
    for _ in range(iterations):
        closeness = 1 / (((points - centres) ** 2).sum(2) + tiny)
        weights = (closeness / closeness.sum(1, keepdims=True))[..., None] ** 2
        centres = (weights * points).sum(0) / weights.sum(0)
    return centres


def palette_boundaries(planes: np.ndarray, palette: np.ndarray) -> np.ndarray:
    """Where the nearest colour of the palette changes, which is also the largest membership."""
    labels = np.zeros(planes.shape[1:], np.uint8)
    least = np.full(planes.shape[1:], np.inf, np.float32)
    for label, colour in enumerate(palette.astype(np.float32)):
        distance = _squares(planes - colour[:, None, None])
        labels[distance < least] = label
        np.minimum(least, distance, out=least)
    return _boundaries(labels[None].astype(np.float32), 0)


def split_merge_boundaries(
    planes: np.ndarray, tolerance: float, origin: tuple[int, int]
) -> np.ndarray:
    """Split cells until each square's range is within `tolerance`, then merge like neighbours.

    Squares merge within their cell, and a boundary stays only between regions whose means differ by
    more than `tolerance`, across cells too. `origin` is the planes' place in the image.
    Reach: `CELL`.
    """
    before = [at % CELL for at in origin]
    margins = [(b, -(b + n) % CELL) for b, n in zip(before, planes.shape[1:], strict=True)]
    cells = np.pad(planes, [(0, 0), *margins], mode="edge")
    means = _merge(_split(cells, tolerance), tolerance)
    (y, x), (height, width) = before, planes.shape[1:]
    return _boundaries(means, tolerance)[y : y + height, x : x + width]


def _split(planes: np.ndarray, tolerance: float) -> np.ndarray:
    """Each pixel as the mean of the largest even square that holds it."""
    out, mean, low, high, side = planes.copy(), planes, planes, planes, 1
    while side < CELL:
        side *= 2
        mean = np.add.reduce(_quarters(mean)) / 4
        low, high = np.minimum.reduce(_quarters(low)), np.maximum.reduce(_quarters(high))
        even = (high - low).max(0) <= tolerance
        squares = out.reshape(len(out), -1, side, even.shape[1], side)
        np.copyto(squares, mean[:, :, None, :, None], where=even[:, None, :, None])
    return out


def _quarters(planes: np.ndarray) -> list[np.ndarray]:
    return [planes[:, y::2, x::2] for y in (0, 1) for x in (0, 1)]


def _merge(squares: np.ndarray, tolerance: float) -> np.ndarray:
    # Pixels and the joins between them share one grid of twice the size, for `ndimage.label`.
    height, width = squares.shape[1:]
    grid = np.zeros((2 * height - 1, 2 * width - 1), bool)
    grid[::2, ::2] = True
    limit = len(squares) * (tolerance / 2) ** 2
    grid[1::2, ::2] = _squares(np.diff(squares, axis=1)) <= limit
    grid[::2, 1::2] = _squares(np.diff(squares, axis=2)) <= limit
    grid[2 * CELL - 1 :: 2 * CELL] = grid[:, 2 * CELL - 1 :: 2 * CELL] = False
    labels = ndimage.label(grid)[0][::2, ::2] - 1
    sizes = np.bincount(labels.ravel())
    return np.stack([(np.bincount(labels.ravel(), p.ravel()) / sizes)[labels] for p in squares])


def _boundaries(planes: np.ndarray, tolerance: float) -> np.ndarray:
    """The pixels on either side of each step above `tolerance`."""
    limit = len(planes) * tolerance**2
    down, right = (_squares(np.diff(planes, axis=axis)) > limit for axis in (1, 2))
    marks = np.zeros(planes.shape[1:], bool)
    for side in (slice(1, None), slice(-1)):
        marks[side] |= down
        marks[:, side] |= right
    return marks


def _squares(planes: np.ndarray) -> np.ndarray:
    return sum((plane**2 for plane in planes[1:]), planes[0] ** 2)
