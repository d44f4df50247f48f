"""A larger image whose blocks average to the pixels of a small one, with edges that stay sharp.

It starts from the bicubic enlargement. Each round regularises it a little, and then adds the
enlargement of what its blocks lack of the small image, which is called back-projection.
"""

import numpy as np

from tilegraph.graphs.lattice import Lattice, window_offsets
from tilegraph.solvers.smoothing.regularization import Regularizer

_ROUNDS = 3  # more gain under 0.02 dB
_STEP = 0.6  # the share of each update of the regulariser that is taken
_EPSILON = 0.2  # of the image's contrast: smaller differences count as flat
_CUBIC_REACH = 2

REACH = 2 * _CUBIC_REACH + _ROUNDS * (1 + _CUBIC_REACH)
"""How many pixels of the small image away a pixel of the result looks."""


def enlarge(small: np.ndarray, factor: int, p: float) -> np.ndarray:
    """Finite float32 (channel, depth, y, x) with a contrast near 1, `factor` times wider and higher."""
    large = _bicubic(small, factor)
    large += _bicubic(small - _block_means(large, factor), factor)
    offsets = window_offsets((0, 1, 1))
    graph = Lattice(large.shape[1:], offsets, 1 / (offsets**2).sum(1))
    step = _STEP / max(p - 1, 1) if np.isfinite(p) else _STEP
    model = Regularizer(p, 0, _EPSILON, isotropic=False, step=step)
    for _ in range(_ROUNDS):
        large = model.solve(large, graph, factor // 2)
        large += _bicubic(small - _block_means(large, factor), factor)
    large += repeated(small - _block_means(large, factor), factor)  # the little that is left
    return large


def repeated(planes: np.ndarray, factor: int) -> np.ndarray:
    return planes.repeat(factor, 3).repeat(factor, 2)


def _block_means(planes: np.ndarray, factor: int) -> np.ndarray:
    total = np.zeros_like(planes[..., ::factor, ::factor])
    for y, x in np.ndindex(factor, factor):
        total += planes[..., y::factor, x::factor]
    return total / factor**2


def _bicubic(planes: np.ndarray, factor: int) -> np.ndarray:
    wider = _cubic_rows(planes.swapaxes(2, 3), factor).swapaxes(2, 3)
    return _cubic_rows(wider, factor)


def _cubic_rows(planes: np.ndarray, factor: int) -> np.ndarray:
    """`factor` times as many rows, by the cubic of Catmull and Rom; edge rows are repeated."""
    channels, depth, height, width = planes.shape
    padded = np.pad(planes, [(0, 0), (0, 0), (_CUBIC_REACH,) * 2, (0, 0)], mode="edge")
    out = np.zeros((channels, depth, height * factor, width), np.float32)
    for phase in range(factor):
        place = _CUBIC_REACH + (phase + 0.5) / factor - 0.5
        for tap in range(2 * _CUBIC_REACH + 1):
            if weight := _cubic(abs(tap - place)):
                out[:, :, phase::factor] += np.float32(weight) * padded[:, :, tap : tap + height]
    return out


def _cubic(distance: float) -> float:
    if distance < 1:
        return 1.5 * distance**3 - 2.5 * distance**2 + 1
    return -0.5 * (distance - 1) * (distance - 2) ** 2 if distance < 2 else 0
