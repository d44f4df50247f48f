"""How bright a fluorescence channel is, so that any camera and exposure look alike."""

from dataclasses import dataclass

import numpy as np
import scipy  # it loads ndimage on first use, which spares most runs a quarter of a second

from tilegraph.solvers.basics.value_range import NO_DATA, value_range

_GROUND = 0.1  # the quantile that is called the background
_TOP = 0.999  # the quantile that is called the brightest
_LIT = 0.15  # a pixel is lit from this share of the way between the two
_NOISE_FLOOR = 3  # deviations; a weaker signal would blow an empty field's noise up into nuclei
_LAPLACIAN_TO_DEVIATION = 0.6745 * np.sqrt(20)  # the median size of the Laplacian of unit noise
_LOWEST = -2  # strengths; anything further below the background is a fill value
_STRAIGHT = 0.05  # corners for each pixel of a border, at most; a round object has over 0.5


@dataclass(frozen=True)
class Brightness:
    """One channel's levels, in the file's units."""

    ground: float
    strength: float  # of a typical lit pixel, above the ground
    top: float  # for display
    blank: bool = False  # it shows nothing but noise
    padded: bool = False  # zeros mark where nothing was imaged, as between the fields of a mosaic

    def signal(self, pixels: np.ndarray) -> np.ndarray:
        """float32, with the ground at 0 and a typical nucleus at 1. Missing values become 0."""
        signal = ((pixels - self.ground) / self.strength).astype(np.float32)
        signal[~((signal > _LOWEST) & (abs(pixels.astype(np.float32)) < NO_DATA))] = 0
        if self.padded:
            signal[pixels == 0] = 0
        return signal


def fit_brightness(windows: np.ndarray) -> Brightness:
    """From windows (n, y, x) spread over one channel."""
    usual = value_range(windows)
    known = usual.holds(windows)
    padded = _is_padded(windows, known)
    if padded:
        known &= windows != 0
    if not known.any() or usual.low == usual.high:
        return Brightness(usual.low, 1, usual.low + 1, blank=True)
    values = np.where(known, windows, np.median(windows[known])).astype(np.float64)
    smooth = scipy.ndimage.uniform_filter(values, 3, axes=(1, 2))[known]
    ground, top = np.quantile(smooth, (_GROUND, _TOP)).tolist()
    if top <= ground:  # a few objects on a ground with no noise
        top = float(smooth.max())
    lit = smooth[smooth >= ground + _LIT * (top - ground)]
    steps = scipy.ndimage.laplace(values, axes=(1, 2))[known]
    noise = float(np.median(abs(steps))) / _LAPLACIAN_TO_DEVIATION
    strength = max(float(np.median(lit)) - ground, _NOISE_FLOOR * noise) or usual.high - usual.low
    blank = top < ground + strength
    return Brightness(ground, strength, max(top, ground + strength), blank, padded)


def _is_padded(windows: np.ndarray, known: np.ndarray) -> bool:
    """Whether zeros lie in rectangles, beside a picture that has a brighter ground of its own."""
    zero = (windows == 0).astype(np.uint8)
    rest = windows[known & (zero == 0)]
    if not zero.any() or not rest.size or not 0 < rest.min() < rest.max():
        return False
    in_square = zero[:, :-1, :-1] + zero[:, 1:, :-1] + zero[:, :-1, 1:] + zero[:, 1:, 1:]
    return bool((in_square % 2).sum() <= _STRAIGHT * (in_square == 2).sum())


def network_input(signal: np.ndarray) -> np.ndarray:
    """Nearly a logarithm, so that a dim nucleus beside a bright one has as clear an edge."""
    return np.arcsinh(2 * signal, dtype=np.float32)
