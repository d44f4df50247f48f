"""The colour of a slide's glass, and what each colour is when judged against it."""

from dataclasses import dataclass

import numpy as np

from tilegraph.solvers.basics.clustering import kmeans
from tilegraph.solvers.histology.stains import Colour, densities

_DIMMEST = 110  # no brightfield image has darker glass
_TINT = 0.09  # the most that glass departs from grey, as a share of its brightness
_CAST = 0.3  # the same, for a wide even field under a lamp that was not white-balanced
_PADDING = 253  # scanners fill what they did not scan with this white, or whiter
_BLACK = 40
_CHROMA = 0.015, 0.022  # in optical density: the range of the least colour that counts as stain
_CLEAR = 0.02  # less dense than this is as clear as glass


@dataclass(frozen=True)
class Judgement:
    """Boolean planes."""

    clear: np.ndarray
    stained: np.ndarray
    ink: np.ndarray  # a colour that no stain has
    inky: np.ndarray  # blue, grey or dark: ink if it is smooth, and otherwise stain
    vivid: np.ndarray  # a blue that is more often ink than stain
    density: np.ndarray  # the mean optical density


@dataclass(frozen=True)
class Glass:
    colour: Colour
    chroma: float  # the least spread of density between channels that counts as stain
    grey: bool = False  # the image has no colour, so density alone tells

    def judge(self, rgb: np.ndarray) -> Judgement:
        """Of uint8 (3, ...)."""
        red, green, blue = densities(rgb, self.colour)
        density, chroma = (red + green + blue) / 3, _spread(red, green, blue)
        black = rgb.max(0) < _BLACK
        if self.grey:
            stained = (density > 0.05) & ~black
            return Judgement(density < _CLEAR, stained, black, black, black, density)
        coloured = chroma > np.maximum(0.15 * density, self.chroma)
        # Haematoxylin, eosin and DAB all absorb green at least half as much as red, and no mix of
        # them lets green through better than both red and blue.
        greenish = coloured & ((green < 0.4 * red) | (green < 0.8 * np.minimum(red, blue)))
        bluish = (red > 0.92 * green) & (blue < 0.5 * red)
        vivid = (red > 0.15) & (green < 0.85 * red) & (blue < 0.25 * red)
        ink = (greenish & (red > 0.1)) | (black & (chroma < 0.2 * density))
        inky = (bluish & (red > 0.15)) | ((chroma < 0.3 * density) & (density > 0.15)) | black
        stained = coloured & ~greenish & ~ink & (density > _CLEAR / 2)
        return Judgement(density < _CLEAR, stained, ink, inky | ink, vivid, density)


def fit_glass(sample: np.ndarray, *, grey: bool = False) -> Glass:
    """From uint8 (3, n) pixels of a coarse level. The slide need not hold any glass."""
    high, low = sample.max(0).astype(int), sample.min(0).astype(int)
    pale = (high >= _DIMMEST) & (high - low <= _TINT * high)
    # Glass is the palest thing there, but for padding.
    scanned = pale & (low < _PADDING)
    if scanned.sum() > 0.1 * pale.sum() and _is_even(high[scanned]):
        pale = scanned
    cast = _cast_field(sample, high, low)
    if cast.sum() > max(pale.sum(), 0.1 * len(pale)):
        pale = cast
    if pale.sum() > 0.005 * len(pale):
        pale &= high >= 0.93 * np.quantile(high[pale], 0.9)
        colour = np.median(sample[:, pale], 1)
    else:
        colour = np.full(3, max(np.quantile(high, 0.995), _DIMMEST))
    red, green, blue = colour.tolist()
    # Two classes split anything, even bare glass. So the split only sets the limit within a range.
    chroma = np.bincount(np.rint(200 * _spread(*densities(sample, (red, green, blue)))).astype(int))
    centres = kmeans(np.arange(len(chroma)) / 200, 2, chroma)
    return Glass((red, green, blue), float(np.clip(centres.mean() / 4, *_CHROMA)), grey)


def is_dark_field(sample: np.ndarray) -> bool:
    """Whether uint8 (3, n) pixels glow on black, as fluorescence does.

    Black round a brightfield scan does not: the rest is bright in every channel, with no dim fringe.
    """
    high, low = sample.max(0), sample.min(0)
    lit = high >= _BLACK
    # Dyes may light all of a crowded field, but they leave one of the three colours black.
    crowded = np.mean(low < _BLACK) > 0.9
    if (lit.mean() > 0.6 and not crowded) or not (high > 5).any():
        return False
    return not lit.any() or bool(np.mean(low[lit] >= _DIMMEST) < 0.25)


def _cast_field(sample: np.ndarray, high: np.ndarray, low: np.ndarray) -> np.ndarray:
    """The pixels of tinted glass: of one colour, the brightest there is, and not pink as eosin."""
    lit = (high >= _DIMMEST) & (low < _PADDING)
    if not lit.any():
        return lit
    total = sample.sum(0)
    colour = np.median(sample[:, lit & (total >= np.quantile(total[lit], 0.9))], 1)
    alike = lit & (abs(sample - colour[:, None]).max(0) <= 0.025 * colour.max())
    tinted = _TINT < np.ptp(colour) / colour.max() <= _CAST and colour.argmin() != 1
    return alike & (tinted and alike.sum() > 0.25 * lit.sum())


def _is_even(brightness: np.ndarray) -> bool:
    """Whether these are glass, all alike, and not the pale fringe of tissue on white glass."""
    middle = np.median(brightness)
    return bool(middle > 180 and np.mean(abs(brightness - middle) <= 5) > 0.6)


def _spread(red: np.ndarray, green: np.ndarray, blue: np.ndarray) -> np.ndarray:
    return np.maximum(np.maximum(red, green), blue) - np.minimum(np.minimum(red, green), blue)
