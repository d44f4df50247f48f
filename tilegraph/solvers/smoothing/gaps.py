"""Stand-ins for missing pixels, for solvers that need whole patches."""

import numpy as np

from tilegraph.jit import kernel

FILL_REACH = 7


def filled(pixels: np.ndarray) -> np.ndarray:
    """float32 (..., y, x), in which each value that is not finite is the mean of those near it.

    It is zero if there is none within `FILL_REACH`. Without gaps, the array itself is returned.
    """
    if np.isfinite(pixels).all():
        return pixels
    gappy = np.ascontiguousarray(pixels).reshape(-1, *pixels.shape[-2:])
    whole = gappy.copy()
    _fill(gappy, whole)
    return whole.reshape(pixels.shape)


@kernel
def _fill(planes: np.ndarray, whole: np.ndarray) -> None:
    """From the smallest of three squares that holds any finite value."""
    count, height, width = planes.shape
    for plane in range(count):
        for y in range(height):
            for x in range(width):
                if np.isfinite(planes[plane, y, x]):
                    continue
                found, amount, radius = 0, 0.0, 1
                while not found and radius <= FILL_REACH:
                    for v in range(max(y - radius, 0), min(y + radius + 1, height)):
                        for u in range(max(x - radius, 0), min(x + radius + 1, width)):
                            if np.isfinite(planes[plane, v, u]):
                                found += 1
                                amount += planes[plane, v, u]
                    radius = 2 * radius + 1
                whole[plane, y, x] = amount / max(found, 1)
