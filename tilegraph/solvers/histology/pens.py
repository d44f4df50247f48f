"""The pens that a slide was marked with, and where each of them has been.

Colour alone cannot tell red pen from blood, or violet pen from a lymph node. But pen lies on top of
the coverslip, out of focus, so where it crosses bare glass it is smooth and of one hue. Those cores
give each pen's hue, once for the slide. The rest of a stroke, streaky or lying over tissue, is then
found by unmixing that hue from the hue of the slide's own tissue.

A hue is the share of red, and the share of blue, in a pixel's optical density.
"""

from dataclasses import dataclass

import numpy as np

from tilegraph.solvers.basics.filters import dilate, erode
from tilegraph.solvers.basics.neighbourhoods import correlate_evenly
from tilegraph.solvers.histology.stains import HAEMATOXYLIN, Colour, densities

TRACE, SURE = 1, 2  # the bits of `PenFinder.traces`

_BINS = 50  # along each axis of the histogram of hues
_DENSE = 0.6  # summed optical density; paler areas, such as mucus, are smooth without being pen
_FAINT = 0.12  # summed optical density below which a pixel has no hue to speak of
_CLEAR = 0.09  # summed optical density of bare glass, at most
_WINDOW = 5  # pixels over which roughness is averaged
_CORE_RADIUS = 2  # pixels; a core is smooth at least this far round
_NEAR_GLASS_UM = 400  # half the width of a broad stroke
_LEAST_CORE_UM = 100  # the side of a square with the area of all of a pen's cores
_LEAST_CORE_PIXELS = 30
# Roughness is the mean Laplacian as a share of the density. Cells give tissue 0.05 to 0.3 at
# 8 um a pixel.
_SMOOTH, _SMOOTH_AT_UM = 0.03, 8
_STRONG = 0.9  # summed optical density of a thin coat of pen
_SMOOTH_IF_HEAVY = 0.06  # for what is darker than tissue, or has a hue that no stain has
# Summed optical densities that broad areas of blue, of purple and of any stain hardly reach.
_HEAVY, _OPAQUE, _BLACK = 1.4, 2.3, 3.0
_WIDEST_STROKE_UM = 1600  # a wider area of a stain's hue is tissue
_HALF_STROKE_UM = 45  # of a fine pen; folds and margins inked by the surgeon are narrower
_SAME_HUE = 0.045  # the distance between hues that count as one pen's
_NEAR_HUE = 0.12  # the same for a pen over pale tissue, if no stain has its hue
_DISTINCT = 0.06  # the least distance from the slide's usual hue, if a stain has the pen's
_MOSTLY_SMOOTH = 0.2  # a hue with this share of its dense pixels in cores is no tissue's
_GREY = 1 / 3, 1 / 3
_OUTLIER = 3.5  # deviations
_REFITS = 3
_NOISE = 0.004  # optical density; keeps the filter from trusting differences that JPEG has lost
_NUCLEI = 0.15  # optical density of haematoxylin that is allowed for, however little the sample has
_STREAK_GAP_UM = 75  # half the widest gap between the streaks of one stroke
_MOST_PENS = 6
_FINEST_UM = 8

Hue = tuple[float, float]


@dataclass(frozen=True)
class Pen:
    """Without weights, it cannot be unmixed from the tissue, and only its smoothness tells."""

    hue: Hue
    weights: tuple[float, ...] = ()  # of the red, green and blue densities, to measure its amount
    least: float = 0  # the amount that the slide's own tissue does not reach

    def amount(self, channels: np.ndarray) -> np.ndarray:
        """Its summed optical density in each pixel, from the (3, ...) densities."""
        return sum(weight * plane for weight, plane in zip(self.weights, channels, strict=True))

    @classmethod
    def against(cls, hue: Hue, tissue: np.ndarray) -> "Pen":
        """The matched filter that passes this hue whole, and least of the (3, n) tissue."""
        direction = np.array([hue[0], 1 - hue[0] - hue[1], hue[1]])
        if not tissue.size:
            return cls(hue, (1, 1, 1), _FAINT)
        # Part of the sample is pen over tissue. It is dense, and then it stands out.
        clean = tissue.sum(0) <= np.quantile(tissue.sum(0), 0.6)
        expected = _NOISE**2 * np.eye(3)
        if _is_purple(np.array(hue)) or _is_cold(np.array(hue)):  # a lymph follicle could match it
            expected += _NUCLEI**2 * np.outer(HAEMATOXYLIN, HAEMATOXYLIN)
        for _ in range(_REFITS):
            moments = tissue[:, clean] @ tissue[:, clean].T / clean.sum() + expected
            weights = np.linalg.solve(moments, direction)
            weights /= weights @ direction
            spread = float(np.sqrt(weights @ moments @ weights))
            clean = weights @ tissue < _OUTLIER * spread
        return cls(hue, tuple(weights.tolist()), max(_OUTLIER * spread, _FAINT))


