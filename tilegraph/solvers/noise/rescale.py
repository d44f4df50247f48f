"""Between integers of 8 or 16 bits and float32 `(value - origin) / unit`, each way in one pass.

Arrays are (channel, depth, y, x), and may be parts of larger ones. `origin` and `unit` have a value
for each channel.
"""

import numpy as np

from tilegraph.jit import Single, kernel

SMALL_INTEGERS = tuple(map(np.dtype, (np.uint8, np.int8, np.uint16, np.int16)))


def scaled(block: np.ndarray, origin: np.ndarray, unit: np.ndarray) -> np.ndarray:
    out = np.empty(block.shape, np.float32)
    for channel, planes in enumerate(block):
        values = np.ascontiguousarray(planes).reshape(-1)
        zero, one = np.float32(origin[channel]), np.float32(unit[channel])
        _scale(values, zero, one, out[channel].reshape(-1))
    return out


def rounded(
    planes: np.ndarray,
    origin: np.ndarray,
    unit: np.ndarray,
    dtype: np.dtype,
    top: float = np.inf,
    dither: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """Finite `planes` as `dtype`, clipped to its range and to `top`.

    `dither` is rows that repeat down a plane, and for each channel the value below which they are
    added before rounding.
    """
    out = np.empty(planes.shape, dtype)
    pattern, dim = dither or (np.zeros((1, out.shape[3]), np.float32), np.zeros(len(out)))
    limits = np.float32(np.iinfo(dtype).min), np.float32(min(np.iinfo(dtype).max, top))
    for channel, values in enumerate(planes):
        line = np.float32(origin[channel]), np.float32(unit[channel])
        values = np.ascontiguousarray(values, np.float32)
        _round(values, line, pattern, np.float32(dim[channel]), limits, out[channel])
    return out


@kernel
def _scale(values: np.ndarray, origin: Single, unit: Single, out: np.ndarray) -> None:
    for i in range(len(values)):
        out[i] = (np.float32(values[i]) - origin) / unit


@kernel
def _round(
    planes: np.ndarray,
    line: tuple[Single, Single],
    pattern: np.ndarray,
    dim: Single,
    limits: tuple[Single, Single],
    out: np.ndarray,
) -> None:
    (origin, unit), (low, high) = line, limits
    for depth, y in np.ndindex(planes.shape[:2]):
        given, offsets, row = planes[depth, y], pattern[y % len(pattern)], out[depth, y]
        for x in range(len(row)):
            value = given[x] * unit + origin
            offset = offsets[x]
            value += offset if value < dim else np.float32(0)
            row[x] = np.int32(min(max(np.rint(value), low), high))
