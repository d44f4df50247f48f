"""The standard deviation of white noise, from the flattest blocks of an image (after Ponomarenko).

Blocks are ranked by their low frequencies and measured by their high ones. The two are independent
in noise, so choosing flat blocks keeps texture out without choosing quiet noise.
"""

import numpy as np

SIDE = 8
_FLATTEST = 0.1
_FEWEST = 32
_CLIPPED = 0.1  # a block with more of its pixels at the image's extremes has lost noise


def blocks_of(planes: np.ndarray) -> np.ndarray:
    """(channel, block, y, x) from (channel, depth, y, x); blocks are smaller only if the planes are."""
    channels, _, height, width = planes.shape
    tall, wide = min(height, SIDE), min(width, SIDE)
    whole = planes[..., : height - height % tall, : width - width % wide]
    rows = whole.reshape(channels, -1, tall, whole.shape[3] // wide, wide)
    return rows.swapaxes(2, 3).reshape(channels, -1, tall, wide)


def noise_level(blocks: np.ndarray) -> float:
    """Of one channel's (block, y, x); 0 if nothing can be measured."""
    blocks = blocks[np.isfinite(blocks).all((1, 2))].astype(np.float64)
    if not blocks.size or blocks[0].size < 2:
        return 0.0
    clipped = ((blocks == blocks.min()) | (blocks == blocks.max())).mean((1, 2))
    # Photon counts sit on their minimum everywhere, and are noisy all the same.
    noisy = clipped[clipped < 1]
    limit = (
        max(_CLIPPED, float(np.quantile(noisy, 0.25))) if noisy.size > len(blocks) / 2 else _CLIPPED
    )
    blocks = blocks[clipped <= limit]
    if not len(blocks):
        return 0.0
    down, across = (_cosines(n) for n in blocks.shape[1:])
    power = (down @ blocks @ across.T) ** 2
    order = np.add.outer(*(np.arange(n) for n in blocks.shape[1:]))
    high = order >= min(6, max(order.max() // 2, 1))
    low = power[:, (order > 0) & ~high].sum(1)
    flattest = np.argsort(low, kind="stable")[: max(_FEWEST, int(_FLATTEST * len(low)))]
    # The median of a chi-square falls short of its mean by about this much.
    shortfall = (1 - 2 / (9 * high.sum())) ** 3
    return float(np.sqrt(np.median(power[flattest][:, high].mean(1)) / shortfall))


def _cosines(size: int) -> np.ndarray:
    basis = np.cos(np.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5))
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)
