"""A Wiener filter on overlapping patches, which takes the picture's power from a first estimate.

Each cosine of a noisy patch is scaled by g^2 / (g^2 + v), where g is the same cosine of the first
estimate, the guide, and v is the noise's variance at that frequency. This brings back detail that
the guide blurred, and takes out the grain that it left. A patch's mean is never changed.
"""

import numpy as np

from tilegraph.jit import kernel
from tilegraph.region import Region
from tilegraph.solvers.basics.lanes import (
    AREA,
    SIDE,
    add_patch,
    load,
    load_patch,
    plus_square,
    product,
    store,
    store_patch,
    total,
)
from tilegraph.solvers.smoothing.collaborative.patches import corners, tables

WIENER_REACH = SIDE - 1
_STEP = 3  # pixels between patches; 2 takes twice as long, and gains 0.04 dB


def wiener(
    noisy: np.ndarray,
    guide: np.ndarray,
    variances: np.ndarray,
    *,
    held: Region,
    bounds: Region,
    write: Region,
) -> np.ndarray:
    """The region `write` of two finite float32 (channel, depth, y, x) blocks that cover `held`.

    `variances` is (channel, 64), for the cosines of a patch. Patches lie on a lattice fixed in
    `bounds`, so the result is the whole image's if the blocks reach `WIENER_REACH` past `write`.
    """
    sharpness = np.ascontiguousarray(variances**-0.5, np.float32)
    sharpness[:, 0] = 0  # marks the mean
    planes, ys, xs = corners(write, held, bounds, (0, 0, 0), _STEP)
    _, height, width = held.shape
    wanted = write.within(held)[1:]
    result = np.empty((len(noisy), *write.shape), np.float32)
    # The noisy plane, the guide, the sums and the weights, a whole number of patches wide.
    work = np.zeros((4, height, width + -width % SIDE), np.float32)
    for channel in range(len(noisy)):
        for index, plane in enumerate(planes):
            work[0, :, :width] = noisy[channel, plane]
            work[1, :, :width] = guide[channel, plane]
            work[2:] = 0
            _filter(work, ys, xs, sharpness[channel], tables(wavelet=False))
            np.divide(work[2][wanted], work[3][wanted], out=result[channel, index])
    return result


@kernel
def _filter(
    work: np.ndarray, ys: np.ndarray, xs: np.ndarray, sharpness: np.ndarray, transforms: np.ndarray
) -> None:
    """Patches in one row share their columns, so those are transformed once for the whole strip."""
    noisy, guide, sums, weights = work[0], work[1], work[2], work[3]
    width = work.shape[2]
    strips = np.empty((3, SIDE, width), np.float32)
    noisy_strip, guide_strip, estimates = strips[0], strips[1], strips[2]
    shares = np.empty(width, np.float32)
    taper = np.sqrt(np.diag(transforms[4]))
    back = np.ascontiguousarray(transforms[2] * taper.reshape(SIDE, 1))
    for y in ys:
        for x in range(0, width, SIDE):
            at = y * width + x
            store_patch(
                noisy_strip, x, width, product(transforms, 0, SIDE, load_patch(noisy, at, width))
            )
            store_patch(
                guide_strip, x, width, product(transforms, 0, SIDE, load_patch(guide, at, width))
            )
        estimates[:] = 0
        shares[:] = 0
        _shrink_strip(strips, xs, sharpness, transforms, taper, shares)
        for x in range(0, width, SIDE):
            add_patch(
                sums, y * width + x, width, product(back, 0, SIDE, load_patch(estimates, x, width))
            )
        for row in range(SIDE):
            line, weight = weights[y + row], taper[row]
            for x in range(width):
                line[x] += weight * shares[x]


@kernel
def _shrink_strip(
    strips: np.ndarray,
    xs: np.ndarray,
    sharpness: np.ndarray,
    transforms: np.ndarray,
    taper: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Add each patch's estimate to the third strip, and its weight to `shares`, from left to right."""
    noisy, guide, estimates = strips[0], strips[1], strips[2]
    width = strips.shape[2]
    shrunk = (sharpness > 0).astype(np.float32)
    back = np.ascontiguousarray(transforms[3] * taper)
    spectra, counts = np.empty((len(xs), AREA), np.float32), np.empty(len(xs), np.float32)
    for k, x in enumerate(xs):
        pilot = product(guide, x, width, load(transforms, AREA, AREA)) * load(sharpness, 0, AREA)
        gain = 1 - load(shrunk, 0, AREA) / plus_square(1, pilot)
        # A patch that keeps fewer cosines keeps less noise, and counts for more.
        counts[k] = np.float32(1) / total(gain * gain)
        store(spectra, k * AREA, gain * counts[k])
    for k, x in enumerate(xs):
        values = product(noisy, x, width, load(transforms, AREA, AREA))
        store(spectra, k * AREA, values * load(spectra, k * AREA, AREA))
    for k, x in enumerate(xs):
        add_patch(estimates, x, width, product(spectra, k * AREA, SIDE, load(back, 0, AREA)))
        store(shares, x, load(shares, x, SIDE) + load(taper, 0, SIDE) * counts[k])
