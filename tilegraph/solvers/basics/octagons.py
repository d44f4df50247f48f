"""Grey morphology of uint8 planes by octagons, as lines in four directions one after another.

A plane is taken as one run. Rows run on into each other, which spoils only a margin.
"""

import numpy as np

from tilegraph.jit import kernel


def highest(plane: np.ndarray, radius: int) -> np.ndarray:
    """The largest of (y, x) in an octagon; meaningless within `radius` of the edges."""
    return _extremes(plane, radius, [True])


def opening(plane: np.ndarray, radius: int) -> np.ndarray:
    """Without the peaks that an octagon does not fit in. Reach: twice `radius`."""
    return _extremes(plane, radius, [False, True])


def closing(plane: np.ndarray, radius: int) -> np.ndarray:
    """Without the pits that an octagon does not fit in. Reach: twice `radius`."""
    return _extremes(plane, radius, [True, False])


def _extremes(plane: np.ndarray, radius: int, largest: list[bool]) -> np.ndarray:
    """The largest or else the least in an octagon, once for each entry of `largest`."""
    run = np.ascontiguousarray(plane).reshape(-1)
    shifts = np.array(_shifts(radius, plane.shape[1]), np.int64)
    return _passes(run, shifts, np.array(largest)).reshape(plane.shape)


def _shifts(radius: int, width: int) -> list[int]:
    """For each pass, how far along the run its two other pixels lie."""
    slant = int(0.3 * radius)
    straight = radius - 2 * slant
    shifts = []
    for stride, half in ((1, straight), (width, straight), (width - 1, slant), (width + 1, slant)):
        done = 0
        while done < half:  # each pass trebles the line
            step = min(2 * done + 1, half - done)
            shifts.append(step * stride)
            done += step
    return shifts


@kernel
def _passes(run: np.ndarray, shifts: np.ndarray, largest: np.ndarray) -> np.ndarray:
    source = run
    buffers = np.empty((2, run.size), np.uint8)
    for n in range(len(largest) * len(shifts)):
        shift = shifts[n % len(shifts)]
        out = buffers[n % 2]
        out[:shift] = 0
        out[max(out.size - shift, 0) :] = 0
        middle = source[shift:]
        after = source[2 * shift :]
        target = out[shift:]
        if largest[n // len(shifts)]:
            for i in range(after.size):
                target[i] = max(source[i], middle[i], after[i])
        else:
            for i in range(after.size):
                target[i] = min(source[i], middle[i], after[i])
        source = out
    return source
