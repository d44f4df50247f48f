"""The graph finder: nuclei in one plane of a brightfield slide, by rules that need no training."""

from dataclasses import dataclass

import numpy as np

from tilegraph.jit import kernel
from tilegraph.solvers.basics.boxes import boxes
from tilegraph.solvers.basics.filters import blur, blur_reach, dilate, erode, highest, opening
from tilegraph.solvers.histology.nuclear_signal import Signal
from tilegraph.solvers.objects.components import AREA, BOTTOM, LEFT, RIGHT, TOP, Objects, runs_of
from tilegraph.solvers.objects.splitting import basins, inner_distance
from tilegraph.solvers.segmentation.band import settle_band
from tilegraph.solvers.smoothing.local_tv import local_tv

# Smoothing the signal by total variation.
_ITERATIONS = 8
_LAM = 12  # the weight of the data, for each micrometre in a pixel
_EPSILON = 0.03  # in units of signal; a smaller difference is smoothed as noise

# The local threshold. Radii and blurs are in micrometres.
_CHROMATIN = 1.0  # the radius of a pale gap in chromatin
_BODY = 2.0  # the radius of a small nucleus
_WIDEST = 5.0  # the radius of a large one
_SHAPE = 0.25  # the share of the signal that is taken with such gaps closed and thin strands opened
_NECK = 1.0  # the blur that shows the neck between two nuclei
_WIDER = 1.7  # a wider blur, which is subtracted from that one to deepen necks
_SHARPEN = 0.5  # the weight of that difference
_SURROUND = 7.0  # the blur that gives the local mean
_GROUND = 0.2  # the share of the local mean in the threshold
_FLOOR = 0.3  # the share of the local floor: the level that no nucleus can raise
_PEAK = 0.1  # the share of the local peak
_SHEET = 0.5  # in a dark sheet, the threshold is the local mean less this much signal
_GREYS = 64  # steps in a unit of signal, for morphology on bytes

# The pale middle of a nucleus is filled up to this size.
_HOLE = 25  # square micrometres
_HOLE_WIDTH = 8  # micrometres

# Splitting: each pixel climbs a height made of its distance from the border and its darkness.
_RADIUS = 4.5  # micrometres; a greater distance from the border adds no height
_DARKNESS = 1.5  # micrometres of height for a unit of signal
_ROUNDING = 0.75  # micrometres; the blur that leaves one peak to a nucleus
_MERGE = 1.0  # micrometres; nearer peaks are one
_CLIMB = 9  # micrometres; the longest way to a peak

# An object is kept if it is darker than its surroundings along enough of its border.
_BEYOND = 1.0  # micrometres outside the border at which the surroundings are read
_DROP = 0.25  # the share by which the signal must be lower there
_SIDES = 45  # per cent of the border

SETTLE_REACH = 4  # pixels; the halo that `settle` needs


