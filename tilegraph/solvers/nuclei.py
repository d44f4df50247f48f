"""Nuclei in one plane of a brightfield slide. Lengths are in micrometres.

The nuclear signal is the optical density of red light, which haematoxylin absorbs and eosin hardly
does. It is scaled once for the slide, by two-class k-means, so that the ground is 0 and nuclei are 1.
"""

from dataclasses import dataclass

import numpy as np

from tilegraph.jit import kernel
from tilegraph.solvers.band import settle_band
from tilegraph.solvers.clustering import kmeans
from tilegraph.solvers.filters import blur, blur_reach, dilate, erode
from tilegraph.solvers.labelling import AREA, BOTTOM, LEFT, RIGHT, TOP, describe, label_plane
from tilegraph.solvers.local_tv import local_tv
from tilegraph.solvers.splitting import basins, inner_distance
from tilegraph.solvers.stains import Colour, Stains, densities, is_brown

_WEIGHTS = {"he": (1, -0.1, 0), "ihc": (0.8, 0, 0.2)}  # of the red, green and blue densities
_FAINTEST = 0.06  # optical density; less contrast than this is not taken for that of nuclei
_ITERATIONS, _LAM, _EPSILON = 8, 12, 0.03  # lam is for each micrometre
_NECK, _SURROUND = 1.0, 7.0  # the blurs that cut necks, and that give the local ground
_GROUND = 0.5  # the share of the local ground that is taken away
_SHEET = 0.4  # and of a darker ground, all but this
_BOTH = False
_HOLE, _HOLE_WIDTH = 25, 8  # the pale middle of a nucleus: its area, and its width
_RADIUS, _CLIMB = 4.5, 9  # the largest distance that shapes the split, and the longest way to a peak
_DARKNESS, _ROUNDING, _MERGE = 0.75, 0.75, 1.0  # a peak's signal as a distance; its blur; its spacing
_EDGE = 0.2  # the least mean slope round a nucleus, for each micrometre
SETTLE_REACH = 4


@dataclass(frozen=True)
class Signal:
    glass: Colour
    weights: tuple[float, ...]  # of the red, green and blue densities
    ground: float = 0
    contrast: float = 1
    compressed: bool = False  # DAB can be many times as dense as the counterstain

    def __call__(self, rgb: np.ndarray) -> np.ndarray:
        """Of uint8 (3, ...)."""
        density = np.log10(np.array(self.glass)[:, None] / np.maximum(np.arange(256), 4))
        table = (density * np.array(self.weights)[:, None] - self.ground / 3) / self.contrast
        out = np.empty(rgb.shape[1:], np.float32)
        flat = np.ascontiguousarray(rgb).reshape(3, -1)
        _look_up(flat, table.astype(np.float32), self.compressed, out.reshape(-1))
        return out


@kernel
def _look_up(rgb: np.ndarray, table: np.ndarray, compressed: bool, out: np.ndarray) -> None:
    for n in range(out.size):
        value = table[0, rgb[0, n]] + table[1, rgb[1, n]] + table[2, rgb[2, n]]
        out[n] = 2 - 1 / value if compressed and value > 1 else value


def fit_signal(
    windows: np.ndarray, inside: np.ndarray, stains: Stains, mpp: float, *, nuclear_dab: bool = True
) -> Signal:
    """From uint8 (3, window, y, x), of which the pixels `inside` are tissue."""
    from scipy import ndimage

    both = stains.kind == "ihc" and nuclear_dab
    weights = _WEIGHTS[stains.kind] if nuclear_dab else tuple(stains.unmixing[0] * stains.haematoxylin[0])
    plain = Signal(stains.glass, weights)
    if both:  # the scale is the counterstain's, or pale negative nuclei would be lost
        brown = is_brown(densities(windows, stains.glass)) & (plain(windows) > _FAINTEST)
        clear = inside & ~ndimage.maximum_filter(brown, 2 * round(1 / mpp) + 1, axes=(1, 2))
        inside = clear if clear.sum() > inside.sum() / 10 else inside
    if not inside.any():
        return plain
    raw = ndimage.gaussian_filter(plain(windows), _ROUNDING / mpp, axes=(1, 2))[inside]
    steps, counts = np.unique(np.rint(500 * raw), return_counts=True)
    centres = kmeans(steps / 500, 2, counts).ravel()
    return Signal(stains.glass, weights, centres[0], max(centres[-1] - centres[0], _FAINTEST), both)


