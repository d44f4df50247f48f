"""Objects from a field of flows, in a plane or a volume.

Each pixel inside an object follows the flow. The places where many gather are the objects' centres.
Unlike `objects.flows`, this has no bound on its reach, so it serves fixed blocks and not tiles.
"""

import numpy as np
import scipy  # it loads ndimage on first use, which spares most runs a quarter of a second

from tilegraph.jit import kernel

_STEPS = 24  # of up to a pixel: enough for a nucleus of three times the usual width
_GATHERED = 3  # pixels that must end on one place to make it part of a centre
_CONFIDENT = 0.83  # the least mean probability of an object
_LEAST = {2: 5, 3: 60}  # pixels of the smallest object, by the number of dimensions


def gather_objects(field: np.ndarray) -> np.ndarray:
    """int32 labels for a field (4, depth, y, x): a logit, and the flow along each axis."""
    shape = field.shape[1:]
    starts = np.argwhere(field[0] > 0)
    ends = np.empty(len(starts), np.int64)
    _travel(field, starts, ends)
    arrivals = np.bincount(ends, minlength=field[0].size).reshape(shape)
    centres, count = scipy.ndimage.label(arrivals >= _GATHERED, np.ones((3, 3, 3)))
    # A pixel that ends just beside a centre belongs to it too.
    centres = np.where(centres, centres, scipy.ndimage.maximum_filter(centres, 3))
    owners = centres.ravel()[ends]

    sizes = np.bincount(owners, minlength=count + 1)
    belief = np.bincount(owners, 1 / (1 + np.exp(-field[0][*starts.T])), count + 1)
    kept = (sizes >= _LEAST[2 if shape[0] == 1 else 3]) & (belief >= _CONFIDENT * sizes)
    labels = np.zeros(shape, np.int32)
    labels[*starts.T] = owners * kept[owners]
    return labels


def enlarge_labels(labels: np.ndarray, logit: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The labels on another grid, with their borders where the interpolated logit crosses zero."""
    planes, rows, columns = [
        np.clip((np.arange(new) + 0.5) * old / new - 0.5, 0, old - 1)
        for old, new in zip(labels.shape, shape, strict=True)
    ]
    out = np.zeros(shape, np.int32)
    _interpolate(np.pad(labels, (0, 1)), np.pad(logit, (0, 1)), planes, rows, columns, out)
    return out


@kernel
def _travel(field: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> None:
    """Move each start along the flow, and note the flat index at which it ends."""
    _, depth, height, width = field.shape
    for n in range(len(starts)):
        z, y, x = starts[n, 0] + 0.5, starts[n, 1] + 0.5, starts[n, 2] + 0.5
        for _ in range(_STEPS):
            plane, row, column = int(z), int(y), int(x)
            z = min(max(z + field[1, plane, row, column], 0), depth - 0.5)
            y = min(max(y + field[2, plane, row, column], 0), height - 0.5)
            x = min(max(x + field[3, plane, row, column], 0), width - 0.5)
        ends[n] = (int(z) * height + int(y)) * width + int(x)


@kernel
def _interpolate(
    labels: np.ndarray,
    logit: np.ndarray,
    planes: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    """A new pixel that is inside takes the label of the nearest of its eight old neighbours."""
    for z in range(len(planes)):
        for y in range(len(rows)):
            for x in range(len(columns)):
                front, top, left = int(planes[z]), int(rows[y]), int(columns[x])
                total, heaviest, label = 0.0, 0.0, 0
                for corner in range(8):
                    plane, row, column = (
                        front + corner // 4,
                        top + corner // 2 % 2,
                        left + corner % 2,
                    )
                    weight = 1 - abs(planes[z] - plane)
                    weight *= (1 - abs(rows[y] - row)) * (1 - abs(columns[x] - column))
                    total += weight * logit[plane, row, column]
                    if labels[plane, row, column] and weight > heaviest:
                        heaviest, label = weight, labels[plane, row, column]
                if total > 0:
                    out[z, y, x] = label
