"""`morph`: morphology on the pixel grid, on weighted and non-local graphs, and on regions."""

from typing import Literal

import numpy as np
from pydantic import Field
from scipy import ndimage

from tilegraph.engine import Out, Tile, iterate
from tilegraph.engine.sizing import Needs
from tilegraph.graphs.lattice import Lattice, window_offsets
from tilegraph.io.image import Image, Meta
from tilegraph.region import Triple, triple
from tilegraph.solvers.basics.colour import mix
from tilegraph.solvers.smoothing import morphology
from tilegraph.steps.base import Norm, Params, Step
from tilegraph.steps.context import Context, is_known, quantize
from tilegraph.steps.inputs.pixel_graph import PixelGraph
from tilegraph.steps.inputs.scaling import Units, standard_units
from tilegraph.steps.regions.region_graph import Cells, region_graph

_ALIKE = 0.4
_EACH_ROUND, _MOST_ROUNDS = 16, 64  # of a leveling


class MorphParams(Params):
    operation: morphology.Operation = Field(description="What to do.")
    iterations: int = Field(1, ge=1, le=500, description="N gives a square of side 2N + 1.")
    q: Norm = Field("inf", description="The norm: inf is flat, and 2 gives rounder shapes.")
    graph: Literal["flat", "local", "nonlocal", "regions"] = Field(
        "flat",
        description="The plain 8-grid; pixels weighted by colour, or by patches; superpixels.",
    )
    size: int = Field(12, ge=2, description="For regions: pixels across a superpixel.")

    def halo(self, meta: Meta, hops: int) -> Triple:
        deep = meta.slices > 1  # frames are done one by one
        if self.graph in ("flat", "regions"):
            return hops * deep, hops, hops
        return PixelGraph(self.graph, deep, _ALIKE).halo(hops + 1)  # type: ignore[arg-type]

    @property
    def hops(self) -> int:
        if self.operation == "level":
            return max(self.iterations**2, _EACH_ROUND)
        return self.iterations * len(morphology.SIGNS[self.operation])


def morph(context: Context, params: MorphParams) -> Image:
    engine, meta, q, count = context.engine, context.meta, float(params.q), params.iterations
    halo, deep = params.halo(meta, params.hops), meta.slices > 1
    if params.graph == "flat" and params.q == "inf" and params.operation != "level":
        size = triple(2 * count * bool(reach) + 1 for reach in halo)

        def flat(tile: Tile, block: np.ndarray) -> np.ndarray:
            missing = np.isnan(block) if block.dtype.kind == "f" else np.False_
            for sign in morphology.SIGNS[params.operation]:
                block = np.where(missing, -sign * np.inf, block) if missing.any() else block
                block = (ndimage.maximum_filter if sign > 0 else ndimage.minimum_filter)(
                    block, (1, *size)
                )
            return np.where(missing, np.nan, block) if missing.any() else block

        return Image(
            meta, (engine.map("flat", flat, [context.raster], context.out(meta), halo=halo),)
        )
    units = standard_units(context)
    if params.graph == "regions":
        return _on_regions(context, params, units)

    def problem(block: np.ndarray) -> tuple[np.ndarray, Lattice]:
        if params.graph == "flat":
            graph = Lattice(triple(block.shape[1:]), window_offsets((int(deep), 1, 1)))
        else:
            graph = PixelGraph(params.graph, deep, _ALIKE)(units(block))  # type: ignore[arg-type]
        known = is_known(block).all(0)
        return np.where(known, block, 0).astype(np.float32), graph.among(known)

    def finish(tile: Tile, block: np.ndarray, f: np.ndarray) -> np.ndarray:
        return quantize(np.where(is_known(block).all(0), f, block), meta)

    if params.operation != "level":
        signs = morphology.SIGNS[params.operation]

        def solve(tile: Tile, block: np.ndarray) -> np.ndarray:
            return finish(tile, block, morphology.evolve(*problem(block), q, signs, count))

        return Image(
            meta, (engine.map("evolve", solve, [context.raster], context.out(meta), halo=halo),)
        )

    def advance(tile: Tile, g: np.ndarray, block: np.ndarray) -> np.ndarray:
        f, graph = problem(block)
        for _ in range(_EACH_ROUND):
            g = morphology.level_step(g, f, graph, q)
        return g

    def mark(tile: Tile, block: np.ndarray) -> np.ndarray:
        marker = morphology.marker_of(*problem(block), count)
        return marker if meta.dtype.kind == "f" else np.rint(marker)

    marker = engine.map("marker", mark, [context.raster], Out(np.float32, meta.channels), halo=halo)
    near, rounds = (
        params.halo(meta, _EACH_ROUND),
        None if (params.graph, params.q) == ("flat", "inf") else _MOST_ROUNDS,
    )
    state = iterate(engine, "level", advance, marker, [context.raster], halo=near, rounds=rounds)
    return Image(meta, (engine.map("result", finish, [context.raster, state], context.out(meta)),))


def _on_regions(context: Context, params: MorphParams, units: Units) -> Image:
    meta, regions = context.meta, region_graph(context, units, Cells.of(context.meta, params.size))
    colours = mix(np.linalg.inv(units.matrix), regions.colours).T + units.centre
    graph = regions.borders.scaled(1 / regions.borders.weights)
    result = context.engine.once(
        "evolve",
        lambda: morphology.morph(
            colours, graph, params.operation, iterations=params.iterations, q=float(params.q)
        ),
    )
    return regions.image(context, quantize(result.T, meta))


def needs(meta: Meta, params: MorphParams) -> Needs:
    output = meta.channels * meta.dtype.itemsize
    if params.graph == "regions":
        return Cells.of(meta, params.size).needs(meta, output)
    edges = 37 if params.graph == "nonlocal" else 13 if meta.slices > 1 else 4
    return Needs(params.halo(meta, params.hops), 40 * meta.channels + 28 * edges, output)


STEP = Step(MorphParams, morph, needs, leading="operation")