@dataclass(frozen=True)
class PenFinder:
    """Works on uint8 (3, y, x) of the coarse level, and looks at most `reach` pixels away."""

    glass: Colour
    mpp: float

    @property
    def reach(self) -> int:
        return 3 * self._pixels(_WIDEST_STROKE_UM / 2) + 2 * self._pixels(_STREAK_GAP_UM) + 4

    @property
    def least_core(self) -> float:
        """In pixels."""
        return max(self._pixels(_LEAST_CORE_UM) ** 2, _LEAST_CORE_PIXELS)

    def _pixels(self, micrometres: float) -> int:
        # Finer than this, the image is a small field, or an overview whose pixel size was assumed.
        return round(micrometres / max(self.mpp, _FINEST_UM))

    def core_bins(self, rgb: np.ndarray) -> np.ndarray:
        """For each pixel of a core, its bin in the histogram of hues; elsewhere -1."""
        hues, density = _hues(rgb, self.glass)
        roughness = _roughness(density) / np.maximum(density, _FAINT)
        cores = self._on_glass(hues, density, roughness)
        # Over tissue, only what is darker and colder than any stain gives a pen away.
        dark = (_is_cold(hues) & (density > _HEAVY)) | (_is_purple(hues) & (density > _OPAQUE))
        dark &= (roughness < _SMOOTH_IF_HEAVY) | (density > _BLACK)
        cores |= erode(dark, max(self._pixels(_HALF_STROKE_UM), _CORE_RADIUS))
        cores &= erode(roughness > 0, _CORE_RADIUS)  # padding is of one value
        red, blue = np.minimum(hues * _BINS, _BINS - 1).astype(np.int16)
        return np.where(cores, red * _BINS + blue, -1)

    def _on_glass(self, hues: np.ndarray, density: np.ndarray, roughness: np.ndarray) -> np.ndarray:
        # Larger pixels average cells out, and leave brown or pale tissue as smooth as pen.
        limit = np.full(density.shape, _SMOOTH * min(1, _SMOOTH_AT_UM / self.mpp))
        limit[_is_purple(hues) & (density > _STRONG)] = _SMOOTH
        limit[_is_foreign(hues)] = _SMOOTH_IF_HEAVY
        smooth = roughness < limit
        cores = erode(smooth & (density > _DENSE) & ~_is_eosin(hues), _CORE_RADIUS)
        if not cores.any():
            return cores
        return cores & dilate(erode(density < _CLEAR, 2), self._pixels(_NEAR_GLASS_UM))

    def fit(self, counts: np.ndarray, sample: np.ndarray, pixels: int) -> list[Pen]:
        """From the `histogram` of the cores, and a uint8 (3, n) sample of the level's `pixels`."""
        hues, density = _hues(sample, self.glass)
        tissue = (density > 2 * _FAINT) & (density < _BLACK)
        usual = np.median(hues[:, tissue], 1) if tissue.any() else np.full(2, np.inf)
        distinct = []
        prevailing = []
        for hue, cores in _peaks(counts, self.least_core).items():
            alike = _distance(hues, hue) <= _SAME_HUE
            if not _is_stain(hue) or _distance(usual, hue) > _DISTINCT:
                distinct.append(hue)
            # A slide that is mostly of one purple shows a lymph node, or a pen round a small biopsy.
            elif cores > _MOSTLY_SMOOTH * pixels * np.mean(alike & (density > _DENSE)):
                prevailing.append(Pen(hue))
            else:
                continue
            least = 0 if _is_foreign(np.array(hue)) else _STRONG  # paler may be tissue of that hue
            tissue &= ~alike | (density < least)
        channels = densities(sample[:, tissue], self.glass).astype(float)
        return prevailing + [Pen.against(hue, channels) for hue in distinct]

    def traces(self, rgb: np.ndarray, pens: list[Pen]) -> np.ndarray:
        """The bits TRACE, where a stroke may be, and SURE, where the pen's own hue shows."""
        hues, density = _hues(rgb, self.glass)
        channels = densities(rgb, self.glass)
        possible = np.zeros(density.shape, bool)
        sure = np.zeros(density.shape, bool)
        for pen in pens:
            distance = _distance(hues, pen.hue)
            if pen.weights:
                trace = _box_mean(pen.amount(channels), 3) > pen.least
            else:
                trace = _roughness(density) < _SMOOTH_IF_HEAVY * density
                trace &= (distance < _SAME_HUE) & (density > 2 * _FAINT)
            trace &= ~_broad(trace, self._pixels(_WIDEST_STROKE_UM / 2))
            if _is_foreign(np.array(pen.hue)):  # so its faintest streaks can be followed too
                trace |= (distance < _SAME_HUE) & (density > _FAINT / 2)
                sure |= trace & (distance < _NEAR_HUE) & (density > 2 * _FAINT)
            else:
                least = _STRONG if pen.weights else _DENSE
                sure |= trace & (distance < _SAME_HUE) & (density > least)
            possible |= trace
        gap = self._pixels(_STREAK_GAP_UM)
        bridged = erode(dilate(possible, gap + 1), gap)
        return np.uint8(TRACE) * bridged | np.uint8(SURE) * erode(sure, 1)


