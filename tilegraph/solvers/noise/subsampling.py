"""Whether a picture holds one colour for each 2 x 2 square, as most video does."""

from collections.abc import Iterable

import numpy as np

from tilegraph.solvers.basics.colour import OPPONENT, mix

# Rounding and clipping leave small steps of colour within a square. Their power must be under this
# share of the steps between squares, which it equals in a picture with full colour.
_OF_STEPS_BETWEEN = 0.5
_OF_NOISE = 0.1  # and under this share of the noise's variance, so that nothing of note is lost


def has_subsampled_colour(windows: Iterable[np.ndarray], variance: float) -> bool:
    """From finite float32 (colour, y, x) windows that start at even coordinates, and their noise."""
    within, between = np.zeros(2), np.zeros(2)  # along y and x
    count = 0
    for window in windows:
        tints = mix(OPPONENT[1:], window)
        for axis, lines in enumerate((tints, tints.swapaxes(1, 2))):
            steps = np.square(np.diff(lines, axis=1))
            pairs = steps.shape[1] // 2 * 2
            within[axis] += steps[:, 0:pairs:2].sum()
            between[axis] += steps[:, 1:pairs:2].sum()
        count += tints.size // 2
    most = np.minimum(_OF_STEPS_BETWEEN * between, _OF_NOISE * variance * count)
    return bool((within < most).all())
