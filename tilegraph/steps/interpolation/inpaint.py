"""`inpaint`: fill what a mask marks as missing. Known pixels are copied, never computed."""

from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field
from scipy import ndimage

from tilegraph.engine import Engine, Out, Tile, iterate
from tilegraph.engine.sizing import Needs
from tilegraph.graphs.lattice import Lattice, axis_offsets, window_offsets
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Constant, OnePlane
from tilegraph.region import Region, Triple
from tilegraph.solvers.interpolation.exemplars import Exemplars
from tilegraph.solvers.smoothing.regularization import Regularizer
from tilegraph.steps.base import InputFile, Params, Step
from tilegraph.steps.context import Context, is_known
from tilegraph.steps.inputs.alpha import Filled
from tilegraph.steps.inputs.masks import open_mask
from tilegraph.steps.inputs.scaling import standard_units
from tilegraph.steps.interpolation.coarse_to_fine import SWEEPS, interpolate
from tilegraph.steps.smoothing.neighbourhood import Odd

_RING = 4  # pixels round a hole that its smooth filling starts from
_GUESS = 0.3  # the trust in a filled pixel, against a known one


class InpaintParams(Params):
    mask: InputFile = Field(
        description="Non-zero is missing: one image, one for each frame, or GeoJSON."
    )
    graph: Literal["nonlocal", "local"] = Field(
        "nonlocal", description="Copy texture, or only smooth."
    )
    p: float = Field(2, gt=0, allow_inf_nan=True, description="2 averages, 1 keeps edges; or inf.")
    fill: Literal["contours", "scales"] = Field(
        "contours", description="Work inwards contour by contour, or start from coarser scales."
    )
    iterations: int = Field(1, ge=0, le=50, description="Non-local passes over the filled hole.")
    patch: Odd = Field(11, ge=3, le=31, description="Patch width.")
    window: Odd = Field(41, ge=5, le=201, description="Search width.")
    frames: Odd = Field(5, ge=1, le=21, description="Frames searched; 1 for each alone.")

    def exemplars(self, meta: Meta) -> Exemplars:
        return Exemplars(self.patch, self.window, self.frames if meta.shape[0] > 1 else 1, self.p)


def inpaint(context: Context, params: InpaintParams) -> Image:
    engine, meta = context.engine, context.meta
    given = open_mask(engine, params.mask, meta)
    given = given if given.shape == meta.shape else OnePlane(given, meta.shape[0])
    (asked,), counts = engine.map_many(
        "holes",
        lambda _, block: ([block], int(block.sum())),
        [given],
        [Out(np.uint8)],
        where=given.touches,
    )
    context.summary["filled"] = missing = sum(counts.values())
    if missing == np.prod(meta.shape):
        raise context.refuse(
            f"{params.mask.name} covers all of it, which leaves nothing to fill from"
        )
    if not missing:
        context.warn("The mask marks nothing, so nothing was filled.")
    context.provide(Filled(asked))
    units, source = standard_units(context), context.raster
    image, exemplars = units.view(source), params.exemplars(meta)
    mask = _with_gaps(engine, source, asked, exemplars.reach) if meta.dtype.kind == "f" else asked
    smooth = _smooth(engine, image, mask, params.p, deep=exemplars.frames > 1)
    result = smooth
    if params.graph == "nonlocal" or params.fill == "contours":
        local = params.graph == "local"
        if params.fill == "contours":
            result = _by_contours(
                engine, image, mask, smooth, None if local else exemplars, params.p
            )
        for number in range(0 if local else params.iterations):
            floats, inputs = Out(np.float32, meta.channels), [result, image, mask]
            again = partial(_again, exemplars)
            result = engine.map(
                f"pass-{number}", again, inputs, floats, halo=exemplars.reach, where=mask.touches
            )

    def paste(tile: Tile, block: np.ndarray) -> np.ndarray:
        if not asked.touches(tile.write):
            return block
        return np.where(asked.read(tile.write), units.undo(result.read(tile.write), meta), block)

    return Image(meta, (engine.map("paste", paste, [source], context.out(meta)),))


