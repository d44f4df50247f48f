"""The display windows of an output image, so that a viewer opens it neither black nor white."""

import math

import numpy as np

from tilegraph.engine import sample_windows
from tilegraph.io.image import Image
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region
from tilegraph.solvers.basics.value_range import value_range

_SAMPLE = 2**20  # pixels; a larger sample would be much of the time of a plain `convert`
_MOST_VALUES = 4 * _SAMPLE  # over all channels
_SIDE = 256  # pixels, of each square of the sample
_MOST_READS = 64

Window = tuple[float, float]
"""The values that are shown as black and as full intensity."""


def display_windows(image: Image) -> list[Window] | None:
    """Each channel's range, without hot pixels or fill values; None where the full range is right.

    It comes from a sample fixed in image coordinates, so it does not depend on the tiles.
    The sample is small, so it is read here and not by a task.
    """
    meta = image.meta
    if meta.classes is not None or (meta.rgb and meta.dtype == np.uint8):
        return None
    full = image.levels[0]
    pixels = min(_SAMPLE, _MOST_VALUES // meta.channels)
    windows = _ranges(full, pixels)
    if len(image.levels) > 1 and math.prod(full.shape) > pixels:
        # The sample may miss all that there is to see, but the smallest level has its means.
        pairs = zip(windows, _ranges(image.levels[-1], pixels), strict=True)
        windows = [(min(fine[0], coarse[0]), max(fine[1], coarse[1])) for fine, coarse in pairs]
    if meta.rgb:  # one window for the three, which keeps the balance of colours
        windows[:3] = [(0.0, max(high for _, high in windows[:3]))] * 3
    if meta.alpha:
        windows[-1] = (0.0, meta.white)
    return [_widened(low, high, meta.white) for low, high in windows]


def _ranges(raster: Raster, pixels: int) -> list[Window]:
    """Of each channel, from all of a raster that has at most so many pixels, or else that many."""
    regions = [Region.of(raster.shape)]
    if regions[0].size > pixels:
        side = min(_SIDE, math.isqrt(pixels))
        area = min(side, raster.shape[1]) * min(side, raster.shape[2])
        count = min(max(pixels // area, 1), _MOST_READS)
        regions = sample_windows(raster.shape, (1, side, side), count)
    sample = np.concatenate([raster.read(region) for region in regions], axis=1)
    return [(found.low, found.high) for found in map(value_range, sample)]


def _widened(low: float, high: float, white: float) -> Window:
    """A viewer needs the two ends to differ, also for a channel of one value."""
    if low < high:
        return low, high
    return (min(low, 0.0), max(high, 0.0)) if low else (0.0, white)
