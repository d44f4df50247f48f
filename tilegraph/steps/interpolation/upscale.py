"""`upscale`: the smoothest larger image whose blocks average to the input's pixels."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from tilegraph.engine import Tile
from tilegraph.engine.sizing import Needs
from tilegraph.graphs.lattice import Lattice, window_offsets
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.views import Enlarged
from tilegraph.region import Region
from tilegraph.solvers.smoothing.regularization import Regularizer
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.scaling import standard_units

_ROUNDS, _EPSILON = 6, 0.1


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
    model, offsets = Regularizer(params.p, 0, _EPSILON, isotropic=False), window_offsets((0, 1, 1))

    def grown(planes: np.ndarray) -> np.ndarray:
        return planes.repeat(factor, 3).repeat(factor, 2)

    def solve(tile: Tile) -> np.ndarray:
        under = tile.write.coarser(factor).grown((0, _ROUNDS, _ROUNDS)) & Region.of(meta.shape)
        block, over = source.read(under), under.finer(factor)
        given, graph = units(block), Lattice(over.shape, offsets, 1 / (offsets**2).sum(1))
        f = grown(given)
        for _ in range(_ROUNDS):  # each reaches one block further
            f = model.solve(f, graph, max(1, factor // 2))
            parts = (f[..., y::factor, x::factor] for y in range(factor) for x in range(factor))
            f += grown(given - sum(parts) / factor**2)
        return units.undo(f, meta, grown(block))[:, *tile.write.within(over)]

    return Image(large, (context.engine.map("upscale", solve, large.shape, context.out(large)),))


def needs(meta: Meta, params: UpscaleParams) -> Needs:
    # Tiles are of the output, which a small input's own size does not show.
    side, area = (_ROUNDS + 1) * params.factor, params.factor**2
    memory = (110 + 30 * meta.channels) * (area if max(meta.shape) < 2048 else 1)
    return Needs((0, side, side), memory, area * meta.channels * meta.dtype.itemsize, arrays=area)


STEP = Step(UpscaleParams, upscale, needs)