def _with_gaps(engine: Engine, image: Raster, mask: Raster, reach: Triple) -> Raster:
    """The mask, and the NaN near it, which is nothing to fill from."""

    def widen(tile: Tile, block: np.ndarray, holes: np.ndarray) -> np.ndarray:
        near = ndimage.maximum_filter(holes[0], [2 * n + 1 for n in reach])
        return holes[0] | (near & ~is_known(block).all(0))

    return engine.map("gaps", widen, [image, mask], Out(np.uint8), halo=reach, where=mask.touches)


def _grid(deep: bool, region: Region) -> Lattice:
    return Lattice(region.shape, axis_offsets(deep=deep))


def _smooth(engine: Engine, image: Raster, mask: Raster, p: float, *, deep: bool) -> Raster:
    """The p-harmonic filling, from a ring round each hole."""
    near = deep * _RING, _RING, _RING

    def ring(tile: Tile, planes: np.ndarray, holes: np.ndarray) -> np.ndarray:
        known = ndimage.maximum_filter(holes[0], [2 * n + 1 for n in near]) > holes[0]
        return np.concatenate([np.where(known, planes, 0), known[None]], dtype=np.float32)

    out = Out(np.float32, image.channels + 1)
    weighted = engine.map("ring", ring, [image, mask], out, halo=near, where=mask.touches)
    halo: Triple = SWEEPS * deep, SWEEPS, SWEEPS
    return interpolate(
        engine.scoped("smooth"), weighted, mask, lambda _: partial(_grid, deep), p, halo
    )


def _by_contours(
    engine: Engine,
    image: Raster,
    mask: Raster,
    smooth: Raster,
    exemplars: Exemplars | None,
    p: float,
) -> Raster:
    """Each round fills the pixels that touch known or filled ones. The rest keep the smooth filling."""

    def advance(tile: Tile, state: np.ndarray) -> np.ndarray | None:
        holes = mask.read(tile.read)[0] > 0
        if not tile.crop(holes).any():
            return None
        trust = np.where(holes, state[-1], 1)
        wanted = np.zeros(holes.shape, bool)
        tile.crop(wanted)[...] = tile.crop(
            (trust == 0) & (ndimage.maximum_filter(trust, (1, 3, 3)) > 0)
        )
        f = np.where(holes, state[:-1], image.read(tile.read))
        if exemplars:
            f, wanted = exemplars.fill(f, trust, wanted)
        else:
            known = trust > 0
            graph = Lattice(tile.read.shape, window_offsets((0, 1, 1)))
            graph = graph.scaled(np.add(*graph.ends(known)) == 1)
            f = Regularizer(2, 0, 1, step=1).solve(f, graph, 1, fixed=known)
            f = Regularizer(p, 0, 0.02, isotropic=False).solve(f, graph, 8 * (p != 2), fixed=known)
        return np.where(wanted, np.concatenate([f, np.full_like(f[:1], _GUESS)]), state)

    start = Constant(image.shape, 0, np.float32, image.channels + 1)
    halo = exemplars.reach if exemplars else (0, 1, 1)
    state = iterate(engine, "contours", advance, start, halo=halo, where=mask.touches)
    out = Out(np.float32, image.channels)
    return engine.map(
        "filled",
        lambda _, s, rest: np.where(s[-1], s[:-1], rest),
        [state, smooth],
        out,
        where=mask.touches,
    )


def _again(
    exemplars: Exemplars, tile: Tile, filled: np.ndarray, planes: np.ndarray, holes: np.ndarray
) -> np.ndarray:
    wanted = np.zeros(tile.read.shape, bool)
    tile.crop(wanted)[...] = tile.crop(holes[0])
    return exemplars.fill(np.where(holes, filled, planes), np.where(holes[0], _GUESS, 1), wanted)[0]


def needs(meta: Meta, params: InpaintParams) -> Needs:
    deep, side, _ = params.exemplars(meta).reach
    halo = SWEEPS * (deep > 0), max(side, SWEEPS), max(side, SWEEPS)
    return Needs(halo, 150 + 50 * meta.channels, meta.channels * meta.dtype.itemsize, 1)


STEP = Step(InpaintParams, inpaint, needs)
