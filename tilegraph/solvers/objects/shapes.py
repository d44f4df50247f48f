"""Each object's place and shape, from exact moments that its parts add up to.

The figures are defined as in scikit-image's `regionprops`: a pixel is a point at its own index.
"""

from typing import NamedTuple

import numpy as np

from tilegraph.jit import kernel
from tilegraph.solvers.objects.components import (
    AREA,
    FRONT,
    LEFT,
    STARTS,
    STOPS,
    SUMS,
    TOP,
    Objects,
)

# After a table's usual columns come the sums of z, y and x, and then of these products of them.
# Positions count from the corner of the part's own box, which keeps the sums small.
_PRODUCTS = [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]
_INT64_ROOM = 2.0**61  # for area times extent squared; past it, Python's integers do the sums


class Shapes(NamedTuple):
    """Whole objects, along (z, y, x), in pixels."""

    area: np.ndarray
    start: np.ndarray  # (object, 3): the box
    stop: np.ndarray
    centroid: np.ndarray  # (object, 3), from `start`
    covariance: np.ndarray  # (object, 3, 3)


def moment_table(objects: Objects, origin: tuple[int, int, int]) -> np.ndarray:
    """`Objects.table` with the moments, for a part of the image that lies at `origin`."""
    table = np.zeros((objects.count, SUMS + 3 + len(_PRODUCTS)), np.int64)
    table[:, :SUMS] = objects.table()
    _add_moments(objects.runs, objects.labels, objects.shape[-2], table)
    table[:, STARTS] += origin
    table[:, STOPS] += origin
    return table


def whole_shapes(parts: np.ndarray, starts: np.ndarray) -> Shapes:
    """From rows of `moment_table`, among which each object's parts begin at the rows `starts`."""
    area = np.add.reduceat(parts[:, AREA], starts)
    start = np.minimum.reduceat(parts[:, STARTS], starts)
    stop = np.maximum.reduceat(parts[:, STOPS], starts)
    extent = (stop - start).max(1).astype(np.float64)
    kind = np.int64 if (area * extent**2).max() < _INT64_ROOM else object

    offsets = parts[:, STARTS] - start.repeat(np.diff(starts, append=len(parts)), 0)
    moments = _moved(parts[:, SUMS:].astype(kind), parts[:, AREA], offsets)
    moments = np.add.reduceat(moments, starts)
    centroid = moments[:, :3].astype(np.float64) / area[:, None]

    # Taken about the pixel nearest the centroid, the squares lose no digits to the subtraction.
    means = _moved(moments, area, -np.rint(centroid).astype(np.int64)).astype(np.float64)
    means /= area[:, None]
    covariance = np.empty((len(area), 3, 3))
    for column, (i, j) in enumerate(_PRODUCTS, 3):
        covariance[:, i, j] = covariance[:, j, i] = means[:, column] - means[:, i] * means[:, j]
    return Shapes(area, start, stop, centroid, covariance)


def ellipse_axes(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The major and minor axes of the ellipses with these (object, 2, 2) covariances."""
    yy, xx, xy = covariance[:, 0, 0], covariance[:, 1, 1], covariance[:, 0, 1]
    middle = (yy + xx) / 2
    spread = np.sqrt(((yy - xx) / 2) ** 2 + xy**2)
    return 4 * np.sqrt(middle + spread), 4 * np.sqrt(np.maximum(middle - spread, 0))


def ellipsoid_axes(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The major, middle and minor axes of the ellipsoids with these (object, 3, 3) covariances."""
    minor, middle, major = np.sqrt(20 * np.maximum(np.linalg.eigvalsh(covariance), 0)).T
    return major, middle, minor


def orientation(covariance: np.ndarray) -> np.ndarray:
    """The angle from the y axis to the major axis, in radians from -pi/2 to pi/2."""
    yy, xx, xy = covariance[:, 0, 0], covariance[:, 1, 1], covariance[:, 0, 1]
    return np.arctan2(2 * xy, yy - xx) / 2


def _moved(moments: np.ndarray, area: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The moments of the same pixels, with `offsets` added to their positions."""
    shift = offsets.astype(moments.dtype).T
    before = moments.T
    after = list(before[:3] + area.astype(moments.dtype) * shift)
    for column, (i, j) in enumerate(_PRODUCTS, 3):
        after.append(before[column] + shift[i] * before[j] + shift[j] * after[i])
    return np.stack(after, 1)


@kernel
def _add_moments(runs: np.ndarray, labels: np.ndarray, height: int, table: np.ndarray) -> None:
    for n in range(len(runs)):
        row = table[labels[n] - 1]
        plane = runs[n, 0] // height
        z = plane - row[FRONT]
        y = runs[n, 0] - plane * height - row[TOP]
        first = runs[n, 1] - row[LEFT]
        last = runs[n, 2] - 1 - row[LEFT]
        length = last - first + 1
        sum_x = length * (first + last) // 2
        sum_xx = length * first * last + length * (length - 1) * (2 * length - 1) // 6
        sums = (length * z, length * y, sum_x)
        products = (length * z * z, length * y * y, sum_xx, length * z * y, z * sum_x, y * sum_x)
        for column, value in enumerate(sums + products):
            row[SUMS + column] += value
