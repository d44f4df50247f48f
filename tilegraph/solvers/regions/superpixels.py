"""Superpixels and supervoxels: local k-means from a grid of cells fixed in image coordinates.

A pixel chooses among the cells whose middles surround it, so a region stays within half a cell of its
own. Then each keeps its largest connected part, and the crumbs join their neighbours.
"""

import numpy as np

from tilegraph.jit import Single, inline, kernel
from tilegraph.region import Triple, triple

_ITERATIONS = 3


def superpixel_halo(cell: Triple) -> Triple:
    """One cell for each iteration and for the start, two for the largest part, two for crumbs."""
    return triple((_ITERATIONS + 5) * side if side > 1 else 0 for side in cell)


def superpixels(
    planes: np.ndarray, cell: Triple, origin: Triple, compactness: float
) -> tuple[np.ndarray, Triple]:
    """Each voxel's cell, as a flat index among the cells that the block meets; and their counts.

    `origin` is the block's place in the image. A step of one cell weighs as much as a colour
    difference of `compactness`.
    """
    shift = np.array(origin) % cell
    counts = triple((shift + planes.shape[1:] - 1) // cell + 1)
    labels = np.empty(planes.shape[1:], np.int32)
    pixels = np.ascontiguousarray(planes, np.float32)
    _cluster(pixels, np.array(cell), shift, np.array(counts), np.float32(compactness), labels)
    _connect(labels, int(np.prod(counts)), 2 * max(cell), cell[0] > 1)
    return labels, counts


@kernel
def _cluster(
    planes: np.ndarray,
    cell: np.ndarray,
    shift: np.ndarray,
    counts: np.ndarray,
    compactness: Single,
    labels: np.ndarray,
) -> None:
    channels, depth, height, width = planes.shape
    # Places are kept from each cell's own corner, so that they round alike in any block.
    centres = np.zeros((counts[0], counts[1], counts[2], channels + 3), np.float32)
    sums = np.zeros((centres[..., 0].size, channels + 4))
    best, cost = np.empty(width, np.float32), np.empty(width, np.float32)
    own, lower = np.empty(width, np.int32), np.empty((2, width), np.int32)
    for x in range(width):
        own[x] = (x + shift[2]) // cell[2]
        for side in range(2):
            lower[side, x] = _nearby(x + shift[2], cell[2], side, counts[2])
    scale = (compactness / cell).astype(np.float32)
    per_d, per_y = scale[0], scale[1]
    rows, laid = np.empty((4, 2, channels + 3, width), np.float32), np.empty(4, np.int64)
    for iteration in range(_ITERATIONS + 1):
        sums[:], laid[:] = 0, -1
        for d in range(depth):
            for y in range(height):
                row, at_d, at_y = labels[d, y], d + shift[0], y + shift[1]
                best[:] = np.inf
                home = (at_d // cell[0] * counts[1] + at_y // cell[1]) * counts[2]
                for x in range(width):
                    row[x] = home + own[x]
                for corner in range(0 if iteration == 0 else 4 if cell[0] > 1 else 2):
                    k, j = (
                        _nearby(at_d, cell[0], corner >> 1, counts[0]),
                        _nearby(at_y, cell[1], corner & 1, counts[1]),
                    )
                    first = (k * counts[1] + j) * counts[2]
                    if laid[corner] != first:
                        laid[corner] = first
                        _lay_out(centres[k, j], lower, cell[2], shift[2], scale[2], rows[corner])
                    down, across = np.float32(at_d - k * cell[0]), np.float32(at_y - j * cell[1])
                    for side in range(2):
                        centre, columns = rows[corner, side], lower[side]
                        on_d, on_y, on_x = centre[-3], centre[-2], centre[-1]
                        for x in range(width):
                            off_d, off_y = (down - on_d[x]) * per_d, (across - on_y[x]) * per_y
                            cost[x] = off_d * off_d + off_y * off_y + on_x[x]
                        for c in range(channels):
                            line, mean = planes[c, d, y], centre[c]
                            for x in range(width):
                                cost[x] += (line[x] - mean[x]) * (line[x] - mean[x])
                        for x in range(width):
                            nearer = cost[x] < best[x]
                            row[x] = first + columns[x] if nearer else row[x]
                            best[x] = cost[x] if nearer else best[x]
                if iteration < _ITERATIONS:
                    for x in range(width):
                        label = row[x]
                        for c in range(channels):
                            sums[label, c] += planes[c, d, y, x]
                        sums[label, -4] += at_d
                        sums[label, -3] += at_y
                        sums[label, -2] += x + shift[2]
                        sums[label, -1] += 1
        label = 0
        for k in range(counts[0]):
            for j in range(counts[1]):
                for i in range(counts[2]):
                    size = sums[label, -1]
                    if size:
                        sums[label, -4] -= size * k * cell[0]
                        sums[label, -3] -= size * j * cell[1]
                        sums[label, -2] -= size * i * cell[2]
                        for c in range(channels + 3):
                            centres[k, j, i, c] = sums[label, c] / size
                    label += 1


@kernel
def _lay_out(
    centres: np.ndarray, lower: np.ndarray, side: int, shift: int, scale: Single, rows: np.ndarray
) -> None:
    """A row of cells' centres under each column, so that the search runs along whole rows.

    The last plane is already the cost of the distance along x.
    """
    for which in range(2):
        for x in range(lower.shape[1]):
            i = lower[which, x]
            for c in range(centres.shape[1] - 1):
                rows[which, c, x] = centres[i, c]
            rows[which, -1, x] = ((np.float32(x + shift - i * side) - centres[i, -1]) * scale) ** 2


@inline
def _nearby(at: int, side: int, which: int, count: int) -> int:
    """The cell whose middle comes before a place, or with `which` 1 after it."""
    return min(max((at + side // 2) // side - (1 - which if side > 1 else 0), 0), count - 1)


@kernel
def _connect(labels: np.ndarray, count: int, rounds: int, deep: bool) -> None:
    depth, height, width = labels.shape
    flat, plane = labels.reshape(-1), height * width
    parents, sizes = np.arange(flat.size, dtype=np.int32), np.zeros(flat.size, np.int32)
    at = 0
    for d in range(depth):
        for y in range(height):
            for x in range(width):
                a = parents[at - 1] if x and flat[at - 1] == flat[at] else np.int32(at)
                for step in (width if y else 0, plane if d and deep else 0):
                    if step and flat[at - step] == flat[at] and parents[at - step] != a:
                        b = parents[at - step]
                        while parents[a] != a:
                            a = parents[a]
                        while parents[b] != b:
                            b = parents[b]
                        parents[max(a, b)] = min(a, b)
                        a = min(a, b)
                parents[at] = a
                at += 1
    for at in range(flat.size):
        parents[at] = parents[parents[at]]
        sizes[parents[at]] += 1
    largest, main = np.zeros(count, np.int32), np.zeros(count, np.int32)
    for at in range(flat.size):
        if sizes[at] > largest[flat[at]]:
            largest[flat[at]], main[flat[at]] = sizes[at], at
    crumbs, left = sizes, 0
    for at in range(flat.size):
        loose = parents[at] != main[flat[at]]
        parents[at] = rounds + 1 if loose else 0  # from here on: the round in which it was settled
        if loose:
            crumbs[left], left = at, left + 1
    for turn in range(1, rounds + 1):
        waiting, left = left, 0
        for n in range(waiting):
            at = crumbs[n]
            y, x = divmod(at % plane, width)
            steps = (
                -int(x > 0),
                int(x < width - 1),
                -width * (y > 0),
                width * (y < height - 1),
                -plane * (deep and at >= plane),
                plane * (deep and at + plane < flat.size),
            )
            for step in steps:
                if parents[at + step] < turn:
                    flat[at], parents[at] = flat[at + step], turn
                    break
            else:
                crumbs[left], left = at, left + 1
