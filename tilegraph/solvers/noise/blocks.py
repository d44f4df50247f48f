"""The cosine spectra of small blocks of a sample, from which the noise is measured.

In noise, a block's cosines are independent of each other. So blocks are ranked by half of their
cosines and measured by the other half: choosing the flattest then keeps texture out, without
choosing blocks in which the noise happened to be quiet.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tilegraph.solvers.basics.filters import cosines

SIDE = 8
_DOWN, _ACROSS = np.mgrid[:SIDE, :SIDE].reshape(2, -1)
ORDER = _DOWN + _ACROSS
"""For each of a block's 64 cosines, its half-periods down the block plus those across it."""
RING = np.minimum(np.rint(np.hypot(_DOWN, _ACROSS)), SIDE).astype(int)
"""For each cosine, its half-periods along its own direction: 0 for the mean, up to 8."""
HALF = _DOWN % 2 == 0
"""Which cosines belong to the first half. Either half has some of every ring."""

_TRANSFORM = np.kron(cosines(SIDE), cosines(SIDE)).T.astype(np.float32)


@dataclass(frozen=True)
class Blocks:
    """Blocks of one channel. One that holds a missing pixel has NaN throughout."""

    means: np.ndarray  # (block,)
    power: np.ndarray  # (block, cosine): squared coefficients, and 0 for the mean

    @classmethod
    def of(cls, planes: np.ndarray, step: int, chosen: np.ndarray | None = None) -> "Blocks":
        """From float32 (plane, y, x), with corners `step` pixels apart; or those `chosen`."""
        pixels = cut(planes, step, chosen)
        corner = pixels[:, :1].copy()
        power = (pixels - corner) @ _TRANSFORM  # so a constant block has exactly no power
        means = corner[:, 0] + power[:, 0] / SIDE
        power[:, 0] = 0
        with np.errstate(over="ignore"):
            return cls(means, np.square(power, out=power))

    def band(self, chosen: np.ndarray) -> np.ndarray:
        """Each block's mean power over the chosen cosines."""
        with np.errstate(invalid="ignore"):
            return self.power @ (chosen / chosen.sum()).astype(np.float32)

    def varied(self) -> np.ndarray:
        """False for blocks that say nothing of the noise: padding, bars, and those with gaps."""
        power = self.band(ORDER > 0)
        return np.isfinite(power) & (power > 0)


def cut(planes: np.ndarray, step: int, chosen: np.ndarray | None = None) -> np.ndarray:
    """The pixels of (plane, y, x) as (block, 64): of all its blocks, or of those `chosen`."""
    if min(planes.shape[1:]) < SIDE:
        return np.empty((0, SIDE**2), planes.dtype)
    blocks = sliding_window_view(planes, (SIDE, SIDE), axis=(1, 2))[:, ::step, ::step]
    if chosen is not None:
        blocks = blocks[np.unravel_index(chosen, blocks.shape[:3])]
    return blocks.reshape(-1, SIDE**2)
