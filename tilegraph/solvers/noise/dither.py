"""Rounding that keeps the mean of a dim region.

Once the noise is gone, a flat ground of 3.3 would be rounded to 3 throughout, and one of 0.2 photons
to nothing. Adding a fixed pattern first makes the right share of its pixels round up.
"""

import numpy as np

from tilegraph.jit import kernel
from tilegraph.region import Region

_SIDE = 32
_PLASTIC = 1.324718  # steps of 1 / this and 1 / its square spread numbers evenly over a plane


def _pattern() -> np.ndarray:
    """Evenly spaced numbers between -0.5 and 0.5, laid out so that neighbours differ."""
    y, x = np.indices((_SIDE, _SIDE)).reshape(2, -1)
    ranks = np.argsort(np.argsort((x / _PLASTIC + y / _PLASTIC**2) % 1))
    return ((ranks + 0.5) / ranks.size - 0.5).astype(np.float32).reshape(_SIDE, _SIDE)


_PATTERN = _pattern()


def dither(values: np.ndarray, region: Region, dim: np.ndarray) -> None:
    """Add the pattern, in place, where (channel, depth, y, x) is below each channel's `dim`.

    The pattern is fixed in image coordinates, so it neither follows the tiles nor flickers.
    """
    _add(values, dither_pattern(region), dim.astype(values.dtype))


def dither_pattern(region: Region) -> np.ndarray:
    """The pattern for the first rows of a region, after which it repeats."""
    _, top, left = region.start
    rows = _PATTERN.take(np.arange(left, region.stop[2]) % _SIDE, 1)
    return np.roll(rows, -top, 0)


@kernel
def _add(values: np.ndarray, rows: np.ndarray, limits: np.ndarray) -> None:
    for channel, depth, y in np.ndindex(values.shape[:3]):
        row, pattern, limit = values[channel, depth, y], rows[y % _SIDE], limits[channel]
        for x in range(len(row)):
            row[x] += pattern[x] if row[x] < limit else np.float32(0)
