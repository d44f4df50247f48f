"""`saliency`: the trace of each window's transition matrix, frame by frame."""

import numpy as np
from pydantic import Field

from tilegraph.engine import Tile
from tilegraph.engine.sizing import Needs
from tilegraph.io.image import Image, Meta
from tilegraph.solvers.segmentation.diffusion import window_trace
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.label_images import plane_meta
from tilegraph.steps.inputs.scaling import standard_units
from tilegraph.steps.smoothing.neighbourhood import Odd


class SaliencyParams(Params):
    window: Odd = Field(5, ge=3, le=9, description="Window width.")
    sigma: float = Field(
        0.3, ge=1e-6, le=1e6, description="What counts as different; 1 is a deviation."
    )


def saliency(context: Context, params: SaliencyParams) -> Image:
    meta, radius = plane_meta(context.meta, np.uint16), params.window // 2

    def solve(tile: Tile, planes: np.ndarray) -> np.ndarray:
        trace = window_trace(tile.mirrored(planes, radius), radius, params.sigma)
        return np.rint(65535 * np.sqrt(np.minimum(trace, 1))).astype(np.uint16)

    image, halo = standard_units(context).view(context.raster), (0, radius, radius)
    return Image(meta, (context.engine.map("trace", solve, [image], context.out(meta), halo=halo),))


def needs(meta: Meta, params: SaliencyParams) -> Needs:
    radius = params.window // 2
    return Needs((0, radius, radius), 12 * meta.channels + 40 * params.window**2, output=2)


STEP = Step(SaliencyParams, saliency, needs, kind="analysis")
