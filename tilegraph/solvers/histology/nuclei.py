"""The graph finder: nuclei in one plane of a brightfield slide, by rules that need no training."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from tilegraph.jit import kernel
from tilegraph.solvers.basics.blur import blur_reach, blur_runs
from tilegraph.solvers.basics.boxes import boxes
from tilegraph.solvers.basics.filters import dilate, erode
from tilegraph.solvers.basics.lanes import prefetch
from tilegraph.solvers.basics.octagons import opening
from tilegraph.solvers.histology.contrast import LocalThreshold, in_pixels
from tilegraph.solvers.histology.nuclear_signal import Signal
from tilegraph.solvers.objects.components import AREA, BOTTOM, LEFT, RIGHT, TOP, Objects, runs_of
from tilegraph.solvers.objects.splitting import add_distances, basins, inner_distances
from tilegraph.solvers.segmentation.band import settle_band
from tilegraph.solvers.smoothing.local_tv import local_tv

# Smoothing the signal by total variation.
_ITERATIONS = 8
_LAM = 12  # the weight of the data, for each micrometre in a pixel
_SMOOTHING_REACH = 2 * _ITERATIONS  # pixels
_EPSILON = 0.03  # in units of signal; a smaller difference is smoothed as noise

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
_RUNS_AHEAD = 16  # whose pixels are asked for early; so many outlast a fetch from the memory

SETTLE_REACH = 4  # pixels; the halo that `settle` needs


@dataclass(frozen=True)
class NucleusFinder:
    """Smooths the nuclear signal, thresholds it against its surroundings, and splits what touches."""

    signal: Signal
    mpp: float  # micrometres in a pixel
    threshold: float  # of the signal, less the ground

    def _pixels(self, length: float) -> int:
        return in_pixels(length, self.mpp)

    @property
    def _standing_out(self) -> LocalThreshold:
        return LocalThreshold(self.mpp, self.threshold)

    @property
    def _height_reach(self) -> int:
        return self._pixels(_RADIUS) + blur_reach(_ROUNDING / self.mpp) + 1

    @property
    def reach(self) -> int:
        """The halo, in pixels, with which a tile gives what the whole plane gives."""
        mask = _SMOOTHING_REACH + self._standing_out.reach + self._pixels(_HOLE_WIDTH) + 3
        basin = 3 * self._pixels(_CLIMB) + self._pixels(_MERGE + _BEYOND) + 1
        return mask + self._height_reach + basin

    def marks(self, rgb: np.ndarray, tissue: np.ndarray, origin: tuple[int, int]) -> np.ndarray:
        """uint16 marks, right from `reach` pixels inside the plane. `origin` is its place."""
        smooth = self._smoothed_signal(rgb, tissue)
        runs = runs_of(self._mask(smooth, tissue))
        distances = inner_distances(runs, smooth.shape, self._pixels(_RADIUS))
        marks = basins(
            partial(self._height, smooth, distances),
            runs,
            smooth.shape,
            margin=blur_reach(_ROUNDING / self.mpp) + 1,
            merge=self._pixels(_MERGE),
            limit=self._pixels(_CLIMB),
            origin=origin,
        )
        self._drop_indistinct(marks, smooth)
        return marks

    def _smoothed_signal(self, rgb: np.ndarray, tissue: np.ndarray) -> np.ndarray:
        """All but the tissue counts as bare glass, so far from the tissue it has one value."""
        reach = _SMOOTHING_REACH
        glass = self._smoothed(np.full((2 * reach + 1,) * 2, self.signal.of_glass))[reach, reach]
        smooth = np.full(tissue.shape, glass)
        for box in boxes(tissue, reach, beyond=reach):
            signal = self.signal.along(runs_of(tissue[box.outer]), rgb[:, *box.outer])
            smooth[box.inner] = self._smoothed(signal)[box.crop]
        return smooth

    def _smoothed(self, signal: np.ndarray) -> np.ndarray:
        return local_tv(signal[None], _LAM * self.mpp, _ITERATIONS, _EPSILON)[0]

    def _mask(self, smooth: np.ndarray, tissue: np.ndarray) -> np.ndarray:
        """The nuclei, not yet split. It is empty near the plane's edges."""
        standing_out = self._standing_out
        mask = np.zeros(tissue.shape, bool)
        for box in boxes(tissue, standing_out.reach):
            np.logical_and(standing_out(smooth[box.outer]), tissue[box.inner], out=mask[box.inner])
        self._fill_holes(mask)
        mask &= tissue
        if self.mpp < 1:  # on a coarser level, this would remove whole nuclei
            return opening(mask.view(np.uint8), 1)
        return mask

    def _height(
        self, smooth: np.ndarray, distances: np.ndarray, rows: slice, runs: np.ndarray
    ) -> np.ndarray:
        """A `Landscape` with a peak in the middle of each nucleus."""
        rough = np.float32(_DARKNESS / self.mpp) * smooth[rows]
        add_distances(runs, distances[rows], rough)
        height = np.full(rough.shape, -np.inf, np.float32)
        blur_runs(rough, runs, _ROUNDING / self.mpp, height)
        return height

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
        soon = runs[min(n + _RUNS_AHEAD, len(runs) - 1)]
        prefetch(signal, soon[0] * width + soon[1])
        prefetch(signal, soon[0] * width + soon[2])
        total = sums[labels[n]]
        for x in range(np.uint32(runs[n, 1]), np.uint32(runs[n, 2])):
            total += signal[np.uint32(runs[n, 0]), x]
        sums[labels[n]] = total
        sizes[labels[n]] += runs[n, 2] - runs[n, 1]
    for n in range(len(runs)):
        soon = runs[min(n + _RUNS_AHEAD, len(runs) - 1)]
        prefetch(signal, (soon[0] + beyond) * width + soon[1])
        prefetch(signal, (soon[0] + beyond) * width + soon[2])
        prefetch(marks, (soon[0] + 1) * width + soon[1])
        y = runs[n, 0]
        first = runs[n, 1]
        last = runs[n, 2] - 1
        if min(y, first, height - 1 - y, width - 1 - last) < beyond:
            continue
        mean = sums[labels[n]] / sizes[labels[n]]
        level = mean - _DROP * max(mean, 1)
        mark = marks[y, first]
        sides = 2  # the two ends of the run; those above and below it are counted next
        drops = int(min(signal[y, first - 1], signal[y, first - beyond]) < level)
        drops += min(signal[y, last + 1], signal[y, last + beyond]) < level
        for step in (1, -1):
            near = np.uint32(y + step)
            far = np.uint32(y + step * beyond)
            for x in range(np.uint32(first), np.uint32(last + 1)):
                border = marks[near, x] != mark
                sides += border
                drops += border & (min(signal[near, x], signal[far, x]) < level)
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
        grown[here] |= marks[there] * (grown[here] == 0)
        grown[:, here] |= marks[:, there] * (grown[:, here] == 0)
    return grown * settled
