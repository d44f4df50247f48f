"""Objects from a network's field: how sure each pixel is to lie in one, and the way to its centre.

Every pixel of an object follows the flow for a few steps. The places where pixels gather are
*sinks*, and the pixels that reach one sink are one object. All of it is integer arithmetic of a
bounded reach, so a tile with a halo of `REACH` gives exactly what the whole plane gives.
"""

import numpy as np

from tilegraph.jit import kernel
from tilegraph.solvers.objects.components import BOTTOM, LEFT, RIGHT, TOP, Objects

_CERTAIN = 100  # a stored field holds the probability in hundredths
_INSIDE = 50  # from this probability on, a pixel lies in an object
_FAINT = 10  # below this, nothing is stored, so that the field compresses well
_CONFIDENT = 68  # the least mean probability of an object; mimics of nuclei mostly stay below it
_UNIT = 32  # a stored flow of this length is one pixel
_STEP = 1.5  # pixels; the longest step along an axis
_STEPS = 8  # of a leg. A pixel travels two legs, so that the rim of a large nucleus arrives too
_TOGETHER = 256  # pixels that step in turn: their look-ups overlap, and stay in the cache
_TRAVEL = 24  # pixels; as far as both legs can go
_LONGEST_SINK = 48  # pixels; a longer sink belongs to a strand, not to a nucleus
_BESIDE = np.array([[-1, 1, 0, 0], [0, 0, -1, 1]])[..., None]  # rows, then columns
# A pixel's sink is known once all that ends on it is: the way there, the sink, and the way to it.
REACH = _TRAVEL + _LONGEST_SINK + 4 + _TRAVEL


def stored_field(predicted: np.ndarray) -> np.ndarray:
    """A network's float (3, y, x) of logit, flow down and flow right, as int8 (3, y, x)."""
    field = np.zeros(predicted.shape, np.int8)
    _quantise(np.ascontiguousarray(predicted, np.float32), field)
    return field


def follow_flows(field: np.ndarray, origin: tuple[int, int] = (0, 0)) -> np.ndarray:
    """The objects of a `stored_field`, as uint16 marks. `origin` is the plane's place in the image.

    A mark comes from its sink's place in the image, so objects under 255 pixels apart differ.

    >>> flow = np.tile([1, 0, -1], (3, 2))  # two objects, side by side
    >>> field = stored_field(np.stack([np.full((3, 6), 5), [[1] * 6, [0] * 6, [-1] * 6], flow]))
    >>> len(np.unique(follow_flows(field)))
    2
    """
    shape = field.shape[1:]
    field = np.ascontiguousarray(field)
    starts = np.flatnonzero(field[0] >= _INSIDE)
    ends = np.empty_like(starts)
    _travel(field, starts, ends)
    gathered = np.zeros(shape, bool)
    _gather(ends, gathered)
    sinks = Objects.of(gathered)
    owners = sinks.paint(np.arange(1, sinks.count + 1, dtype=np.int32)).ravel()[ends]

    sizes = np.bincount(owners, minlength=sinks.count + 1)[1:]
    belief = np.bincount(owners, field[0].ravel()[starts], sinks.count + 1)[1:]
    boxes = sinks.table(origin)
    extent = (boxes[:, [BOTTOM, RIGHT]] - boxes[:, [TOP, LEFT]]).max(1)
    kept = (belief >= _CONFIDENT * sizes) & (extent <= _LONGEST_SINK)
    names = boxes[:, TOP] % 255 * 255 + boxes[:, LEFT] % 255 + 1

    marks = np.zeros(shape, np.uint16)
    marks.ravel()[starts] = np.append(0, names * kept)[owners]
    # A pixel that ended alone would be a hole, so it joins a neighbour.
    rows, columns = np.divmod(starts[owners == 0], shape[1])
    beside = (rows + _BESIDE[0]).clip(0, shape[0] - 1), (columns + _BESIDE[1]).clip(0, shape[1] - 1)
    marks[rows, columns] = marks[beside].max(0)
    return marks


