"""`upscale`: a larger image with sharp edges, whose blocks average to the input's pixels."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from tilegraph.engine import Tile
from tilegraph.engine.sizing import Needs
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.views import Enlarged
from tilegraph.region import Region
from tilegraph.solvers.interpolation.enlarging import REACH, enlarge, repeated
from tilegraph.solvers.smoothing.gaps import FILL_REACH, filled
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context, is_known
from tilegraph.steps.inputs.scaling import standard_units


class UpscaleParams(Params):
    factor: int = Field(2, ge=2, le=8, description="How many times wider and higher.")
    p: float = Field(1, gt=0, allow_inf_nan=True, description="1 keeps edges sharp; 2 is smooth.")


def upscale(context: Context, params: UpscaleParams) -> Image:
    meta, source, factor = context.meta, context.raster, params.factor
    mpp = meta.mpp and (meta.mpp[0] / factor, meta.mpp[1] / factor)
    large = replace(meta, height=meta.height * factor, width=meta.width * factor, mpp=mpp)
    large = replace(large, place=meta.place.enlarged(factor))
    if meta.classes is not None:  # there is nothing between two labels
        return Image(large, (Enlarged(source, factor, large.shape),))
    units = standard_units(context)

    def solve(tile: Tile) -> np.ndarray:
        reach = _reach(meta)
        under = tile.write.coarser(factor).grown((0, reach, reach)) & Region.of(meta.shape)
        block = source.read(under)
        result = enlarge(_without_gaps(units(block), block), factor, params.p)
        written = np.s_[:, *tile.write.within(under.finer(factor))]
        return units.undo(result[written], meta, repeated(block, factor)[written])

    return Image(large, (context.engine.map("upscale", solve, large.shape, context.out(large)),))


def _reach(meta: Meta) -> int:
    """In pixels of the input."""
    return REACH + FILL_REACH * (meta.dtype.kind == "f")


def _without_gaps(planes: np.ndarray, block: np.ndarray) -> np.ndarray:
    """What is missing in `block` takes its neighbours' values, so that no edge rings round it."""
    if block.dtype.kind != "f":
        return planes
    return filled(np.where(is_known(block).all(0), planes, np.nan))


def needs(meta: Meta, params: UpscaleParams) -> Needs:
    # Tiles are of the output, which a small input's own size does not show.
    side = (_reach(meta) + 1) * params.factor
    area = params.factor**2
    memory = (110 + 30 * meta.channels) * (area if max(meta.shape) < 2048 else 1)
    return Needs((0, side, side), memory, area * meta.channels * meta.dtype.itemsize, arrays=area)


STEP = Step(UpscaleParams, upscale, needs)
