"""The few filters of scipy.ndimage that every slide needs, with the same bits as scipy's.

Importing scipy's would add a fifth to the time of a small slide. `mode` is that of `np.pad`.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np

Mode = Literal["edge", "symmetric", "constant"]
_DEVIATIONS = 4  # of a Gaussian, at which it is cut off


def in_square(pick: np.ufunc, values: np.ndarray, radius: int) -> np.ndarray:
    """`np.maximum` or `np.minimum` within `radius` along the last two axes.

    It takes shifts of doubling length, which is quicker than scipy's filter.
    """
    for axis in (-2, -1):
        done = 0
        while done < radius:
            step = min(done + 1, radius - done)
            source = values.swapaxes(axis, -1)
            values = values.copy()
            target = values.swapaxes(axis, -1)
            pick(target[..., step:], source[..., :-step], out=target[..., step:])
            pick(target[..., :-step], source[..., step:], out=target[..., :-step])
            done += step
    return values


def correlate_evenly(
    values: np.ndarray, weights: Sequence[float] | np.ndarray, axis: int, mode: Mode
) -> np.ndarray:
    """Along one axis of floats, with an odd number of weights that read the same both ways."""
    reach = len(weights) // 2
    margins = [(reach, reach) if n == axis % values.ndim else (0, 0) for n in range(values.ndim)]
    lines = np.pad(values, margins, mode).astype(np.float64, copy=False).swapaxes(0, axis)
    length = values.shape[axis]
    sums = lines[reach : reach + length] * weights[reach]
    pair = np.empty_like(sums)
    for before in range(reach):
        np.add(lines[before:][:length], lines[2 * reach - before :][:length], out=pair)
        pair *= weights[before]
        sums += pair
    return sums.swapaxes(0, axis).astype(values.dtype, copy=False)


def gaussian(values: np.ndarray, sigma: float, mode: Mode) -> np.ndarray:
    """A blur of floats along their last two axes."""
    reach = int(_DEVIATIONS * sigma + 0.5)
    weights = np.exp(-0.5 / (sigma * sigma) * np.arange(-reach, reach + 1) ** 2)
    for axis in (-2, -1):
        values = correlate_evenly(values, weights / weights.sum(), axis, mode)
    return values
