"""`reconstruct`: the image from its stored wavelet maxima alone."""

import math
from dataclasses import replace

import numpy as np
from pydantic import Field

from tilegraph.engine import Out, Tile, iterate
from tilegraph.engine.sizing import Needs
from tilegraph.io.formats.maxima_store import StoredMaxima, open_maxima
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.views import Constant, Stacked
from tilegraph.solvers.wavelets import wavelet
from tilegraph.solvers.wavelets.fit import Fit, cell_side, step_reach
from tilegraph.solvers.wavelets.maxima import colour_gradient
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context, quantize
from tilegraph.steps.inputs.label_images import plane_meta

_HALO = 110  # pixels; a round has as many iterations as this allows


class ReconstructParams(Params):
    grey: bool = Field(False, description="Rebuild a grey image, from norm and direction alone.")
    iterations: int = Field(32, ge=1, le=1000, description="More give a closer image.")


def reconstruct(context: Context, params: ReconstructParams) -> Image:
    stored, engine, total = context.raster, context.engine, params.iterations
    if not isinstance(stored, StoredMaxima):
        raise context.refuse("`reconstruct` must be the first step of a recipe")
    meta, scales = context.meta, stored.scales
    if params.grey:
        meta = replace(plane_meta(meta, meta.dtype), bits=meta.bits)

    def prepare(tile: Tile) -> tuple[list[np.ndarray], None]:
        frames = []
        for frame in tile.read.pieces((1, *stored.shape[1:])):
            details, approximation, bits = stored.split(stored.read(frame)[:, 0])
            if params.grey:
                gradients = np.stack(
                    [colour_gradient(d, strongest=stored.strongest) for d in details]
                )
                details = (gradients[:, :1] * gradients[:, 1:])[:, :, None]
                approximation = sum(approximation)[None] / len(approximation)
            fit = Fit(bits.astype(np.uint8), scales, frame.start[1:])
            right = fit.right_side(details, approximation)
            frames.append((right, fit.first_guess(approximation), bits[None].astype(np.uint8)))
        return [np.stack(part, 1) for part in zip(*frames, strict=True)], None

    floats, reach = Out(np.float32, meta.channels), wavelet.reach(scales) + cell_side(scales)
    (right, guess, kept), _ = engine.map_many(
        "prepare", prepare, meta.shape, [floats, floats, Out(np.uint8)], halo=(0, reach, reach)
    )
    each = max(1, _HALO // step_reach(scales))

    def advance(tile: Tile, state: np.ndarray, right: np.ndarray, kept: np.ndarray) -> np.ndarray:
        steps = range(tile.given * each, (tile.given + 1) * each)
        for d in range(state.shape[1]):
            fit = Fit(kept[0, d], scales, tile.read.start[1:])
            state[:, d] = fit.advance(state[:, d], right[:, d], steps, total)
        return state

    state = iterate(
        engine,
        "fit",
        advance,
        Stacked([guess, Constant(meta.shape, 0, np.float32, meta.channels)]),
        [right, kept],
        halo=(0, each * step_reach(scales), each * step_reach(scales)),
        rounds=math.ceil(total / each),
        steer=lambda number, _: number,
    )
    image = engine.map(
        "image", lambda _, block: quantize(block[: meta.channels], meta), [state], context.out(meta)
    )
    return Image(meta, (image,))


def needs(meta: Meta, params: ReconstructParams) -> Needs:
    channels = meta.channels
    output = channels * meta.dtype.itemsize
    return Needs((0, _HALO, _HALO), 200 * channels, output, scratch=24 * channels, arrays=6)


STEP = Step(ReconstructParams, reconstruct, needs, opener=open_maxima)
