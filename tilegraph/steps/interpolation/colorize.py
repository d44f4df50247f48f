"""`colorize`: spread the hue of colour strokes over a grey image, as far as its edges."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pydantic import Field

from tilegraph.engine import Out, Tile
from tilegraph.engine.sizing import Needs
from tilegraph.errors import InputError
from tilegraph.graphs.lattice import Lattice
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.views import Constant, Fitted, Mapped, OnePlane
from tilegraph.region import Region
from tilegraph.solvers.basics.colour import mix
from tilegraph.steps.base import InputFile, Params, Step
from tilegraph.steps.context import Context, quantize
from tilegraph.steps.inputs.masks import check_frame, open_overlay
from tilegraph.steps.inputs.pixel_graph import PixelGraph
from tilegraph.steps.inputs.scaling import standard_units, white_of
from tilegraph.steps.interpolation.coarse_to_fine import SWEEPS, interpolate

_YUV = np.array([(0.299, 0.587, 0.114), (-0.169, -0.331, 0.5), (0.5, -0.419, -0.081)])
_TINTED = 0.02  # of white: without alpha, a pixel with more colour than this is part of a stroke
_ALIKE = 0.15


class ColorizeParams(Params):
    seeds: InputFile = Field(description="Colour strokes, on a transparent layer or a grey copy.")
    p: float = Field(2, gt=0, le=1000, description="2 blends colours; 1 keeps them apart.")
    frame: int = Field(0, ge=0, description="The frame or slice that flat strokes lie on.")


def colorize(context: Context, params: ColorizeParams) -> Image:
    engine, meta = context.engine, context.meta
    check_frame(meta, params.frame)
    overlay = open_overlay(engine.scoped("seeds"), params.seeds, meta, indexed=False)
    about, strokes = overlay.meta, overlay.levels[0]
    if about.channels - about.alpha != 3:
        raise InputError(f"{params.seeds.name}: has no colour")

    def hues(block: np.ndarray) -> np.ndarray:
        chroma = mix(_YUV[1:] / about.white, block[:3])
        known = block[-1] > about.white / 2 if about.alpha else abs(chroma).max(0) > _TINTED
        return np.concatenate([chroma * known, known[None]], dtype=np.float32)

    laid = Fitted(
        Mapped(strokes, hues, channels=3, dtype=np.float32), (strokes.shape[0], *meta.shape[1:])
    )
    spread = laid if laid.shape == meta.shape else OnePlane(laid, meta.shape[0], params.frame)
    known = engine.map("strokes", lambda _, block: block, [spread], Out(np.float32, 3))
    if not known.touches(Region.of(meta.shape)):
        raise InputError(f"{params.seeds.name}: has no colour stroke on the image")
    units, graph = standard_units(context), PixelGraph.of("local", meta, _ALIKE)

    def graph_on(level: int) -> Callable[[Region], Lattice]:
        guide = units.view(context.pyramid.level(level))
        return lambda region: graph(guide.read(region))

    everywhere, halo = Constant(meta.shape, 1, np.uint8), graph.halo(SWEEPS)
    chroma = interpolate(
        engine.scoped("hue"), known, everywhere, graph_on, params.p, halo, sparse=True
    )
    result = replace(meta, channels=3, rgb=True, channel_names=())
    white = white_of(context)

    def paint(tile: Tile, block: np.ndarray, hue: np.ndarray) -> np.ndarray:
        grey = mix(_YUV[:1], block) if len(block) == 3 else block
        return quantize(grey + mix(np.linalg.inv(_YUV)[:, 1:] * white, hue), result)

    return Image(
        result, (engine.map("paint", paint, [context.raster, chroma], context.out(result)),)
    )


def needs(meta: Meta, params: ColorizeParams) -> Needs:
    if meta.channels not in (1, 3):
        raise InputError(f"has {meta.channels} channels; `colorize` needs a grey image")
    halo = PixelGraph.of("local", meta, _ALIKE).halo(SWEEPS)
    return Needs(halo, 200, 3 * meta.dtype.itemsize, scratch=24, arrays=3)


STEP = Step(ColorizeParams, colorize, needs)
