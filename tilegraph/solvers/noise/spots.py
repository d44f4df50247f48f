"""Giving back the small spots that a denoiser took for noise.

A spot one or two pixels wide has little power in any one cosine of a patch, and changes the distance
between patches little, so every method flattens it. But it stands out in what was removed, once that
is blurred by about the spot's own width.
"""

import numpy as np

from tilegraph.jit import kernel
from tilegraph.solvers.noise.halving import blur
from tilegraph.solvers.noise.stabilise import Stabiliser

SPOTS_REACH = 3

_BLURRED = np.float32(0.375)  # the deviation of white noise after the blur, as a share of its own
_FAINT, _CLEAR = np.float32(3.3), np.float32(4.5)  # deviations, between which a spot comes back
_SPREAD = np.float32(4)  # one marked pixel, blurred and multiplied by this, is 1 at its centre


def restore_spots(result: np.ndarray, noisy: np.ndarray, stabiliser: Stabiliser) -> None:
    """In place, in (channel, depth, y, x) whose noise was white and of deviation 1 if stabilised."""
    given, smooth = stabiliser(noisy), stabiliser(result)
    for index in np.ndindex(result.shape[:2]):
        # Against the blurred result, so that a spot of which half was kept counts in full.
        blur(smooth[index])
        marks = np.subtract(given[index], smooth[index], out=given[index])
        blur(marks)
        _mark(marks)
        blur(marks)
        _give_back(result[index], noisy[index] - result[index], marks)


@kernel
def _mark(blurred: np.ndarray) -> None:
    """Turn each value into how surely it is a spot, from 0 to 1."""
    for row in blurred:
        for x in range(len(row)):
            sureness = (abs(row[x]) / _BLURRED - _FAINT) / (_CLEAR - _FAINT)
            row[x] = min(max(sureness, np.float32(0)), np.float32(1))


@kernel
def _give_back(result: np.ndarray, removed: np.ndarray, marks: np.ndarray) -> None:
    """Half of it is blurred, which holds down the noise that comes back with a spot."""
    blurred = removed.copy()
    blur(blurred)
    for y in range(len(marks)):
        row, sharp, smooth, marked = result[y], removed[y], blurred[y], marks[y]
        for x in range(len(row)):
            if marked[x] > 0:
                share = min(_SPREAD * marked[x], np.float32(1))
                row[x] += share * (sharp[x] + smooth[x]) / np.float32(2)
