"""Pixels of any type and range as float32 without units, by one change fitted for the whole image."""

import math
from dataclasses import dataclass

import numpy as np

from tilegraph.engine import sample_windows
from tilegraph.io.image import Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Mapped
from tilegraph.solvers.basics.colour import OPPONENT, mix
from tilegraph.solvers.basics.value_range import value_range
from tilegraph.steps.context import Context, is_known, quantize
from tilegraph.steps.inputs.levels import Levels, is_colour, measure_levels, pooled

_RUN = 2**15  # pixels that stay in the cache from one stage of a conversion to the next


@dataclass(frozen=True)
class Units:
    """`matrix (pixel - centre)`; NaN and infinity become zero."""

    matrix: np.ndarray
    centre: np.ndarray

    def __call__(self, block: np.ndarray) -> np.ndarray:
        pixels = block.reshape(len(block), -1)
        out = np.empty((len(self.matrix), pixels.shape[1]), np.float32)
        for run in _runs(pixels):
            with np.errstate(
                over="ignore"
            ):  # numpy subtracts wide types in float64, keeping digits
                centred = (pixels[run] - self._centres).astype(np.float32, copy=False)
            if block.dtype.kind == "f":
                np.copyto(centred, 0, where=~is_known(centred).all(0))
            out[run] = mix(self.matrix, centred)
        return out.reshape(len(out), *block.shape[1:])

    def view(self, raster: Raster) -> Raster:
        return Mapped(raster, self, dtype=np.float32)

    def undo(self, planes: np.ndarray, meta: Meta, given: np.ndarray | None = None) -> np.ndarray:
        """Back in the file's units and dtype. Pixels that are not finite in `given` stay so."""
        pixels, inverse = planes.reshape(len(planes), -1), np.linalg.inv(self.matrix)
        kept = (
            given.reshape(len(given), -1) if given is not None and given.dtype.kind == "f" else None
        )
        out = np.empty(pixels.shape, meta.dtype)
        for run in _runs(pixels):
            values = mix(inverse, pixels[run])
            values = values.astype(np.result_type(meta.dtype, np.float32), copy=False)
            values += self._centres
            if kept is not None:
                values = np.where(is_known(kept[run]).all(0), values, kept[run])
            out[run] = quantize(values, meta)
        return out.reshape(planes.shape)

    @property
    def _centres(self) -> np.ndarray:
        return self.centre.astype(np.float32).reshape(-1, 1)


def _runs(pixels: np.ndarray) -> list[tuple[slice, slice]]:
    """Parts of (channel, pixel)."""
    return [np.s_[:, start : start + _RUN] for start in range(0, pixels.shape[1], _RUN)]


def standard_units(context: Context, *, chroma: float = 1, levels: Levels | None = None) -> Units:
    """In which the pixels lie about 1 from their middle. `chroma` weighs hue against brightness."""
    levels, meta = levels or measure_levels(context), context.meta
    if is_colour(meta):
        matrix = np.array([[1], [chroma], [chroma]]) * OPPONENT / pooled(levels.contrast)
    else:
        matrix = np.diag(1 / levels.contrast)
    return Units(matrix / np.sqrt(meta.channels), levels.centre)


def white_of(context: Context) -> float:
    """Full intensity. Files often hold 8 or 12 bits in more, or floats up to 255, without saying."""
    meta, raster = context.meta, context.raster
    if meta.dtype == np.uint8:
        return 255
    windows = sample_windows(raster.shape, (1, 64, 64), 64)
    sample = np.concatenate(list(context.engine.each("white", raster.read, windows)), axis=1)
    peak = max(map(_peak, sample))
    if meta.dtype.kind == "f" and peak < 2:
        return 1.0
    # Sharpening and resampling overshoot white a little, so a fifth more still counts as white.
    bits = max(8, 2 * math.ceil(math.log2(max(peak / 1.2, 1)) / 2))
    return 2.0**bits - 1


def _peak(planes: np.ndarray) -> float:
    """A channel's greatest value. Padding at the top of the dtype, far above the picture, is not."""
    peak = value_range(planes).high
    if planes.dtype.kind in "iu" and peak == np.iinfo(planes.dtype).max:
        rest = value_range(np.where(planes == peak, np.nan, planes))
        if rest.low < rest.high < peak / 3:
            return rest.high
    return peak
