"""Tissue from glass and ink on one plane: on a coarse level, and then in a band on finer ones."""

from dataclasses import dataclass

import numpy as np

from tilegraph.solvers.basics.filters import dilate, erode
from tilegraph.solvers.basics.neighbourhoods import in_square
from tilegraph.solvers.histology.glass import Glass, Judgement
from tilegraph.solvers.segmentation.band import border_band, settle_band
from tilegraph.solvers.smoothing.local_tv import local_tv

SOLID, STAINED, INK, VOID = 1, 2, 4, 8  # the bits of a coarse plane

_SMOOTHING = 3  # iterations, on grey levels, with the next two
_LAM, _EPSILON = 1.5, 1.0
_WALL = 0.008  # optical density by which a fat cell's wall stands out from the glass beside it
_GREY_LINE = 0.06
_DULL = 0.3  # no broad area of tissue is this dense and yet colourless
_SMOOTH = 0.12  # ink's density varies by less than this share, where nuclei make tissue's vary more
_STREAKY, _VIVID = 0.4, 0.6  # the same for streaky and for vivid ink, over twice the width
_NEUTRAL = 2  # padding is grey within so many levels
_PADDED = 0.95  # and has less than this share of the brightness of glass
_UNLIT = 16  # as round an eyepiece, where a camera adds its noise
_FRINGE = 60  # micrometres beside a stroke, where what is paler than the next is taken for pen
_FAINT_PEN = 0.08  # optical density
_NUCLEUS = 10  # micrometres
_BAND, _SETTLING, _ALIKE = 2, 3, 20.0  # pixels, iterations, grey levels
REFINE_REACH = 2 * _SMOOTHING + _BAND + _SETTLING


@dataclass(frozen=True)
class TissueFinder:
    """Lengths are in micrometres. Every method looks at most `reach` pixels away."""

    glass: Glass
    mpp: float  # of the coarse level
    gap: float  # narrower gaps in tissue are closed, and narrower colourless lines dropped

    @property
    def _radius(self) -> int:
        return max(1, round(self.gap / 2 / self.mpp))

    @property
    def _fringe(self) -> int:
        return round(_FRINGE / max(self.mpp, 8))

    @property
    def reach(self) -> int:
        return 2 * _SMOOTHING + 27 * self._radius + 12 + self._fringe

    def classify(self, rgb: np.ndarray, pen: np.ndarray) -> np.ndarray:
        """The bits for uint8 (3, y, x), of which `pen` is already known to be ink."""
        void, radius = self._void(rgb), self._radius
        rgb = np.where(void, np.uint8(np.rint(self.glass.colour)).reshape(3, 1, 1), rgb)
        seen = self.glass.judge(_regularised(rgb).astype(np.uint8))
        ink = seen.ink | self._strokes(seen) if seen.inky.any() else seen.ink
        ink = ink | (pen & ~void)
        fringe = dilate(pen, self._fringe) & (seen.density < _FAINT_PEN)
        stained = seen.stained & ~ink & ~fringe
        without_lines = in_square(np.maximum, in_square(np.minimum, seen.density, radius), radius)
        walls = seen.density - without_lines > _WALL
        # The edge of a coverslip is a line too, but darker than a wall, and grey.
        grey = ~seen.stained & (seen.density > _GREY_LINE)
        walls &= ~dilate(ink | grey, 2) & ~fringe
        broad = dilate(erode((grey | stained) & ~ink, radius), radius)
        solid = erode(dilate(stained | walls | broad, radius), radius)
        planes = {SOLID: solid, STAINED: stained, INK: ink, VOID: void}
        return np.bitwise_or.reduce([np.uint8(bit) * plane for bit, plane in planes.items()])

    def _void(self, rgb: np.ndarray) -> np.ndarray:
        """Black or grey that was never scanned. Being of one value, it needs no margin as ink does."""
        if self.glass.grey:
            return np.zeros(rgb.shape[1:], bool)
        radius, high = self._radius, rgb.max(0)
        blank = ~border_band(rgb, radius).any(0) & (high - rgb.min(0) <= _NEUTRAL)
        blank &= high < _PADDED * min(self.glass.colour)
        blank |= erode(high < _UNLIT, radius)
        if not blank.any():
            return blank
        return border_band(blank, radius + 1) | blank

    def _strokes(self, seen: Judgement) -> np.ndarray:
        """Ink of a stain's colour. Tissue can be as even as streaky ink, but not so widely."""
        radius = self._radius
        span = in_square(np.maximum, seen.density, radius)
        span -= in_square(np.minimum, seen.density, radius)
        grain = seen.density * np.float32(min(1, _NUCLEUS / self.mpp))  # larger pixels average it
        smooth = seen.inky & (span < _SMOOTH * grain)
        streaky = seen.inky & (span < np.where(seen.vivid, _VIVID, _STREAKY) * grain)
        dull = seen.inky & ~seen.stained & (seen.density > _DULL)
        cores = erode(smooth | dull, radius + 1) | erode(streaky, 2 * radius + 2)
        strokes = cores | erode(seen.ink, 1)
        if not strokes.any():
            return strokes
        for _ in range(6 * radius + 2):
            strokes |= dilate(strokes, 1) & seen.inky
        return erode(dilate(strokes, 7 * radius), 5 * radius)  # bridge breaks, and take the fringe

    def candidates(self, bits: np.ndarray) -> np.ndarray:
        """What may be tissue, once holes are filled: all but strokes of ink and colourless lines."""
        radius, solid = self._radius, bits & (SOLID | VOID) == SOLID
        solid &= ~dilate(erode(bits & INK > 0, radius), radius + 1)
        wide = dilate(erode(solid, radius + 1), radius + 1)
        return wide | (solid & dilate(bits & STAINED > 0, 1))


def needed_by_refine(mask: np.ndarray) -> np.ndarray:
    """The pixels whose colour `refine` depends on."""
    return border_band(mask, _BAND + 1 + 2 * _SMOOTHING)


def refine(mask: np.ndarray, rgb: np.ndarray, glass: Glass) -> np.ndarray:
    """A (1, y, x) mask carried down a level, with the band along its border decided afresh."""
    band = border_band(mask, _BAND)
    smooth = _regularised(rgb)
    places = np.flatnonzero(band)
    seen = glass.judge(smooth.reshape(3, -1).take(places, 1).astype(np.uint8))
    scanned = rgb.reshape(3, -1).take(places, 1).any(0)
    labels = mask.copy()
    flat = labels.reshape(-1)
    flat[places] = (seen.stained & ~seen.inky) | ((flat[places] > 0) & ~seen.clear & scanned)
    return settle_band(labels, smooth, band, _ALIKE, _SETTLING)


def _regularised(rgb: np.ndarray) -> np.ndarray:
    smooth = local_tv(rgb, _LAM, _SMOOTHING, _EPSILON)
    smooth += np.float32(0.5)  # to round, when cast
    return smooth