def histogram(bins: np.ndarray) -> np.ndarray:
    """Of `PenFinder.core_bins`. Those of tiles add up exactly."""
    return np.bincount(bins[bins >= 0], minlength=_BINS**2)


def _hues(rgb: np.ndarray, glass: Colour) -> tuple[np.ndarray, np.ndarray]:
    """The hues as (2, ...), and the density summed over red, green and blue."""
    red, green, blue = densities(rgb, glass)
    density = red + green + blue
    return np.stack([red, blue]) / np.maximum(density, np.float32(1e-3)), density


def _distance(hues: np.ndarray, hue: Hue) -> np.ndarray:
    return np.sqrt((hues[0] - hue[0]) ** 2 + (hues[1] - hue[1]) ** 2)


def _is_foreign(hues: np.ndarray) -> np.ndarray:
    """Green, cyan, yellow and pure red: outside what haematoxylin, eosin and DAB mix to."""
    red, blue = hues
    return (red + blue > 0.72) | (red > 0.55) | (blue > 0.58) | ((red < 0.08) & (blue > 0.38))


def _is_cold(hues: np.ndarray) -> np.ndarray:
    """Blue, green and grey, as against the pink, violet and brown of heavy stains."""
    red, blue = hues
    return (red > 0.39) | ((red > 0.29) & (red + blue > 0.6))


def _is_purple(hues: np.ndarray) -> np.ndarray:
    """The side of haematoxylin, away from eosin, blood and DAB."""
    red, blue = hues
    return (red > 0.25) & (blue < red)


def _is_stain(hue: Hue) -> bool:
    """Whether dense tissue could have this hue."""
    return not _is_foreign(np.array(hue)) and bool(_distance(np.array(hue), _GREY) > _SAME_HUE)


def _is_eosin(hues: np.ndarray) -> np.ndarray:
    """Colloid and serum are as smooth as pen, so pink is never taken for it."""
    red, blue = hues
    return (red < 0.22) & (blue < 0.37)


def _broad(mask: np.ndarray, radius: int) -> np.ndarray:
    """The parts of a mask that hold a disc of this radius, and as far again round them."""
    middles = erode(mask, radius)
    return dilate(middles, 2 * radius) if middles.any() else middles


def _roughness(density: np.ndarray) -> np.ndarray:
    down, across = (correlate_evenly(density, (1, -2, 1), axis, "edge") for axis in (0, 1))
    return _box_mean(abs(down + across) / 4, _WINDOW)


def _box_mean(plane: np.ndarray, side: int) -> np.ndarray:
    # Each window is summed afresh, so unlike a running mean this ignores the tiling.
    for axis in (0, 1):
        plane = correlate_evenly(plane, np.full(side, 1 / side), axis, "edge")
    return plane


def _peaks(counts: np.ndarray, least: float) -> dict[Hue, int]:
    """The hues round which at least `least` pixels gather, and how many do; the commonest first."""
    centres = (np.indices((_BINS, _BINS)).reshape(2, -1) + 0.5) / _BINS
    counts = counts.copy()
    peaks: dict[Hue, int] = {}
    while counts.any() and len(peaks) < _MOST_PENS:
        near = _distance(centres, tuple(centres[:, counts.argmax()])) < _SAME_HUE
        if counts[near].sum() >= least:
            red, blue = np.average(centres[:, near], 1, counts[near]).tolist()
            peaks[red, blue] = int(counts[near].sum())
        counts[near] = 0
    return peaks
