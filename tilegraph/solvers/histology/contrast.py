"""Where the nuclear signal stands out. One threshold would make a block of dark tissue."""

from dataclasses import dataclass

import numpy as np

from tilegraph.jit import Single, kernel
from tilegraph.solvers.basics.blur import blur_inside, blur_reach
from tilegraph.solvers.basics.octagons import closing, highest, opening

# Radii and blurs are in micrometres.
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


def in_pixels(micrometres: float, mpp: float) -> int:
    return max(1, round(micrometres / mpp))


@dataclass(frozen=True)
class LocalThreshold:
    mpp: float  # micrometres in a pixel
    threshold: float  # of the signal, less its surroundings

    @property
    def reach(self) -> int:
        return max(self._floor_reach, blur_reach(_SURROUND / self.mpp))

    @property
    def _floor_reach(self) -> int:
        return 2 * in_pixels(_WIDEST, self.mpp) + blur_reach(_WIDER / self.mpp)

    def __call__(self, signal: np.ndarray) -> np.ndarray:
        """Which pixels stand out, of all but a margin of `reach`.

        Each plane on the way is made with no more margin than its use needs.
        """
        inner = signal.shape[0] - 2 * self.reach, signal.shape[1] - 2 * self.reach

        def cut(plane: np.ndarray, margin: int = 0) -> np.ndarray:
            excess = (len(plane) - inner[0]) // 2 - margin
            return plane[excess : len(plane) - excess, excess : plane.shape[1] - excess]

        def blurred(plane: np.ndarray, width: float, margin: int = 0) -> np.ndarray:
            sigma = width / self.mpp
            return blur_inside(cut(plane, margin + blur_reach(sigma)), sigma)

        gap, body, widest = (in_pixels(radius, self.mpp) for radius in (_CHROMATIN, _BODY, _WIDEST))
        margin = blur_reach(_WIDER / self.mpp)
        grey = _as_greys(cut(signal, self._floor_reach))
        fine = blurred(signal, _NECK, margin)
        # The floor is what no nucleus can raise, so unlike the mean it holds among crowded ones.
        floor = cut(opening(grey, widest), margin)
        peak = cut(highest(grey, body), margin)
        levels = blurred(_mix_levels(floor, peak, fine), _WIDER)
        mean = blurred(signal, _SURROUND)
        shape = cut(opening(closing(grey, gap), body))
        return _stand_out(cut(signal), shape, cut(fine), mean, levels, np.float32(self.threshold))


# The planes may be cut from larger ones. Saying that a row is contiguous copies nothing, and lets
# the loop along it be vectorised.


@kernel
def _as_greys(signal: np.ndarray) -> np.ndarray:
    greys = np.empty(signal.shape, np.uint8)
    for y in range(len(greys)):
        values = np.ascontiguousarray(signal[y])
        for x in range(values.size):
            greys[y, x] = np.int32(min(max((values[x] + 1) * _GREYS, 0), 255))
    return greys


@kernel
def _mix_levels(floors: np.ndarray, peaks: np.ndarray, fines: np.ndarray) -> np.ndarray:
    levels = np.empty(fines.shape, np.float32)
    for y in range(len(levels)):
        floor = np.ascontiguousarray(floors[y])
        peak = np.ascontiguousarray(peaks[y])
        fine = np.ascontiguousarray(fines[y])
        for x in range(fine.size):
            level = np.float32(_FLOOR * (floor[x] / _GREYS - 1) + _PEAK * (peak[x] / _GREYS - 1))
            levels[y, x] = level + _SHARPEN * fine[x]
    return levels


@kernel
def _stand_out(
    signals: np.ndarray,
    shapes: np.ndarray,
    fines: np.ndarray,
    means: np.ndarray,
    levels: np.ndarray,
    threshold: Single,
) -> np.ndarray:
    mask = np.empty(signals.shape, np.bool_)
    for y in range(len(mask)):
        signal = np.ascontiguousarray(signals[y])
        shape = np.ascontiguousarray(shapes[y])
        fine = np.ascontiguousarray(fines[y])
        mean = np.ascontiguousarray(means[y])
        level = np.ascontiguousarray(levels[y])
        for x in range(signal.size):
            own = (1 - _SHAPE) * signal[x] + _SHAPE * (shape[x] / _GREYS - 1) + _SHARPEN * fine[x]
            ground = max(_GROUND * mean[x], mean[x] - _SHEET)
            mask[y, x] = np.float32(own - level[x] - ground) > threshold
    return mask
