"""Hot and dead pixels: single pixels that stand far out from smooth surroundings.

A real spot has passed through the optics, so it lifts the pixels that touch it: by a quarter of its
height if the blur's deviation is 0.6 pixels. A fault of the sensor does not lift them at all.
"""

from collections.abc import Callable

import numpy as np

from tilegraph.jit import inline, kernel
from tilegraph.solvers.noise.curve import Curve

REACH = 2

_STANDS_OUT = np.float32(4)  # deviations beyond its neighbours; noise alone does so once in 10**6
_PAIRED = np.float32(12)  # the same for two side by side, which a narrow spot can resemble
_SMOOTH = np.float32(1.5)  # and this many times the range of the neighbours, which spares texture
_LIFT_SHARE = np.float32(0.03)  # of its height: what a fault may seem to lift the touching pixels
_LIFT_NOISE = np.float32(1.2)  # deviations more: twice the noise of that measurement
_WILD = 1.5  # times a large step between neighbours: a deviation that bright parts hardly pass
_BUMPS = np.float32(2.2)  # deviations: the most that noise alone makes the surroundings bumpy
_GLINT = np.float32(
    7
)  # a glint in texture stands out by up to this many times the bumps beyond that


def repair(planes: np.ndarray, curve: Curve, stabilise: Callable[[np.ndarray], np.ndarray]) -> None:
    """Give each faulty pixel of (y, x) or (plane, y, x) its median neighbour's value, in place.

    `curve` gives the noise of the planes' values, and `stabilise` turns an array of them
    into float32 with noise of deviation 1, and NaN where missing. It is given only the
    few pixels that might be faulty and their surroundings.
    """
    stack = planes if planes.ndim == 3 else planes[None]
    _, height, width = stack.shape
    if min(height, width) <= REACH:
        return
    # Wide types keep their digits, since they may hold a large offset. Bytes are screened in 16 bits.
    wide = np.int16 if stack.itemsize == 1 else np.result_type(stack.dtype, np.float32).type
    values = stack.astype(wide) if stack.dtype == np.float16 else stack
    least = _STANDS_OUT * np.sqrt(curve.variance.min())
    margin = np.array([min(least, 256) if wide is np.int16 else least]).astype(wide)
    parts = curve.brightness, curve.variance, float(curve.gain)
    found = [_suspects(plane, margin, *parts) for plane in values]
    y, x = np.divmod(np.concatenate(found), width)
    if not len(y):
        return
    d = np.repeat(np.arange(len(stack)), [len(suspects) for suspects in found])
    steps = np.arange(-REACH, REACH + 1)
    rows, columns = _mirror(y[:, None] + steps, height), _mirror(x[:, None] + steps, width)
    around = stack[d[:, None, None], rows[:, :, None], columns[:, None, :]]
    medians = _judge(np.ascontiguousarray(stabilise(around)))
    faults = np.flatnonzero(medians >= 0)
    down, across = np.divmod(medians[faults], 3)
    stack[d[faults], y[faults], x[faults]] = around[faults, down + 1, across + 1]


def repair_wild(planes: np.ndarray) -> None:
    """Before the noise is known: the same for the wildest faults of float32 (plane, y, x).

    Where there are many, nearly every block holds one, and they would be measured as noise.
    """
    steps = abs(np.diff(planes[:, ::8])).ravel()
    steps = steps[steps > 0]
    if len(steps) > 100:
        deviation = _WILD * float(np.quantile(steps, 0.8))
        stacked = planes.reshape(-1, planes.shape[2])
        repair(stacked, Curve.even(deviation**2), lambda values: values / np.float32(deviation))


def _mirror(index: np.ndarray, size: int) -> np.ndarray:
    return size - 1 - abs(size - 1 - abs(index))


