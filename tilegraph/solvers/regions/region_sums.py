"""What one block adds to a region graph, in whole numbers, so that blocks add up exactly."""

import numpy as np

from tilegraph.jit import kernel
from tilegraph.region import Triple

GRAIN = 4096  # colours are summed as whole numbers of this fraction


def summarise_regions(
    labels: np.ndarray, planes: np.ndarray, own: tuple[slice, ...], origin: Triple
) -> tuple[np.ndarray, ...]:
    """Of the part `own` of a block whose place in the image is `origin`:

    the labels that occur; for each, the sums of 1, depth, y, x, the step to the next pixels, and each
    channel; each pair of neighbours, as low * 2**32 + high; and the length of its border.
    """
    row = labels[own].ravel()
    ids = np.unique(row[np.flatnonzero(np.append(True, row[1:] != row[:-1]))])
    sums = np.zeros((len(ids), 5 + len(planes)), np.int64)
    pairs = np.empty(3 * row.size + 1, np.int64)
    box = np.array([(part.start, part.stop) for part in own])
    count = _add_up(labels, planes, box, np.array(origin), ids, sums, pairs)
    return ids, sums, *np.unique(pairs[:count], return_counts=True)


@kernel
def _add_up(
    labels: np.ndarray,
    planes: np.ndarray,
    box: np.ndarray,
    origin: np.ndarray,
    ids: np.ndarray,
    sums: np.ndarray,
    pairs: np.ndarray,
) -> int:
    (depth, height, width), left, right, count = labels.shape, box[2, 0], box[2, 1], 0
    values = np.empty((1 + len(planes), right - left), np.int64)
    down, across = np.empty(right - left, np.float32), np.empty(right - left, np.float32)
    inner = min(right, width - 1) - left  # the pixels that have a neighbour to the right
    for d in range(box[0, 0], box[0, 1]):
        for y in range(box[1, 0], box[1, 1]):
            below, behind = min(y + 1, height - 1), min(d + 1, depth - 1)
            down[:], across[:] = 0, 0
            for c in range(len(planes)):
                here, after, under = (
                    planes[c, d, y, left:],
                    planes[c, d, y, left + 1 :],
                    planes[c, d, below, left:],
                )
                for x in range(down.size):
                    down[x] += abs(under[x] - here[x])
                    values[1 + c, x] = np.rint(here[x] * np.float32(GRAIN))
                for x in range(inner):
                    across[x] += abs(after[x] - here[x])
            for x in range(down.size):
                values[0, x] = np.rint((down[x] + across[x]) * np.float32(GRAIN))
            row = labels[d, y, left:right]
            for other in (
                labels[d, y, left + 1 : left + 1 + inner],
                labels[d, below, left:right],
                labels[behind, y, left:right],
            ):
                for x in range(other.size):
                    pairs[count] = (np.int64(min(row[x], other[x])) << 32) + max(row[x], other[x])
                    count += row[x] != other[x]
            _add_runs(row, values, origin[0] + d, origin[1] + y, origin[2] + left, ids, sums)
    return count


@kernel
def _add_runs(
    row: np.ndarray,
    values: np.ndarray,
    d: int,
    y: int,
    left: int,
    ids: np.ndarray,
    sums: np.ndarray,
) -> None:
    first = n = 0
    for stop in range(1, row.size + 1):
        if stop < row.size and row[stop] == row[first]:
            continue
        length, n = stop - first, min(n + 1, len(ids) - 1)
        if ids[n] != row[first]:  # mostly it is the next in the grid
            n = np.searchsorted(ids, row[first])
        sums[n, 0] += length
        sums[n, 1] += length * d
        sums[n, 2] += length * y
        sums[n, 3] += length * (2 * left + first + stop - 1) // 2
        for c in range(len(values)):
            for x in range(first, stop):
                sums[n, 4 + c] += values[c, x]
        first = stop
