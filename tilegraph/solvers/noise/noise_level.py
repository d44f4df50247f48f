"""The standard deviation of white noise, from the flattest blocks of an image (after Ponomarenko).

Blocks are ranked by their low frequencies and measured by their high ones. The two are independent
in noise, so choosing flat blocks keeps texture out without choosing quiet noise.
"""

import numpy as np

from tilegraph.solvers.basics.colour import OPPONENT
from tilegraph.solvers.basics.filters import cosines

_SIDES = 8, 4, 2  # smaller blocks only where missing pixels leave too few whole ones
_FLATTEST = 0.1
_FEWEST = 32
_CLIPPED = 0.1  # a block with more of its pixels at the image's extremes has lost noise
_REPEATS = 0.6  # in noise, fewer pixels than this equal the next
_EVEN = 1.4  # brightness and colour count as equally noisy within this ratio


def colour_noise_levels(rgb: np.ndarray, extreme: np.ndarray, *, subsampled: bool) -> list[float]:
    """In brightness and its two differences, by `OPPONENT`. The arguments are those of
    `noise_level`, for three channels; `subsampled` says that colour was stored at half size."""
    brightness, *colours = np.einsum("ij,j...->i...", OPPONENT.astype(rgb.dtype), rgb)
    clipped = extreme.mean(0, dtype=rgb.dtype)
    noise = [noise_level(brightness, clipped), 0, 0]
    if is_grey(rgb):
        return noise
    stored = np.s_[:, :: 1 + subsampled, :: 1 + subsampled]
    noise[1:] = (noise_level(planes[stored], clipped[stored]) for planes in colours)
    # Texture inflates the estimate in brightness most, so noise that is nearly even is taken as even.
    if not subsampled and max(noise) < _EVEN * min(noise):
        return [float(np.median(noise))] * 3
    return noise


def is_grey(rgb: np.ndarray) -> bool:
    return not (np.ptp(rgb, axis=0) > 0).any()


def noise_level(planes: np.ndarray, extreme: np.ndarray) -> float:
    """Of one channel's float (depth, y, x), with NaN where missing; 0 if nothing can be measured.

    `extreme` marks the pixels that may have been clipped.
    """
    for side in _SIDES:
        blocks = _blocks_of(planes, side)
        whole = np.isfinite(blocks).all((1, 2))
        if whole.sum() >= min(_FEWEST, len(whole) / 2):
            break
    blocks, clipped = blocks[whole], _blocks_of(extreme, side)[whole].mean((1, 2))
    if not blocks.size or blocks[0].size < 2:
        return 0.0
    # Padding and bars say nothing of the noise in the rest.
    varied = np.ptp(blocks, axis=(1, 2)) > 0
    # Photon counts sit on their minimum everywhere, and are noisy all the same.
    common = varied.sum() > len(blocks) / 2
    limit = max(_CLIPPED, float(np.quantile(clipped[varied], 0.25))) if common else _CLIPPED
    blocks = blocks[varied & (clipped <= limit)]
    if not len(blocks):
        return 0.0
    down, across = (cosines(n) for n in blocks.shape[1:])
    power = (down @ blocks @ across.T) ** 2
    order = np.add.outer(*(np.arange(n) for n in blocks.shape[1:]))
    high = order >= min(6, max(order.max() // 2, 1))
    low = power[:, (order > 0) & ~high].sum(1)
    share = _FLATTEST if side > 2 else 1  # the smallest have no low frequency to be ranked by
    flattest = np.argsort(low, kind="stable")[: max(_FEWEST, int(share * len(low)))]
    steps = np.diff(blocks[flattest].reshape(len(flattest), -1))
    if varied.mean() < 1 - _FLATTEST and (steps == 0).mean() > _REPEATS:
        return 0.0  # a clean drawing, of which only the edges are left
    # The median of a chi-square falls short of its mean by about this much.
    shortfall = (1 - 2 / (9 * high.sum())) ** 3
    return float(np.sqrt(np.median(power[flattest][:, high].mean(1)) / shortfall))


def _blocks_of(planes: np.ndarray, side: int) -> np.ndarray:
    """(block, y, x); blocks are smaller than `side` only if the planes are."""
    _, height, width = planes.shape
    tall, wide = min(height, side), min(width, side)
    whole = planes[:, : height - height % tall, : width - width % wide]
    return whole.reshape(-1, tall, width // wide, wide).swapaxes(1, 2).reshape(-1, tall, wide)
