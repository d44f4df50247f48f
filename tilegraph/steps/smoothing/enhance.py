"""`enhance`: gains on the coarse, middle and fine layers of a total-variation decomposition."""

from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import Field

from tilegraph.engine import Out, Tile
from tilegraph.engine.sizing import Needs
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Mapped
from tilegraph.solvers.basics.colour import mix
from tilegraph.solvers.smoothing.detail import LAYERS, recombine
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context, quantize
from tilegraph.steps.inputs.scaling import standard_units
from tilegraph.steps.smoothing.tv_rounds import total_variation, tv_halo, tv_memory

_TOLERANCE = 0.008  # of the image's standard deviation
_GRID = 1, 1


class EnhanceParams(Params):
    coarse: float = Field(1.5, ge=0, le=20, description="Gain of the coarse detail; 1 leaves it.")
    middle: float = Field(2, ge=0, le=20, description="Gain of the middle detail.")
    fine: float = Field(2, ge=0, le=20, description="Gain of the fine detail.")
    mu: float = Field(0.5, gt=0, le=10, description="How strong a detail may be; 1 is a deviation.")
    layers: bool = Field(False, description="Save the layers too, as OUT.base.ome.zarr and so on.")

    @property
    def gains(self) -> tuple[float, float, float]:
        return self.coarse, self.middle, self.fine


def enhance(context: Context, params: EnhanceParams) -> Image:
    engine, meta, units = context.engine, context.meta, standard_units(context)
    rest: Raster = units.view(context.raster)
    layers, back = [], partial(mix, np.linalg.inv(units.matrix))
    for level, name in enumerate(LAYERS[:-1]):
        layers.append(total_variation(engine, name, rest, params.mu / 2**level, _TOLERANCE))
        floats = Out(np.float32, meta.channels)
        rest = engine.map(f"{name}-rest", lambda _, a, b: a - b, [rest, layers[-1]], floats)
    layers.append(rest)
    if params.layers:
        plain = replace(meta, dtype=np.dtype(np.float32), bits=None, classes=None)
        views = [
            Mapped(layers[0], partial(units.undo, meta=plain)),
            *(Mapped(r, back) for r in layers[1:]),
        ]
        for name, view in zip(LAYERS, views, strict=True):
            context.save(f"{name}.ome.zarr", Image(plain, (view,)))

    def combine(tile: Tile, block: np.ndarray, *parts: np.ndarray) -> np.ndarray:
        return quantize(block + back(recombine(parts, params.gains)), meta)

    return Image(
        meta, (engine.map("combine", combine, [context.raster, *layers], context.out(meta)),)
    )


def needs(meta: Meta, params: EnhanceParams) -> Needs:
    output = meta.channels * (meta.dtype.itemsize + 16 * params.layers)
    return Needs(
        tv_halo(_GRID), tv_memory(meta.channels, _GRID), output, 70 * meta.channels, arrays=11
    )


STEP = Step(EnhanceParams, enhance, needs)
