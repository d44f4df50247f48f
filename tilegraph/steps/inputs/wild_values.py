"""An image's range of values, estimated once, and the image without what lies wildly outside it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tilegraph.engine import Engine
from tilegraph.engine.sample import spread
from tilegraph.io.image import Image
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region, Triple, triple
from tilegraph.solvers.basics.value_range import ValueRange, mend_lone_pixels, value_range
from tilegraph.steps.context import Context, is_known

_WINDOW = 128  # pixels a side
_SAMPLE = 2048**2  # pixels; an image up to this size is seen whole
_MOST_VALUES = 3 * _SAMPLE  # over all channels, which bounds the task's memory


def measure_ranges(engine: Engine, raster: Raster) -> list[ValueRange]:
    """Each channel's range, from windows fixed in image coordinates. Call it once in a scope."""
    windows = _windows(raster.shape, min(_SAMPLE, _MOST_VALUES // raster.channels))

    def measure() -> list[tuple[float, float, tuple[float, ...], tuple[float, ...]]]:
        sample = np.concatenate([raster.read(window) for window in windows], axis=1)
        return [(r.low, r.high, r.fills, r.stuck) for r in map(value_range, sample)]

    found = engine.once("value-range", measure)
    return [ValueRange(low, high, tuple(fills), tuple(stuck)) for low, high, fills, stuck in found]


def without_wild_values(context: Context) -> Context:
    """The context of a step that classifies pixels: hot pixels mended, and fill values as NaN.

    An image that has neither is read as it is.
    """
    meta = context.meta
    ranges = measure_ranges(context.engine, context.raster)
    if meta.dtype.kind != "f":
        limits = np.iinfo(meta.dtype)
        covered = all(r.fences[0] <= limits.min and r.fences[1] >= limits.max for r in ranges)
        if covered and not any(r.fills or r.stuck for r in ranges):
            return context
    fills = sorted({value for r in ranges for value in r.fills})
    stuck = sorted({value for r in ranges for value in r.stuck})
    if fills:
        context.warn(f"Pixels of {_listed(fills)} are taken for a fill value, and left out.")
    if stuck:
        context.warn(f"Lone pixels as far out as {_listed(stuck)} are read as their neighbours.")
    # The file's own coarse levels would have the wild values that were seen averaged into them.
    levels = context.image.levels[:1] if fills or stuck else context.image.levels
    mended = tuple(Mended(level, ranges) for level in levels)
    if mended[0].dtype != meta.dtype:
        meta = replace(meta, dtype=mended[0].dtype, bits=None)
    return replace(context, image=Image(meta, mended))


class Mended(Raster):
    """A raster whose lone wild pixels take their neighbours' value, and whose fills are NaN."""

    def __init__(self, base: Raster, ranges: Sequence[ValueRange]) -> None:
        self.base = base
        self.ranges = ranges
        self.shape = base.shape
        self.channels = base.channels
        has_fills = any(usual.fills for usual in ranges)
        self.dtype = np.result_type(base.dtype, np.float32) if has_fills else base.dtype

    def touches(self, region: Region) -> bool:
        zero_stays = all(usual.low <= 0 <= usual.high for usual in self.ranges)
        return not zero_stays or self.base.touches(self._with_halo(region))

    def read(self, region: Region) -> np.ndarray:
        block = self.base.read(region)
        if all(map(_is_tame, block, self.ranges)):
            return block.astype(self.dtype, copy=False)
        around = self._with_halo(region)
        block = self.base.read(around).astype(self.dtype)
        for planes, usual in zip(block, self.ranges, strict=True):
            if self.dtype.kind == "f":
                planes[np.isin(planes, usual.fills) | ~is_known(planes)] = np.nan
            mend_lone_pixels(planes, usual)
        return np.ascontiguousarray(block[:, *region.within(around)])

    def _with_halo(self, region: Region) -> Region:
        return region.grown((0, 1, 1)) & Region.of(self.shape)


def _is_tame(planes: np.ndarray, usual: ValueRange) -> bool:
    """Whether mending would change nothing, which spares a second read with the halo."""
    if not planes.size:
        return True
    lower, upper = usual.fences
    least = float(np.fmin.reduce(planes, axis=None))
    greatest = float(np.fmax.reduce(planes, axis=None))
    marked = any(least <= value <= greatest for value in (*usual.fills, *usual.stuck))
    known = bool(is_known(np.array([least, greatest])).all())
    return known and not marked and lower <= least and greatest <= upper


def _windows(shape: Triple, pixels: int) -> list[Region]:
    """Windows of one size spread over the image. The last of a row moves back to end at the edge."""
    size = np.minimum((1, _WINDOW, _WINDOW), shape)
    counts = -(-np.array(shape) // size)
    chosen = spread(math.prod(counts.tolist()), min(1024, max(1, pixels // int(size.prod()))))
    corners = np.minimum(np.stack(np.unravel_index(chosen, counts), 1) * size, shape - size)
    return [Region(triple(corner), triple(corner + size)) for corner in corners]


def _listed(values: Sequence[float]) -> str:
    return " and ".join(f"{value:g}" for value in (values[0], *values[1:][-1:]))
