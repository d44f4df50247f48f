"""Rounding that keeps the mean of a dim region.

Once the noise is gone, a flat ground of 3.3 would be rounded to 3 throughout, and one of 0.2 photons
to nothing. Adding a fixed pattern first makes the right share of its pixels round up.
"""

import numpy as np

from tilegraph.region import Region

_DIM = 50  # above this, half a step of the values is under 1%
_SIDE = 32
_PLASTIC = 1.324718  # steps of 1 / this and 1 / its square spread numbers evenly over a plane


def _pattern() -> np.ndarray:
    """Evenly spaced numbers between -0.5 and 0.5, laid out so that neighbours differ."""
    y, x = np.indices((_SIDE, _SIDE)).reshape(2, -1)
    ranks = np.argsort(np.argsort((x / _PLASTIC + y / _PLASTIC**2) % 1))
    return ((ranks + 0.5) / ranks.size - 0.5).astype(np.float32).reshape(_SIDE, _SIDE)


_PATTERN = _pattern()


def dither(values: np.ndarray, region: Region, black: np.ndarray) -> None:
    """Add the pattern, in place, where (channel, depth, y, x) is near each channel's `black`.

    The pattern is fixed in image coordinates, so it neither follows the tiles nor flickers.
    """
    ys, xs = (np.arange(region.start[axis], region.stop[axis]) % _SIDE for axis in (1, 2))
    pattern = _PATTERN.take(xs, 1).take(ys, 0)
    for planes, level in zip(values, black.tolist(), strict=True):
        planes += pattern * (planes < level + _DIM)
