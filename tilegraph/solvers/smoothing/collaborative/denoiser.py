"""Collaborative denoising on the graph of nearest patches, in the manner of BM3D.

A patch and its nearest patches form a group. The group is sparse in the product of a basis on the
patch and the Haar basis on its members, so noise is removed there and the overlapping estimates
are averaged. A first pass thresholds; a second finds the groups again on that result, and takes
Wiener gains from it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tilegraph.errors import InputError
from tilegraph.region import Region, Triple, triple
from tilegraph.solvers.basics.colour import mix
from tilegraph.solvers.basics.filters import cosines
from tilegraph.solvers.basics.lanes import AREA, SIDE
from tilegraph.solvers.smoothing.collaborative.direct import direct_pass
from tilegraph.solvers.smoothing.collaborative.patches import RADIUS, corners, tables
from tilegraph.solvers.smoothing.collaborative.search import nearest_patches
from tilegraph.solvers.smoothing.collaborative.shrinkage import Shrinker
from tilegraph.solvers.smoothing.gaps import FILL_REACH, filled

_STEP = 4  # between the patches that get a group
_FIRST, _SECOND = 16, 32  # patches in a group, in each pass


def collaborative_halo(frames: int = 5) -> Triple:
    """Two passes, and the pixels from which a missing one is filled."""
    depth, side, _ = _reach(frames)
    return 2 * depth, 2 * side + FILL_REACH, 2 * side + FILL_REACH


def collaborative_bytes(channels: int) -> int:
    """The peak memory for each pixel of the block, beside the block itself."""
    return 18 * channels + 24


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
    direct: bool = False,
) -> np.ndarray:
    """Denoise (channel, depth, y, x), and return the region `write` of it as float32.

    `sigma` is the deviation of white noise in the block's units: one value, or one a channel.
    A channel without noise, and any value that is not finite, comes back as it is. `frames` is
    the odd number of planes that the search spans. With `opponent`, `sigma` is that of the
    channels' sum and differences, not of each. `direct` takes about three times as long, and rounds as
    release 0.1.0 did.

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
    white = np.ones((len(noisy), AREA))
    with np.errstate(all="ignore"):  # what overflows is left as it was
        pixels = block[:, *read.within(held)][noisy].astype(np.float32) / scale
        pixels = mix(turn, _widened(filled(pixels)))
        read = Region(read.start, triple(np.add(read.start, pixels.shape[1:])))
        bounds = Region(bounds.start, triple(np.maximum(bounds.stop, read.stop)))
        passes = Passes(white, white, frames, direct=direct)
        pixels = passes(pixels, held=read, bounds=bounds, write=write)
        pixels = mix(np.linalg.inv(turn), pixels)
        pixels *= scale
    for channel, values in zip(noisy, pixels, strict=True):
        np.copyto(result[channel], values, where=np.isfinite(values) & np.isfinite(result[channel]))
    return result


def _widened(pixels: np.ndarray) -> np.ndarray:
    """Mirrored to at least a patch's width and height."""
    short = [(0, max(SIDE - side, 0)) for side in pixels.shape[2:]]
    if np.any(short):
        return np.pad(pixels, [(0, 0), (0, 0), *short], mode="symmetric")
    return pixels


@dataclass(frozen=True)
class Passes:
    """The two passes, for noise of any spectrum, on a finite block at least a patch wide."""

    first: np.ndarray  # (channel, 64): the variance that the first pass assumes for each cosine
    second: np.ndarray
    frames: int
    match_all: bool = False  # compare patches by the sum of the channels, not by the first
    direct: bool = False  # share no work between patches

    def __call__(
        self, pixels: np.ndarray, *, held: Region, bounds: Region, write: Region
    ) -> np.ndarray:
        """The region `write` of float32 (channel, depth, y, x) pixels that cover `held`."""
        search = self.frames // 2, RADIUS, RADIUS
        guided = write.grown(_reach(self.frames))
        guide = self._filter(pixels, None, corners(guided, held, bounds, search, _STEP))
        result = self._filter(pixels, guide, corners(write, held, bounds, search, _STEP))
        return result[:, *write.within(held)]

    def _filter(
        self, noisy: np.ndarray, guide: np.ndarray | None, places: list[np.ndarray]
    ) -> np.ndarray:
        """One pass, over the patches at `places`."""
        if guide is None:
            searched, guide, most, variances = noisy, noisy[:, :0], _FIRST, self.first
        else:
            searched, most, variances = guide, _SECOND, self.second
        # The passes use different bases, so that the second does not confirm the first's errors.
        # A spectrum is given in cosines, so noise that is not white keeps to them.
        wavelet = not guide.size and not np.ptp(variances, axis=1).any()
        sharpness = np.ascontiguousarray(variances**-0.5, np.float32)
        matched = sum(searched[1:], searched[0]) if self.match_all else searched[0]
        reach = self.frames // 2
        if self.direct:
            transforms = tables(wavelet=wavelet)
            return direct_pass(matched, noisy, guide, places, reach, most, transforms, sharpness)
        groups = nearest_patches(matched, places, reach, most)
        shrink = Shrinker(matched.shape, places, reach, groups, wavelet=wavelet)
        result = np.zeros_like(noisy)
        for channel, out in enumerate(result):
            shrink(noisy[channel], guide[channel], sharpness[channel], out)
        return result