@kernel
def _suspects(
    plane: np.ndarray, margin: np.ndarray, knots: np.ndarray, variances: np.ndarray, gain: float
) -> np.ndarray:
    """The flat indices of the pixels that `_screen` marks, and that noise does not explain.

    It works in the dtype of `margin`, which holds one value. The rest are the parts of a `Curve`.
    """
    height, width = plane.shape
    found, count = np.empty(width, np.int64), 0
    lines = np.empty((3, width + 2), margin.dtype)  # the last three rows, with mirrored ends
    words = np.zeros(width // 8 + 1, np.uint64)  # eight marks each, to pass over them quickly
    marks = words.view(np.uint8)[:width]
    _load(plane[1], lines[2])
    _load(plane[0], lines[0])
    for y in range(height):
        above, row, below = lines[(y + 2) % 3], lines[y % 3], lines[(y + 1) % 3]
        _load(plane[y + 1 if y + 1 < height else y - 1], below)
        _screen(above, row, below, margin[0], marks)
        if count + width > len(found):
            found = np.concatenate((found, found))
        for word in range(len(words)):
            if not words[word]:
                continue
            for x in range(8 * word, min(8 * word + 8, width)):
                if not marks[x]:
                    continue
                own = row[x + 1]
                _, low, high, _ = _ring_ranks(above, row, below, x)
                nearer = high if own > high else low
                variance = min(
                    _variance(own, knots, variances, gain),
                    _variance(nearer, knots, variances, gain),
                )
                if abs(own - nearer) > _STANDS_OUT * np.sqrt(variance):
                    found[count] = y * width + x
                    count += 1
    return found[:count]


@inline
def _variance(value: float, knots: np.ndarray, variances: np.ndarray, gain: float) -> float:
    """As `Curve` gives it."""
    if value >= knots[-1]:
        return variances[-1] + gain * (value - knots[-1])
    if not value > knots[0]:
        return variances[0]
    k = 1
    while value > knots[k]:
        k += 1
    share = (value - knots[k - 1]) / (knots[k] - knots[k - 1])
    return variances[k - 1] + share * (variances[k] - variances[k - 1])


@inline
def _ranked(a: float, b: float, c: float, d: float) -> tuple[float, float, float, float]:
    one, other = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
    return min(min(a, b), min(c, d)), min(one, other), max(one, other), max(max(a, b), max(c, d))


@inline
def _ring_ranks(
    above: np.ndarray, row: np.ndarray, below: np.ndarray, x: int
) -> tuple[float, float, float, float]:
    """The two lowest and the two highest of the eight values round `row[x + 1]`."""
    left, middle, right = np.uint64(x), np.uint64(x + 1), np.uint64(x + 2)
    a = _ranked(row[left], row[right], above[middle], below[middle])
    b = _ranked(above[left], above[right], below[left], below[right])
    low = min(max(a[0], b[0]), min(a[1], b[1]))
    high = max(min(a[3], b[3]), max(a[2], b[2]))
    return min(a[0], b[0]), low, high, max(a[3], b[3])


@inline
def _load(row: np.ndarray, line: np.ndarray) -> None:
    inner = line[1:]
    for x in range(len(row)):
        inner[x] = row[x]
    line[0], line[-1] = line[2], line[-3]


@kernel
def _screen(
    above: np.ndarray, row: np.ndarray, below: np.ndarray, margin: float, marks: np.ndarray
) -> None:
    """Mark the pixels that stand out from seven of their eight neighbours.

    They must do so by `margin`, and by more than those seven differ.
    """
    own = row[1:]
    for x in range(len(marks)):
        lowest, low, high, highest = _ring_ranks(above, row, below, x)
        hot = own[x] - high > max(margin, high - lowest)
        dead = low - own[x] > max(margin, highest - low)
        marks[x] = hot | dead


@kernel
def _judge(surroundings: np.ndarray) -> np.ndarray:
    """For each 5 x 5: if its middle is a fault, its median neighbour's place in 3 x 3; else -1."""
    medians = np.full(len(surroundings), -1)
    near, order = np.empty(8, np.float32), np.empty(8, np.int64)
    for k, around in enumerate(surroundings):
        if _is_fault(around, near, order):
            medians[k] = order[4]
    return medians


@kernel
def _is_fault(around: np.ndarray, near: np.ndarray, order: np.ndarray) -> bool:
    """For the middle of 5 x 5 pixels. Leaves the places of its 8 neighbours, ranked, in `order`."""
    touching = (around[1, 2] + around[3, 2] + around[2, 1] + around[2, 3]) / np.float32(4)
    sign = np.float32(1 if around[2, 2] > touching else -1)  # a dead pixel is a hot one, negated
    own = sign * around[2, 2]
    count, outer_sum, outer_top = 0, np.float32(0), np.float32(-np.inf)
    for v in range(5):
        for u in range(5):
            value = sign * around[v, u]
            if np.isnan(value):
                return False
            if v in (0, 4) or u in (0, 4):
                outer_sum += value
                outer_top = max(outer_top, value)
            elif v != 2 or u != 2:
                k = count
                while k and near[k - 1] > value:
                    near[k], order[k] = near[k - 1], order[k - 1]
                    k -= 1
                near[k], order[k] = value, 3 * (v - 1) + u - 1
                count += 1

    top, touching = near[7], sign * touching
    if near[7] - max(near[6], outer_top) > _PAIRED:  # two faults side by side, and no line
        top = near[6]
        if order[7] % 2:
            touching -= (near[7] - top) / np.float32(4)
    if own - top < max(_STANDS_OUT, _SMOOTH * (top - near[0])):
        return False
    if own - top < _GLINT * (_bumps(around) - _BUMPS):
        return False
    ground = outer_sum / np.float32(16)
    return touching - ground < _LIFT_SHARE * (own - ground) + _LIFT_NOISE


@kernel
def _bumps(around: np.ndarray) -> np.float32:
    """The range of the outer ring of 5 x 5 pixels, but for its slope and one stray value.

    The mean of two opposite pixels has no part in the slope.
    """
    means = np.empty(8, np.float32)
    for k in range(4):
        means[k] = (around[0, k] + around[4, 4 - k]) / np.float32(2)
        means[k + 4] = (around[k, 4] + around[4 - k, 0]) / np.float32(2)
    means.sort()
    return min(means[7] - means[1], means[6] - means[0])