def resample_marks(
    marks: np.ndarray, probability: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Marks on another grid, with borders where the interpolated probability crosses one half.

    `rows` and `columns` are the new pixels' places in the old plane, in 256ths of a pixel, from
    the centre of its first pixel to that of its last.
    """
    out = np.zeros((len(rows), len(columns)), np.uint16)
    marks, probability = (np.pad(plane, (0, 1), "edge") for plane in (marks, probability))
    _interpolate(marks, probability, rows, columns, out)
    return out


@kernel
def _quantise(predicted: np.ndarray, field: np.ndarray) -> None:
    faint = np.log(_FAINT / (_CERTAIN - _FAINT))
    for y in range(predicted.shape[1]):
        for x in range(predicted.shape[2]):
            logit = predicted[0, y, x]
            if not logit > faint:
                continue
            field[0, y, x] = int(_CERTAIN / (1 + np.exp(-logit)))
            for axis in (1, 2):
                flow = predicted[axis, y, x]
                if not np.isnan(flow):
                    field[axis, y, x] = np.rint(min(max(flow, -1.0), 1.0) * _STEP * _UNIT)


@kernel
def _travel(field: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> None:
    """Move each pixel of an object, a flat index, along the flow for two legs; note its end."""
    _, height, width = field.shape
    ys = np.empty(_TOGETHER, np.uint32)
    xs = np.empty(_TOGETHER, np.uint32)
    legs = np.empty(height * width, np.int32)  # set only at the starts
    for first in range(0, len(starts), _TOGETHER):
        some = starts[first : first + _TOGETHER]
        for n in range(len(some)):
            row = np.uint64(some[n]) // np.uint64(width)
            ys[n] = np.int64(row) * _UNIT + _UNIT // 2
            xs[n] = (some[n] - np.int64(row) * width) * _UNIT + _UNIT // 2
        for _ in range(_STEPS):
            for n in range(len(some)):
                row, column = np.uint64(ys[n] // _UNIT), np.uint64(xs[n] // _UNIT)
                ys[n] = min(max(ys[n] + field[1, row, column], 0), height * _UNIT - 1)
                xs[n] = min(max(xs[n] + field[2, row, column], 0), width * _UNIT - 1)
        for n in range(len(some)):
            ends[first + n] = ys[n] // _UNIT * width + xs[n] // _UNIT
            legs[some[n]] = ends[first + n] - some[n]
    # The second leg is the first leg of the pixel that was reached, which is known by now.
    probability = field[0].reshape(-1)
    for n in range(len(starts)):
        if probability[ends[n]] >= _INSIDE:
            ends[n] += legs[ends[n]]


@kernel
def _gather(ends: np.ndarray, gathered: np.ndarray) -> None:
    """Mark where several pixels end, and one pixel to the right, to join places at a corner."""
    width = gathered.shape[1]
    reached = np.zeros(gathered.size, np.bool_)
    for end in ends:
        if reached[end]:
            row, column = divmod(end, width)
            gathered[row, column] = True
            gathered[row, min(column + 1, width - 1)] = True
        reached[end] = True


@kernel
def _interpolate(
    marks: np.ndarray,
    probability: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    """A new pixel that is likely enough takes the mark of the nearest of its four old neighbours."""
    for y in range(len(rows)):
        top, down = divmod(rows[y], 256)
        for x in range(len(columns)):
            left, right = divmod(columns[x], 256)
            upper = marks[top, left] | marks[top, left + 1]
            if not upper | marks[top + 1, left] | marks[top + 1, left + 1]:
                continue
            total = 0
            heaviest = 0
            mark = 0
            for v in range(2):
                for u in range(2):
                    weight = (down if v else 256 - down) * (right if u else 256 - right)
                    total += weight * probability[top + v, left + u]
                    if marks[top + v, left + u] and weight > heaviest:
                        heaviest = weight
                        mark = marks[top + v, left + u]
            if total >= _INSIDE * 256 * 256:
                out[y, x] = mark
