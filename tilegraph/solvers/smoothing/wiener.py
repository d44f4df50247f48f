"""A Wiener filter on overlapping patches, which takes the picture's power from a first estimate.

Each cosine of a noisy patch is scaled by g^2 / (g^2 + v), where g is the same cosine of the first
estimate, the guide, and v is the noise's variance at that frequency. This brings back detail that
the guide blurred, and takes out the grain that it left. A patch's mean is never changed.
"""

import numpy as np

from tilegraph.jit import Single, kernel
from tilegraph.region import Region
from tilegraph.solvers.basics.lanes import (
    AREA,
    SIDE,
    add_patch,
    aligned_zeros,
    load,
    plus_square,
    store,
    total,
)
from tilegraph.solvers.smoothing.collaborative.patches import TAPER, corners
from tilegraph.solvers.smoothing.collaborative.strips import (
    WINDOW,
    backward,
    close_strip,
    forward,
    open_strip,
)

WIENER_REACH = SIDE - 1
_STEP = 3  # pixels between patches; 2 takes twice as long, and gains 0.04 dB
_BATCH = 16  # patches that go through each stage together, so that none waits for the last


def wiener(
    noisy: np.ndarray,
    guide: np.ndarray,
    variances: np.ndarray,
    *,
    held: Region,
    bounds: Region,
    write: Region,
    share: float = 0,
) -> np.ndarray:
    """The region `write` of two finite float32 (channel, depth, y, x) blocks that cover `held`.

    `variances` is (channel, 64), for the cosines of a patch. Patches lie on a lattice fixed in
    `bounds`, so the result is the whole image's if the blocks reach `WIENER_REACH` past `write`.
    The result is mixed with this `share` of the guide.
    """
    # As a strip holds them: by the frequency along x, then that along y.
    sharpness = variances.reshape(-1, SIDE, SIDE).swapaxes(1, 2).reshape(-1, AREA) ** -0.5
    sharpness = np.ascontiguousarray(sharpness, np.float32)
    sharpness[:, 0] = 0  # marks the mean
    planes, ys, xs = corners(write, held, bounds, (0, 0, 0), _STEP)
    _, height, width = held.shape
    _, top, left = (span.start for span in write.within(held))
    result = np.empty((len(noisy), *write.shape), np.float32)
    sums = np.empty((2, height, width), np.float32)  # of the estimates, and of their weights
    strips = aligned_zeros(3, width, SIDE)  # noisy, the guide's, and the estimates
    for channel in range(len(noisy)):
        for index, plane in enumerate(planes):
            sums.fill(0)
            given, pilot = (np.ascontiguousarray(block[channel, plane]) for block in (noisy, guide))
            _filter(given, pilot, ys, xs, sharpness[channel], strips, sums)
            _finish(sums, pilot, top, left, np.float32(share), result[channel, index])
    return result


@kernel
def _finish(
    sums: np.ndarray, guide: np.ndarray, top: int, left: int, share: Single, out: np.ndarray
) -> None:
    """The mean estimate from (top, left) on, mixed with the guide."""
    for y in range(len(out)):
        estimates, weights = sums[0, top + y, left:], sums[1, top + y, left:]
        row, pilot = out[y], guide[top + y, left:]
        for x in range(len(row)):
            mean = estimates[x] / weights[x]
            row[x] = mean + share * (pilot[x] - mean)


@kernel
def _filter(
    noisy: np.ndarray,
    guide: np.ndarray,
    ys: np.ndarray,
    xs: np.ndarray,
    sharpness: np.ndarray,
    strips: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the patches' estimates and their weights to `sums`, in raster order."""
    width, each, wavelet = noisy.shape[1], strips.size // 3, bool(np.bool_(False))
    shares = np.empty(width, np.float32)
    for y in ys:
        open_strip(noisy, y * width, wavelet, strips, int(np.intp(0)))
        open_strip(guide, y * width, wavelet, strips, each)
        shares[:] = 0
        _shrink_strip(strips, xs, sharpness, shares)
        close_strip(strips, 2 * each, wavelet, sums, y * width)
        for row in range(SIDE):
            line, weight = sums[1, y + row], TAPER[row]
            for x in range(width):
                line[x] += weight * shares[x]


@kernel
def _shrink_strip(
    strips: np.ndarray, xs: np.ndarray, sharpness: np.ndarray, shares: np.ndarray
) -> None:
    """Add each patch's estimate to the third strip, and its weight to `shares`, from left to right."""
    each = strips.size // 3
    shrunk = (sharpness > 0).astype(np.float32)
    gains, weights = np.empty((_BATCH, AREA), np.float32), np.empty(_BATCH, np.float32)
    for start in range(0, len(xs), _BATCH):
        count = min(_BATCH, len(xs) - start)
        for k in range(count):
            pilot = forward(load(strips, each + xs[start + k] * SIDE, AREA), False)
            power = plus_square(1, pilot * load(sharpness, 0, AREA))
            store(gains, k * AREA, 1 - load(shrunk, 0, AREA) / power)
        for k in range(count):
            # A patch that keeps fewer cosines keeps less noise, and counts for more.
            gain = load(gains, k * AREA, AREA)
            weights[k] = np.float32(1) / total(gain * gain)
        for k in range(count):
            values = forward(load(strips, xs[start + k] * SIDE, AREA), False)
            store(gains, k * AREA, values * load(gains, k * AREA, AREA) * weights[k])
        for k in range(count):
            x = xs[start + k]
            patch = backward(load(gains, k * AREA, AREA), False) * load(WINDOW, 0, AREA)
            add_patch(strips, 2 * each + x * SIDE, SIDE, patch)
            store(shares, x, load(shares, x, SIDE) + load(TAPER, 0, SIDE) * weights[k])
