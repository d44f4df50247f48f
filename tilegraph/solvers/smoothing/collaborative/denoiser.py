"""Collaborative denoising on the graph of nearest patches, in the manner of BM3D.

A patch and its nearest patches form a group. The group is sparse in the product of a basis on the
patch and the Haar basis on its members, so noise is removed there and the overlapping estimates
are averaged. A first pass thresholds; a second finds the groups again on that result, and takes
Wiener gains from it.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from tilegraph.errors import InputError
from tilegraph.jit import kernel
from tilegraph.region import Region, Triple, triple
from tilegraph.solvers.basics.colour import mix
from tilegraph.solvers.basics.filters import cosines
from tilegraph.solvers.smoothing.collaborative.groups import (
    RADIUS,
    SPAN,
    find_groups,
    shrink_groups,
)
from tilegraph.solvers.smoothing.collaborative.lanes import SIDE

_STEP = 4  # between the patches that get a group
_FIRST, _SECOND = 16, 32  # patches in a group, in each pass
_KAISER = 2.0


def collaborative_halo(frames: int = 5) -> Triple:
    """Two passes, and the pixels from which a missing one is filled."""
    depth, side, _ = _reach(frames)
    return 2 * depth, 2 * side + SIDE - 1, 2 * side + SIDE - 1


def collaborative_bytes(channels: int) -> int:
    """The peak memory for each pixel of the block, beside the block itself."""
    return 21 * channels + 10


def _reach(frames: int) -> Triple:
    """Of one pass: a pixel lies in a member of a group, whose other members are as far again."""
    return frames - 1, 2 * RADIUS + SIDE - 1, 2 * RADIUS + SIDE - 1


def collaborative(
    block: np.ndarray,
    sigma: float | Sequence[float] | np.ndarray,
    *,
    frames: int = 5,
    opponent: bool = False,
    origin: Triple = (0, 0, 0),
    bounds: Region | None = None,
    write: Region | None = None,
) -> np.ndarray:
    """Denoise (channel, depth, y, x), and return the region `write` of it as float32.

    `sigma` is the deviation of white noise in the block's units: one value, or one a channel.
    A channel without noise, and any value that is not finite, comes back as it is. `frames` is
    the odd number of planes that the search spans. With `opponent`, `sigma` is that of the
    channels' sum and differences, not of each.

    For a part of an image, give the block's `origin` and the image's `bounds`. The result is then
    the whole image's, bit for bit, if the block holds `collaborative_halo` around `write`.
    """
    sigmas = np.broadcast_to(np.asarray(sigma, np.float32), len(block))
    if not (np.isfinite(sigmas) & (sigmas >= 0)).all():
        raise InputError(f"sigma: must be finite and not negative, not {sigma}")
    if frames < 1 or frames % 2 == 0:
        raise InputError(f"frames: must be odd and positive, not {frames}")
    held = Region(origin, triple(np.add(origin, block.shape[1:])))
    bounds = bounds or held
    write = write or held & bounds
    result = block[:, *write.within(held)].astype(np.float32, order="C")
    noisy = np.flatnonzero(sigmas)
    if not len(noisy) or not write.size:
        return result

    read = write.grown(collaborative_halo(frames)) & held & bounds
    # An image narrower than a patch is mirrored, and repeated noise is that much stronger.
    repeats = np.prod([max(SIDE / side, 1) for side in bounds.shape[1:]])
    scale = sigmas[noisy, None, None, None] * np.float32(np.sqrt(repeats))
    turn = cosines(len(noisy))
    if opponent:
        turn, scale = turn * (sigmas.max() / sigmas)[:, None], np.full_like(scale, scale.max())
    with np.errstate(all="ignore"):  # what overflows is left as it was
        pixels = mix(
            turn, _prepared(block[:, *read.within(held)][noisy].astype(np.float32) / scale)
        )
        read = Region(read.start, triple(np.add(read.start, pixels.shape[1:])))
        bounds = Region(bounds.start, triple(np.maximum(bounds.stop, read.stop)))
        guided = write.grown(_reach(frames))
        guide = _filter(pixels, None, _corners(guided, read, bounds, frames), frames)
        pixels = _filter(pixels, guide, _corners(write, read, bounds, frames), frames)
        del guide
        pixels = mix(np.linalg.inv(turn), pixels[:, *write.within(read)])
        pixels *= scale
    for channel, values in zip(noisy, pixels, strict=True):
        np.copyto(result[channel], values, where=np.isfinite(values) & np.isfinite(result[channel]))
    return result


def _prepared(pixels: np.ndarray) -> np.ndarray:
    """Finite, and at least a patch wide."""
    if not np.isfinite(pixels).all():
        gappy, pixels = np.ascontiguousarray(pixels), pixels.copy()
        _fill(gappy.reshape(-1, *gappy.shape[2:]), pixels.reshape(-1, *gappy.shape[2:]))
    short = [(0, max(SIDE - side, 0)) for side in pixels.shape[2:]]
    if np.any(short):
        pixels = np.pad(pixels, [(0, 0), (0, 0), *short], mode="symmetric")
    return pixels


@kernel
def _fill(planes: np.ndarray, filled: np.ndarray) -> None:
    """A missing value becomes the mean of the nearest square that has any, up to a patch away."""
    count, height, width = planes.shape
    for plane in range(count):
        for y in range(height):
            for x in range(width):
                if np.isfinite(planes[plane, y, x]):
                    continue
                found, amount, radius = 0, 0.0, 1
                while not found and radius < SIDE:
                    for v in range(max(y - radius, 0), min(y + radius + 1, height)):
                        for u in range(max(x - radius, 0), min(x + radius + 1, width)):
                            if np.isfinite(planes[plane, v, u]):
                                found += 1
                                amount += planes[plane, v, u]
                    radius = 2 * radius + 1
                filled[plane, y, x] = amount / max(found, 1)


def _corners(wanted: Region, read: Region, bounds: Region, frames: int) -> list[np.ndarray]:
    """Along each axis, in the block, the image's grid of patches whose groups touch `wanted`."""
    axes = []
    for axis, (side, step, radius) in enumerate(
        [(1, 1, frames // 2), *[(SIDE, _STEP, RADIUS)] * 2]
    ):
        first = max(wanted.start[axis] - radius - side + 1, read.start[axis])
        last = min(wanted.stop[axis] - 1 + radius, read.stop[axis] - side)
        places = np.arange(first, last + 1)
        on_grid = ((places - bounds.start[axis]) % step == 0) | (places == bounds.stop[axis] - side)
        axes.append(places[on_grid] - read.start[axis])
    return axes


def _filter(
    noisy: np.ndarray, guide: np.ndarray | None, corners: list[np.ndarray], frames: int
) -> np.ndarray:
    """One pass. Groups are added in the image's raster order, so every pixel's sum is fixed."""
    (ds, ys, xs), most = corners, _FIRST if guide is None else _SECOND
    searched = noisy if guide is None else guide
    padded = np.pad(searched[0], [(0, 0), (0, 0), (RADIUS, SPAN - RADIUS)])
    tables, guide = _tables(wavelet=guide is None), noisy[:0] if guide is None else guide
    sums, weights = np.zeros_like(noisy), np.zeros_like(noisy)
    members, counts = np.empty((len(xs), most), np.int64), np.empty(len(xs), np.int64)
    for d in ds:
        for y in ys:
            find_groups(padded, d, y, xs, frames // 2, members, counts)
            shrink_groups(noisy, guide, members, counts, tables, sums, weights)
    return np.divide(sums, weights, out=sums, where=weights > 0)


@cache
def _tables(*, wavelet: bool) -> np.ndarray:
    """The passes use different bases, so that the second does not confirm the first's errors."""
    basis = cosines(SIDE)
    if wavelet:
        import pywt

        smooth = np.eye(SIDE)
        details: list[np.ndarray] = []
        while len(smooth) > 1:
            smooth, detail = pywt.dwt(smooth, "bior1.5", "periodization", axis=0)
            details.insert(0, detail)
        basis = np.vstack([smooth, *details])
        basis /= np.linalg.norm(basis, axis=1, keepdims=True)
    inverse, window = np.linalg.inv(basis), np.kaiser(SIDE, _KAISER)
    return np.array([basis, basis.T, inverse, inverse.T, np.outer(window, window)], np.float32)