@dataclass(frozen=True)
class NucleusFinder:
    """Smooths the nuclear signal, thresholds it against its surroundings, and splits what touches."""

    signal: Signal
    mpp: float  # micrometres in a pixel
    threshold: float  # of the signal, less the ground

    def _pixels(self, length: float) -> int:
        return max(1, round(length / self.mpp))

    @property
    def _contrast_reach(self) -> int:
        floor = 2 * self._pixels(_WIDEST) + blur_reach(_WIDER / self.mpp)
        return 2 * _ITERATIONS + max(floor, blur_reach(_SURROUND / self.mpp))

    @property
    def _height_reach(self) -> int:
        return self._pixels(_RADIUS) + blur_reach(_ROUNDING / self.mpp) + 1

    @property
    def reach(self) -> int:
        """The halo, in pixels, with which a tile gives what the whole plane gives."""
        mask = self._contrast_reach + self._pixels(_HOLE_WIDTH) + 3
        basin = 3 * self._pixels(_CLIMB) + self._pixels(_MERGE + _BEYOND) + 1
        return mask + self._height_reach + basin

    def marks(self, rgb: np.ndarray, tissue: np.ndarray, origin: tuple[int, int]) -> np.ndarray:
        """uint16 marks, right from `reach` pixels inside the plane. `origin` is its place."""
        smooth, mask = self._dark(rgb, tissue)
        self._fill_holes(mask)
        mask &= tissue
        if self.mpp < 1:  # on a coarser level, this would remove whole nuclei
            mask = dilate(erode(mask, 1), 1)
        height = self._height(mask, smooth)
        marks = basins(height, runs_of(mask), self._pixels(_MERGE), self._pixels(_CLIMB), origin)
        self._drop_indistinct(marks, smooth)
        return marks

    def _height(self, mask: np.ndarray, smooth: np.ndarray) -> np.ndarray:
        """A landscape over the mask, with a peak in the middle of each nucleus."""
        height = np.full(mask.shape, -np.inf, np.float32)
        for box in boxes(mask, self._height_reach):
            part = inner_distance(mask[box.outer], self._pixels(_RADIUS))
            part += np.float32(_DARKNESS / self.mpp) * smooth[box.outer]
            part = blur(part, _ROUNDING / self.mpp)
            np.copyto(height[box.inner], part[box.crop], where=mask[box.inner])
        return height

    def _dark(self, rgb: np.ndarray, tissue: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The smoothed signal in and round the tissue, and the tissue where it stands out."""
        smooth = np.zeros(tissue.shape, np.float32)
        mask = np.zeros(tissue.shape, bool)
        glass = np.float32(-self.signal.ground / self.signal.contrast)
        rim = 2 * _ITERATIONS  # the smoothing is wrong this near the edge of a box
        for box in boxes(tissue, self._contrast_reach):
            signal = self.signal(rgb[:, *box.outer])
            np.copyto(signal, glass, where=~tissue[box.outer])
            (part,) = local_tv(signal[None], _LAM * self.mpp, _ITERATIONS, _EPSILON)
            smooth[box.outer][rim:-rim, rim:-rim] = part[rim:-rim, rim:-rim]
            mask[box.inner] = self._contrast(part)[box.crop] > self.threshold
        mask &= tissue
        return smooth, mask

    def _contrast(self, smooth: np.ndarray) -> np.ndarray:
        """The signal less its surroundings: one threshold would make a block of dark tissue."""
        gap, body, widest = map(self._pixels, (_CHROMATIN, _BODY, _WIDEST))
        grey = np.empty(smooth.shape, np.uint8)
        _as_greys(smooth.ravel(), grey.ravel())
        fine = blur(smooth, _NECK / self.mpp)
        # The floor is what no nucleus can raise, so unlike the mean it holds among crowded ones.
        floor = opening(grey, widest)
        peak = highest(grey, body)
        levels = np.empty_like(smooth)
        _mix_levels(floor.ravel(), peak.ravel(), fine.ravel(), levels.ravel())
        levels = blur(levels, _WIDER / self.mpp)
        mean = blur(smooth, _SURROUND / self.mpp)
        shape = opening(~opening(~grey, gap), body)
        _stand_out(*map(np.ravel, (smooth, shape, fine, mean, levels)))
        return levels

    def _fill_holes(self, mask: np.ndarray) -> None:
        gaps = Objects.of(~mask)
        table = gaps.table()
        width = (table[:, [BOTTOM, RIGHT]] - table[:, [TOP, LEFT]]).max(1)
        small = table[:, AREA] * self.mpp**2 < _HOLE
        gaps.paint(small & (width <= self._pixels(_HOLE_WIDTH)), mask)

    def _drop_indistinct(self, marks: np.ndarray, smooth: np.ndarray) -> None:
        """Keep the objects that stand out on most sides; pieces of a dark sheet or strand do not."""
        found = Objects.of(marks)
        votes = np.zeros(found.count + 1, np.int32)
        _vote(found.runs, found.labels, marks, smooth, self._pixels(_BEYOND), votes)
        _erase(found.runs[votes[found.labels] <= 0], marks)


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
    runs: np.ndarray,
    labels: np.ndarray,
    marks: np.ndarray,
    signal: np.ndarray,
    beyond: int,
    votes: np.ndarray,
) -> None:
    """Each side of a border pixel votes on whether the signal past it is well below the object's."""
    sums = np.zeros(votes.size)
    sizes = np.zeros(votes.size)
    height, width = marks.shape
    for n in range(len(runs)):
        for x in range(runs[n, 1], runs[n, 2]):
            sums[labels[n]] += signal[runs[n, 0], x]
        sizes[labels[n]] += runs[n, 2] - runs[n, 1]
    for n in range(len(runs)):
        y = runs[n, 0]
        first = runs[n, 1]
        last = runs[n, 2] - 1
        if min(y, first, height - 1 - y, width - 1 - last) < beyond:
            continue
        mean = sums[labels[n]] / sizes[labels[n]]
        level = mean - _DROP * max(mean, 1)
        sides = 2  # the two ends of the run; those above and below it are counted next
        drops = int(min(signal[y, first - 1], signal[y, first - beyond]) < level)
        drops += min(signal[y, last + 1], signal[y, last + beyond]) < level
        for step in (1, -1):
            for x in range(first, last + 1):
                border = marks[y + step, x] != marks[y, x]
                sides += border
                drops += border & (min(signal[y + step, x], signal[y + step * beyond, x]) < level)
        votes[labels[n]] += 100 * drops - _SIDES * sides


@kernel
def _erase(runs: np.ndarray, marks: np.ndarray) -> None:
    for n in range(len(runs)):
        marks[runs[n, 0], runs[n, 1] : runs[n, 2]] = 0


def settle(marks: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Marks carried down a level, with the pixels along their border propagated from either side."""
    mask = marks > 0
    band = dilate(mask, 1) & ~erode(mask, 1)
    settled = settle_band(mask[None].view(np.uint8), signal[None, None], band[None], 1.0, 2)[0] > 0
    grown = marks.copy()  # by a pixel, so that what the mask has gained has a mark
    for here, there in ((np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
        np.copyto(grown[here], marks[there], where=grown[here] == 0)
        np.copyto(grown[:, here], marks[:, there], where=grown[:, here] == 0)
    return grown * settled
