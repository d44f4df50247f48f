"""Denoising from selected wavelet maxima.

Dropping every other coefficient, or leaving it free, restores the image badly. So each detail w is
kept in the share max(0, 1 - k noise / energy), which is a penalty that follows the evidence. Beside
a selected maximum the energy is taken from the nearest coefficients alone; elsewhere, from a window
three times as wide, in which noise cannot pass for an edge.
"""

import numpy as np
from scipy import ndimage

from tilegraph.solvers.wavelets import wavelet
from tilegraph.solvers.wavelets.select import Analysis, selection_reach

_ON_EDGES, _ELSEWHERE = 1.0, 1.15  # k


def shrink_reach(scales: int) -> int:
    coarsest = 2 ** (scales - 1)
    selected = selection_reach(scales) + coarsest // 2
    pooled = wavelet.reach(scales) + 9 * max(coarsest // 2, 1)
    return max(selected, pooled) + wavelet.inverse_reach(scales)


def shrink(analysis: Analysis, selected: np.ndarray, sigma: float | np.ndarray) -> np.ndarray:
    """The planes without noise of deviation `sigma`, which broadcasts to (scale, channel).

    The analysis is used up.
    """
    scales, _, channels = analysis.transform.details.shape[:3]
    deviations = np.broadcast_to(np.float32(sigma), (scales, channels))[..., None, None]
    for scale, details in enumerate(analysis.transform.details):
        edges = ndimage.maximum_filter(selected[scale], 2**scale | 1)
        noise = (deviations[scale] * np.float32(wavelet.noise_gain(scale))) ** 2
        limit = np.where(edges, np.float32(_ON_EDGES), np.float32(_ELSEWHERE)) * noise
        for detail in details:
            near = _pool(detail * detail, max(scale - 1, 0))
            energy = np.where(edges, near, _pool(near, max(scale, 1)))
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                detail *= np.fmax(1 - limit / energy, 0)
    return wavelet.inverse(analysis.transform)


def _pool(planes: np.ndarray, scale: int) -> np.ndarray:
    return wavelet.smooth(wavelet.smooth(planes, scale), scale, adjoint=True)