@dataclass(frozen=True)
class NucleusFinder:
    signal: Signal
    mpp: float
    threshold: float  # of the signal, less the ground

    def _pixels(self, length: float) -> int:
        return max(1, round(length / self.mpp))

    @property
    def reach(self) -> int:
        mask = 2 * _ITERATIONS + blur_reach(_SURROUND / self.mpp) + self._pixels(_HOLE_WIDTH) + 3
        height = self._pixels(_RADIUS) + blur_reach(_ROUNDING / self.mpp)
        return mask + height + 3 * self._pixels(_CLIMB) + self._pixels(_MERGE) + 2

    def marks(self, rgb: np.ndarray, tissue: np.ndarray, origin: tuple[int, int]) -> np.ndarray:
        """uint16 marks, right from `reach` pixels inside the plane. `origin` is its place."""
        mpp, signal = self.mpp, self.signal(rgb)
        np.copyto(signal, np.float32(-self.signal.ground / self.signal.contrast), where=~tissue)
        (smooth,) = local_tv(signal[None], _LAM * mpp, _ITERATIONS, _EPSILON)
        # One threshold would make a block of dark tissue, so the local ground is taken away.
        ground = blur(smooth, _SURROUND / mpp)
        contrast = smooth - np.maximum(np.float32(_GROUND) * ground, ground - np.float32(_SHEET))
        contrast += blur(smooth, _NECK / mpp)
        contrast -= blur(smooth, 2 * _NECK / mpp)
        mask = self._filled(contrast > self.threshold) & tissue
        mask = dilate(erode(mask, 1), 1) if mpp < 1 else mask
        height = inner_distance(mask, self._pixels(_RADIUS))
        height += np.float32(_DARKNESS / mpp) * smooth
        height = blur(height, _ROUNDING / mpp)
        marks = basins(height, mask, self._pixels(_MERGE), self._pixels(_CLIMB), origin)
        return self._sharp(marks, mask, smooth)

    def _filled(self, mask: np.ndarray) -> np.ndarray:
        labels, count = label_plane(~mask)
        gaps = describe(labels, count, (0, 0), mask.shape[1])
        width = (gaps[:, [BOTTOM, RIGHT]] - gaps[:, [TOP, LEFT]]).max(1)
        holes = (gaps[:, AREA] * self.mpp**2 < _HOLE) & (width <= self._pixels(_HOLE_WIDTH))
        return np.concatenate([[True], holes]).take(labels)

    def _sharp(self, marks: np.ndarray, mask: np.ndarray, smooth: np.ndarray) -> np.ndarray:
        """Without the objects that fade into their surroundings, as stained cytoplasm does."""
        labels, count = label_plane(marks)
        rim, width, flat = mask & ~erode(mask, 1), mask.shape[1], smooth.ravel()
        if _BOTH:
            rim[1:] |= mask[1:] & (marks[1:] != marks[:-1]); rim[:, 1:] |= mask[:, 1:] & (marks[:, 1:] != marks[:, :-1])
        places = np.flatnonzero(rim[1:-1]) + width
        down, across = (flat[places + step] - flat[places - step] for step in (width, 1))
        slopes = np.sqrt(down * down + across * across) / np.float32(2 * self.mpp)
        excess = np.bincount(labels.ravel()[places], slopes - np.float32(_EDGE), count + 1)
        return marks * (excess > 0).take(labels)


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
