"""`simplify`: regularisation with p below 1, which leaves flat areas with sharp edges."""

from typing import Literal

import numpy as np
from pydantic import Field

from tilegraph.engine.sizing import Needs
from tilegraph.io.image import Image, Meta
from tilegraph.solvers.basics.colour import mix
from tilegraph.steps.base import Step
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.levels import Levels, is_colour, measure_levels, pooled
from tilegraph.steps.inputs.scaling import Units, standard_units
from tilegraph.steps.inputs.spacing import grid_weights
from tilegraph.steps.inputs.wild_values import without_wild_values
from tilegraph.steps.regions.region_graph import Cells, region_graph
from tilegraph.steps.smoothing.neighbourhood import SmoothingParams, even_basis, patch_edges
from tilegraph.steps.smoothing.smoother import Smoother

_DETAIL = 0.25  # what counts as a small difference, as a share of the image's contrast
_EPSILON = 0.02  # of that
_MOTION = 0.4  # of that too; frames joined across a larger change would leave ghosts


class SimplifyParams(SmoothingParams):
    graph: Literal["local", "nonlocal", "regions"] = Field(
        "local", description="Join touching pixels, like patches, or superpixels."
    )
    size: int = Field(8, ge=2, description="For regions: pixels across a superpixel.")


def simplify(context: Context, params: SimplifyParams) -> Image:
    levels = measure_levels(context)
    if params.graph == "regions":
        return _on_regions(context, params, levels)
    smoother = _smoother(context.meta, params, levels)
    context.summary["lam"] = params.file_lam(smoother.model, pooled(_unit(context.meta, levels)))
    return smoother.run(context)


def _on_regions(context: Context, params: SimplifyParams, levels: Levels) -> Image:
    """Each superpixel gets one colour, so no contour moves."""
    meta, units, unit = (
        context.meta,
        standard_units(context, levels=levels),
        _unit(context.meta, levels),
    )
    mended = without_wild_values(context)
    regions = region_graph(mended, units, Cells.of(meta, params.size))
    small = Units(even_basis(meta, unit)[0], levels.centre)
    colours = mix(small.matrix @ np.linalg.inv(units.matrix), regions.colours)
    model, count = params.model(params.p or 0.5, 1, _EPSILON, pooled(unit)), params.iterations or 30
    graph = (
        regions.borders.scaled(1 / regions.borders.weights.mean())
        if len(regions.sizes) > 1
        else regions.borders
    )
    flat = context.engine.once("smooth", lambda: model.solve(colours, graph, count))
    return regions.image(context, small.undo(flat, meta), mended.raster)


def _unit(meta: Meta, levels: Levels) -> np.ndarray:
    unit = np.maximum(_DETAIL * levels.contrast, levels.noise)
    return np.full(3, pooled(unit)) if is_colour(meta) else unit


def _smoother(meta: Meta, params: SimplifyParams, levels: Levels) -> Smoother:
    local, unit = params.graph == "local", _unit(meta, levels)
    matrix, channels = even_basis(meta, unit)
    model = params.model(params.p or 0.5, 0.2 if local else 0.1, _EPSILON, pooled(unit))
    if local:
        return Smoother(
            model,
            params.iterations or 48,
            grid_weights(meta, deep=params.depth(meta) > 1),
            Units(matrix, levels.centre),
            _MOTION * np.sqrt(channels) if meta.slices == 1 else None,
        )
    narrow = params.model_copy(update={"window": params.window or 5, "frames": params.frames or 3})
    edges = patch_edges(meta, narrow, channels)
    return Smoother(model, params.iterations or 20, edges, Units(matrix, levels.centre))


def needs(meta: Meta, params: SimplifyParams) -> Needs:
    if params.graph == "regions":
        return Cells.of(meta, params.size).needs(meta, meta.channels * meta.dtype.itemsize)
    ones = np.ones(meta.channels)
    return _smoother(meta, params, Levels(ones, ones, ones)).needs(meta)


STEP = Step(SimplifyParams, simplify, needs)
