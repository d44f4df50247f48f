"""Nuclei in one plane of a brightfield slide. Lengths are in micrometres.

The nuclear signal is the optical density of red light, which haematoxylin absorbs and eosin hardly
does. It is scaled once for the slide, by two-class k-means, so that the ground is 0 and nuclei are 1.
"""

from dataclasses import dataclass

import numpy as np

from tilegraph.jit import kernel
from tilegraph.solvers.band import settle_band
from tilegraph.solvers.clustering import kmeans
from tilegraph.solvers.filters import blur, blur_reach, dilate, erode, highest, opening
from tilegraph.solvers.labelling import AREA, BOTTOM, LEFT, RIGHT, TOP, describe, label_plane
from tilegraph.solvers.local_tv import local_tv
from tilegraph.solvers.splitting import basins, inner_distance
from tilegraph.solvers.stains import Colour, Stains, densities, is_brown

_WEIGHTS = {"he": (1, -0.1, 0), "ihc": (0.8, 0, 0.2)}  # of the red, green and blue densities
# In optical density, the least contrast that is taken for that of nuclei. Without eosin, the ground
# holds faint ghosts of cells that would otherwise set the scale.
_FAINTEST = {"he": 0.06, "ihc": 0.14}
_OPAQUE = 0.6  # blue light; haematoxylin lets more through, and dense DAB has no hue
_ITERATIONS, _LAM, _EPSILON = 8, 12, 0.03  # lam is for each micrometre
_NECK, _SURROUND = 1.0, 7.0  # the blurs that cut necks, and that give the local ground
_CHROMATIN, _BODY, _WIDEST = 1.0, 2.0, 5.0  # radii: of a gap in chromatin, a small nucleus, a large
_SHAPE = 0.25  # the share of the signal that is taken with such gaps closed and thin strands opened
_GROUND, _FLOOR, _PEAK = 0.2, 0.3, 0.1  # shares of the local mean, floor and peak in the threshold
_SHEET = 0.5  # of a dark local mean, all but this counts
_SHARPEN, _WIDER = 0.5, 1.7  # necks are cut by this much of their blur, less a wider blur of it
_GREYS = 64  # steps in a unit of signal, for morphology on bytes
_HOLE, _HOLE_WIDTH = 25, 8  # the pale middle of a nucleus: its area, and its width
_RADIUS, _CLIMB = 4.5, 9  # the largest distance that shapes a split; the longest way to a peak
_DARKNESS, _ROUNDING, _MERGE = 1.5, 0.75, 1.0  # a peak's signal as a distance; its blur; spacing
_BEYOND, _DROP, _SIDES = 1.0, 0.25, 45  # this far out, the signal drops so much on this % of sides
SETTLE_REACH = 4


@dataclass(frozen=True)
class Signal:
    glass: Colour
    weights: tuple[float, ...]  # of the red, green and blue densities
    ground: float = 0
    contrast: float = 1

    def __call__(self, rgb: np.ndarray) -> np.ndarray:
        """Of uint8 (3, ...)."""
        density = np.log10(np.array(self.glass)[:, None] / np.maximum(np.arange(256), 4))
        table = (density * np.array(self.weights)[:, None] - self.ground / 3) / self.contrast
        out = np.empty(rgb.shape[1:], np.float32)
        flat = np.ascontiguousarray(rgb).reshape(3, -1)
        _look_up(flat, table.astype(np.float32), out.reshape(-1))
        return out


