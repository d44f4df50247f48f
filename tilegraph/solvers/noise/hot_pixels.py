"""Hot and dead pixels: single pixels that stand far out from smooth surroundings.

A real spot has passed through the optics, so it lifts the pixels that touch it: by a quarter of its
height if the blur's deviation is 0.6 pixels. A fault of the sensor does not lift them at all.
"""

import numpy as np

from tilegraph.jit import inline, kernel

REACH = 2

_STANDS_OUT = np.float32(4)  # deviations beyond its neighbours; noise alone does so once in 10**6
_PAIRED = np.float32(12)  # the same for two side by side, which a narrow spot can resemble
_SMOOTH = np.float32(1.5)  # and this many times the range of the neighbours, which spares texture
_LIFT_SHARE = np.float32(0.03)  # of its height: what a fault may seem to lift the touching pixels
_LIFT_NOISE = np.float32(1.2)  # deviations more: twice the noise of that measurement


def repair(block: np.ndarray, stabilised: np.ndarray) -> None:
    """Give each faulty pixel of (channel, depth, y, x) its median neighbour's value, in place.

    `stabilised` is the same block as float32 with noise of deviation 1, and NaN where missing.
    """
    if min(block.shape[2:]) <= REACH:
        return
    for channel, depth in np.ndindex(block.shape[:2]):
        faults = _find(stabilised[channel, depth])
        if len(faults):
            y, x, from_y, from_x = faults.T
            block[channel, depth, y, x] = block[channel, depth, from_y, from_x]


@kernel
def _find(plane: np.ndarray) -> np.ndarray:
    """A row for each fault: its y and x, and those of the neighbour that replaces it."""
    height, width = plane.shape
    faults, count = np.empty((16, 4), np.int64), 0
    suspect = np.ones(width, np.bool_)
    around = np.empty((5, 5), np.float32)
    near, order = np.empty(8, np.float32), np.empty(8, np.int64)
    for y in range(height):
        above, below = plane[_mirror(y - 1, height)], plane[_mirror(y + 1, height)]
        _screen(above, plane[y], below, suspect)
        for x in range(width):
            if not suspect[x]:
                continue
            for v in range(5):
                for u in range(5):
                    around[v, u] = plane[_mirror(y + v - 2, height), _mirror(x + u - 2, width)]
            if not _is_fault(around, near, order):
                continue
            if count == len(faults):
                faults = np.concatenate((faults, faults))
            faults[count, 0], faults[count, 1] = y, x
            faults[count, 2] = _mirror(y + order[4] // 3 - 1, height)
            faults[count, 3] = _mirror(x + order[4] % 3 - 1, width)
            count += 1
    return faults[:count]


@inline
def _mirror(index: int, size: int) -> int:
    return size - 1 - abs(size - 1 - abs(index))


@kernel
def _screen(above: np.ndarray, row: np.ndarray, below: np.ndarray, suspect: np.ndarray) -> None:
    """Mark the pixels that stand out from three of the four that touch them; the ends stay marked."""
    up, down, own, right, marks = above[1:], below[1:], row[1:], row[2:], suspect[1:]
    for x in range(len(right)):
        a = max(min(row[x], right[x]), min(up[x], down[x]))
        b = min(max(row[x], right[x]), max(up[x], down[x]))
        marks[x] = max(own[x] - max(a, b), min(a, b) - own[x]) > _STANDS_OUT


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
    ground = outer_sum / np.float32(16)
    return touching - ground < _LIFT_SHARE * (own - ground) + _LIFT_NOISE
