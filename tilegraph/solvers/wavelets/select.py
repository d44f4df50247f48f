"""Which wavelet maxima to keep, by rules that are fitted once for the whole image."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tilegraph.solvers.wavelets import segments as regions
from tilegraph.solvers.wavelets import wavelet
from tilegraph.solvers.wavelets.maxima import colour_gradient, find_maxima, persistence

Rule = Literal["all", "lloyd-max", "persistent", "split-merge", "fuzzy", "palette"]
_SHIFT = 18  # a bin of the histogram is a float's exponent and five bits: 2% wide, in any units
BINS = 1 << (31 - _SHIFT)
_SPAN = 3  # scales that a persistent chain spans


@dataclass(frozen=True)
class Analysis:
    transform: wavelet.Transform
    gradients: np.ndarray  # (scale, 3, y, x)
    maxima: np.ndarray  # (scale, y, x)


def analyse(planes: np.ndarray, scales: int, *, strongest: bool = False) -> Analysis:
    transform = wavelet.forward(planes, scales)
    gradients = np.stack([colour_gradient(d, strongest=strongest) for d in transform.details])
    return Analysis(transform, gradients, np.stack([find_maxima(g) for g in gradients]))


def norm_histogram(norms: np.ndarray) -> np.ndarray:
    return np.bincount(norms.view(np.uint32) >> _SHIFT & BINS - 1, minlength=BINS)


def lloyd_max(histogram: np.ndarray) -> float:
    """The threshold of the best two-level quantiser: midway between the means on its two sides."""
    bins = np.flatnonzero(histogram).astype(np.uint32)
    if len(bins) < 2:
        return 0.0
    values = (bins << _SHIFT | 1 << _SHIFT - 1).view(np.float32).astype(np.float64)
    counts, sums = np.cumsum(histogram[bins]), np.cumsum(histogram[bins] * values)
    below, above = counts[:-1].astype(np.float64), counts[-1] - counts[:-1]
    low, high = sums[:-1] / below, (sums[-1] - sums[:-1]) / above
    best = np.argmax(below * above * (high - low) ** 2)  # of all splits, so no start is needed
    return float(low[best] + high[best]) / 2


def selection_reach(scales: int) -> int:
    """How many pixels away `analyse` and any selection look, together."""
    return wavelet.reach(scales) + 1 + max(2 ** (scales - 1), regions.CELL)


@dataclass(frozen=True)
class Selection:
    rule: Rule = "all"
    thresholds: tuple[float, ...] = ()  # Lloyd-Max, for each scale
    palettes: tuple[np.ndarray, ...] = ()  # for each scale, where the rule has them

    def apply(self, analysis: Analysis, origin: tuple[int, int]) -> np.ndarray:
        """The maxima that are kept. `origin` is the planes' place in the image."""
        maxima, scales = analysis.maxima, len(analysis.maxima)
        if self.rule == "all":
            return maxima
        norms, limits = (
            analysis.gradients[:, 0],
            np.array(self.thresholds, np.float32)[:, None, None],
        )
        if self.rule == "lloyd-max":
            return maxima & (norms > limits)
        if self.rule == "persistent":
            # Noise fades from scale to scale and an edge does not, so a chain needs less strength.
            least = np.minimum(scales - np.arange(scales), _SPAN)[:, None, None]
            return (persistence(maxima, analysis.gradients) >= least) & (norms > limits / 2)
        return maxima & np.stack([self._boundaries(analysis, s, origin) for s in range(scales)])

    def _boundaries(self, analysis: Analysis, scale: int, origin: tuple[int, int]) -> np.ndarray:
        planes = analysis.transform.smoothed[scale]
        if self.rule == "split-merge":
            # The threshold is a difference over 2**scale pixels; neighbours differ by less.
            tolerance = self.thresholds[scale] / 2 ** (scale / 2)
            return regions.split_merge_boundaries(planes, tolerance, origin)
        return regions.palette_boundaries(planes, self.palettes[scale])