@kernel
def _look_up(rgb: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    for n in range(out.size):
        value = table[0, rgb[0, n]] + table[1, rgb[1, n]] + table[2, rgb[2, n]]
        # It levels off, or the darkest nuclei, and DAB above all, would hide their neighbours.
        out[n] = 2 - 1 / value if value > 1 else value


def fit_signal(
    windows: np.ndarray, inside: np.ndarray, stains: Stains, mpp: float, *, nuclear_dab: bool = True
) -> Signal:
    """From uint8 (3, window, y, x), of which the pixels `inside` are tissue."""
    from scipy import ndimage

    both = stains.kind == "ihc" and nuclear_dab
    weights = (
        _WEIGHTS[stains.kind] if nuclear_dab else tuple(stains.unmixing[0] * stains.haematoxylin[0])
    )
    plain = Signal(stains.glass, weights)
    if both:  # the scale is the counterstain's, or pale negative nuclei would be lost
        density = densities(windows, stains.glass)
        brown = (is_brown(density) & (density[2] > _FAINTEST["ihc"])) | (density[2] > _OPAQUE)
        clear = inside & ~ndimage.maximum_filter(brown, 2 * round(1 / mpp) + 1, axes=(1, 2))
        inside = clear if clear.sum() > inside.sum() / 10 else inside
    if not inside.any():
        return plain
    raw = ndimage.gaussian_filter(plain(windows), _ROUNDING / mpp, axes=(1, 2))[inside]
    steps, counts = np.unique(np.rint(500 * raw), return_counts=True)
    centres = kmeans(steps / 500, 2, counts).ravel()
    contrast = max(centres[-1] - centres[0], _FAINTEST[stains.kind])
    return Signal(stains.glass, weights, centres[0], contrast)


@dataclass(frozen=True)
class NucleusFinder:
    signal: Signal
    mpp: float
    threshold: float  # of the signal, less the ground

    def _pixels(self, length: float) -> int:
        return max(1, round(length / self.mpp))

    @property
    def reach(self) -> int:
        floor = 2 * self._pixels(_WIDEST) + blur_reach(_WIDER / self.mpp)
        around = max(floor, blur_reach(_SURROUND / self.mpp))
        mask = 2 * _ITERATIONS + around + self._pixels(_HOLE_WIDTH) + 3
        height = self._pixels(_RADIUS) + blur_reach(_ROUNDING / self.mpp)
        return mask + height + 3 * self._pixels(_CLIMB) + self._pixels(_MERGE + _BEYOND) + 2

    def marks(self, rgb: np.ndarray, tissue: np.ndarray, origin: tuple[int, int]) -> np.ndarray:
        """uint16 marks, right from `reach` pixels inside the plane. `origin` is its place."""
        mpp, signal = self.mpp, self.signal(rgb)
        np.copyto(signal, np.float32(-self.signal.ground / self.signal.contrast), where=~tissue)
        (smooth,) = local_tv(signal[None], _LAM * mpp, _ITERATIONS, _EPSILON)
        mask = self._filled(self._contrast(smooth) > self.threshold) & tissue
        mask = dilate(erode(mask, 1), 1) if mpp < 1 else mask
        height = inner_distance(mask, self._pixels(_RADIUS))
        height += np.float32(_DARKNESS / mpp) * smooth
        height = blur(height, _ROUNDING / mpp)
        marks = basins(height, mask, self._pixels(_MERGE), self._pixels(_CLIMB), origin)
        return self._distinct(marks, smooth)

    def _contrast(self, smooth: np.ndarray) -> np.ndarray:
        """The signal less its surroundings: one threshold would make a block of dark tissue."""
        gap, body, widest = map(self._pixels, (_CHROMATIN, _BODY, _WIDEST))
        grey = np.empty(smooth.shape, np.uint8)
        _as_greys(smooth.ravel(), grey.ravel())
        fine, levels = blur(smooth, _NECK / self.mpp), np.empty_like(smooth)
        # The floor is what no nucleus can raise, so unlike the mean it holds among crowded ones.
        _mix_levels(*map(np.ravel, (opening(grey, widest), highest(grey, body), fine, levels)))
        levels, mean = blur(levels, _WIDER / self.mpp), blur(smooth, _SURROUND / self.mpp)
        shape = opening(~opening(~grey, gap), body)
        _stand_out(*map(np.ravel, (smooth, shape, fine, mean, levels)))
        return levels

    def _filled(self, mask: np.ndarray) -> np.ndarray:
        labels, count = label_plane(~mask)
        gaps = describe(labels, count, (0, 0), mask.shape[1])
        width = (gaps[:, [BOTTOM, RIGHT]] - gaps[:, [TOP, LEFT]]).max(1)
        holes = (gaps[:, AREA] * self.mpp**2 < _HOLE) & (width <= self._pixels(_HOLE_WIDTH))
        return np.concatenate([[True], holes]).take(labels)

    def _distinct(self, marks: np.ndarray, smooth: np.ndarray) -> np.ndarray:
        """Only the objects that stand out on most sides; pieces of a dark sheet or strand do not."""
        labels, count = label_plane(marks)
        votes = np.zeros(count + 1, np.int32)
        _vote(labels, smooth, self._pixels(_BEYOND), _DROP, _SIDES, votes)
        return marks * (votes > 0).take(labels)


@kernel
def _as_greys(signal: np.ndarray, out: np.ndarray) -> None:
    for n in range(out.size):
        out[n] = min(max((signal[n] + 1) * _GREYS, 0), 255)


@kernel
def _mix_levels(floor: np.ndarray, peak: np.ndarray, fine: np.ndarray, out: np.ndarray) -> None:
    for n in range(out.size):
        out[n] = _FLOOR * (floor[n] / _GREYS - 1) + _PEAK * (peak[n] / _GREYS - 1)
        out[n] += _SHARPEN * fine[n]


@kernel
def _stand_out(
    smooth: np.ndarray, shape: np.ndarray, fine: np.ndarray, mean: np.ndarray, levels: np.ndarray
) -> None:
    """Replace the levels by the signal's height above them."""
    for n in range(levels.size):
        signal = (1 - _SHAPE) * smooth[n] + _SHAPE * (shape[n] / _GREYS - 1) + _SHARPEN * fine[n]
        levels[n] = signal - levels[n] - max(_GROUND * mean[n], mean[n] - _SHEET)


@kernel
def _vote(
    labels: np.ndarray, signal: np.ndarray, beyond: int, drop: float, sides: int, votes: np.ndarray
) -> None:
    """Each side of a border pixel votes on whether the signal past it is well below the object's."""
    sums, sizes = np.zeros(votes.size), np.zeros(votes.size)
    height, width = labels.shape
    for y in range(height):
        for x in range(width):
            if labels[y, x]:
                sums[labels[y, x]] += signal[y, x]
                sizes[labels[y, x]] += 1
    for y in range(beyond, height - beyond):
        for x in range(beyond, width - beyond):
            label = labels[y, x]
            if label:
                for dy, dx in ((0, 1), (1, 0), (0, -1), (-1, 0)):
                    if labels[y + dy, x + dx] != label:
                        past = min(signal[y + dy, x + dx], signal[y + beyond * dy, x + beyond * dx])
                        mean = sums[label] / sizes[label]
                        votes[label] += 100 - sides if past < mean - drop * max(mean, 1) else -sides


def settle(marks: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Marks carried down a level, with the pixels along their border propagated from either side."""
    mask = marks > 0
    band = dilate(mask, 1) & ~erode(mask, 1)
    settled = settle_band(mask[None].view(np.uint8), signal[None, None], band[None], 1.0, 2)[0] > 0
    grown = marks.copy()
    for here, there in ((np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
        np.copyto(grown[here], marks[there], where=grown[here] == 0)
        np.copyto(grown[:, here], marks[:, there], where=grown[:, here] == 0)
    return grown * settled
