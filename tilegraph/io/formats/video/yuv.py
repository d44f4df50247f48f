"""The kernels between planes of YUV and (channel, y, x) RGB, both as whole numbers up to `top`.

`matrix` and `offset` are float32. A chroma sample stands for `down` x `across` pixels.
"""

import numpy as np

from tilegraph.jit import Single, inline, kernel

Planes = tuple[np.ndarray, np.ndarray, np.ndarray]
_HALF = np.float32(0.5)


@kernel
def to_rgb(
    planes: Planes,
    matrix: np.ndarray,
    offset: np.ndarray,
    down: int,
    across: int,
    top: Single,
    rgb: np.ndarray,
) -> None:
    """RGB = matrix (YUV - offset), with chroma repeated."""
    lumas, blues, reds = planes
    _, height, width = rgb.shape
    tints = np.empty((3, width + across), np.float32)
    black, gain = offset[0], matrix[0, 0]
    for y in range(height):
        if y % down == 0:
            _spread_tints(blues[y // down], reds[y // down], matrix, offset, width, across, tints)
        for channel in range(3):
            luma, tint, row = lumas[y], tints[channel], rgb[channel, y]
            for x in range(width):
                row[x] = _code((np.float32(luma[x]) - black) * gain + _HALF + tint[x], top)


@inline
def _spread_tints(
    blues: np.ndarray,
    reds: np.ndarray,
    matrix: np.ndarray,
    offset: np.ndarray,
    width: int,
    across: int,
    tints: np.ndarray,
) -> None:
    """What a row of chroma adds to each channel of each pixel."""
    no_blue, no_red = offset[1], offset[2]
    for channel in range(3):
        of_blue, of_red, row = matrix[channel, 1], matrix[channel, 2], tints[channel]
        for x in range((width + across - 1) // across):
            blue, red = np.float32(blues[x]) - no_blue, np.float32(reds[x]) - no_red
            tint = of_blue * blue + of_red * red
            if across == 2:  # the usual case, which then vectorises
                row[2 * x] = row[2 * x + 1] = tint
            else:
                for n in range(across):
                    row[across * x + n] = tint


@kernel
def to_yuv(
    rgb: np.ndarray,
    matrix: np.ndarray,
    offset: np.ndarray,
    down: int,
    across: int,
    top: Single,
    planes: Planes,
) -> None:
    """YUV = matrix RGB + offset, where chroma takes the sums of its pixels."""
    _, height, width = rgb.shape
    row, sums = np.empty((3, width), np.float32), np.empty((3, width), np.float32)
    for y in range(height):
        first = y % down == 0
        for channel in range(3):
            given, values, totals = rgb[channel, y], row[channel], sums[channel]
            for x in range(width):
                values[x] = given[x]
                totals[x] = values[x] if first else totals[x] + values[x]
        _mix_row(row, width, matrix[0], offset[0], top, planes[0][y])
        if y % down == down - 1:
            for channel in range(3):
                totals, values = sums[channel], row[channel]
                values[:] = 0
                for n in range(across):
                    for x in range(width // across):
                        values[x] += totals[np.uint64(across * x + n)]
            _mix_row(row, width // across, matrix[1], offset[1], top, planes[1][y // down])
            _mix_row(row, width // across, matrix[2], offset[2], top, planes[2][y // down])


@kernel
def _mix_row(
    rgb: np.ndarray, count: int, factors: np.ndarray, offset: Single, top: Single, out: np.ndarray
) -> None:
    r, g, b = factors[0], factors[1], factors[2]
    for x in range(count):
        out[x] = _code(r * rgb[0, x] + g * rgb[1, x] + b * rgb[2, x] + (offset + _HALF), top)


@inline
def _code(value: Single, top: Single) -> np.int32:
    return np.int32(min(max(value, np.float32(0)), top))
