"""How bright a fluorescence channel is, so that any camera and exposure look alike."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tilegraph.solvers.basics.value_range import NO_DATA, value_range

_GROUND = 0.1  # the quantile that is called the background
_TOP = 0.999  # the quantile that is called the brightest
_LIT = 0.15  # a pixel is lit from this share of the way between the two
_NOISE_FLOOR = 3  # deviations; a weaker signal would blow an empty field's noise up into nuclei
_LAPLACIAN_TO_DEVIATION = 0.6745 * np.sqrt(20)  # the median size of the Laplacian of unit noise
_LOWEST = -2  # strengths; anything further below the background is a fill value


@dataclass(frozen=True)
class Brightness:
    """One channel's levels, in the file's units."""

    ground: float
    strength: float  # of a typical lit pixel, above the ground
    top: float  # for display
    blank: bool = False  # it shows nothing but noise

    def signal(self, pixels: np.ndarray) -> np.ndarray:
        """float32, with the ground at 0 and a typical nucleus at 1. Missing values become 0."""
        signal = ((pixels - self.ground) / self.strength).astype(np.float32)
        signal[~((signal > _LOWEST) & (abs(pixels.astype(np.float32)) < NO_DATA))] = 0
        return signal


def fit_brightness(windows: np.ndarray) -> Brightness:
    """From windows (n, y, x) spread over one channel."""
    usual = value_range(windows)
    known = usual.holds(windows)
    if not known.any() or usual.low == usual.high:
        return Brightness(usual.low, 1, usual.low + 1, blank=True)
    values = np.where(known, windows, np.median(windows[known])).astype(np.float64)
    smooth = ndimage.uniform_filter(values, 3, axes=(1, 2))[known]
    ground, top = np.quantile(smooth, (_GROUND, _TOP)).tolist()
    if top <= ground:  # a few objects on a ground with no noise
        top = float(smooth.max())
    lit = smooth[smooth >= ground + _LIT * (top - ground)]
    steps = ndimage.laplace(values, axes=(1, 2))[known]
    noise = float(np.median(abs(steps))) / _LAPLACIAN_TO_DEVIATION
    strength = max(float(np.median(lit)) - ground, _NOISE_FLOOR * noise) or usual.high - usual.low
    return Brightness(ground, strength, max(top, ground + strength), top < ground + strength)


def network_input(signal: np.ndarray) -> np.ndarray:
    """Nearly a logarithm, so that a dim nucleus beside a bright one has as clear an edge."""
    return np.arcsinh(2 * signal, dtype=np.float32)
