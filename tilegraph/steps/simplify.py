"""`simplify`: regularisation with p below 1, which leaves flat areas with sharp edges."""

from typing import Literal

import numpy as np
from pydantic import Field

from tilegraph.engine.sizing import Needs
from tilegraph.io.image import Image, Meta
from tilegraph.steps.base import Step
from tilegraph.steps.context import Context
from tilegraph.steps.neighbourhood import SmoothingParams, basis, local_edges, patch_edges
from tilegraph.steps.noise import Levels, measure_levels, pooled
from tilegraph.steps.smoothing import Smoother

_DETAIL = 0.25  # what counts as a small difference, as a share of the image's contrast
_EPSILON = 0.02  # of that


class SimplifyParams(SmoothingParams):
    graph: Literal["local", "nonlocal"] = Field(
        "local", description="Join touching pixels, or like patches."
    )


def simplify(context: Context, params: SimplifyParams) -> Image:
    levels = measure_levels(context)
    smoother = _smoother(context.meta, params, levels)
    context.summary["lam"] = params.file_lam(smoother.model, pooled(_unit(levels)))
    return smoother.run(context)


def _unit(levels: Levels) -> np.ndarray:
    return np.maximum(_DETAIL * levels.contrast, levels.noise)


def _smoother(meta: Meta, params: SimplifyParams, levels: Levels) -> Smoother:
    local, unit = params.graph == "local", _unit(levels)
    matrix, channels = basis(meta, unit, opponent=False)
    model = params.model(params.p or 0.5, 0.2 if local else 0.1, _EPSILON, unit)
    if local:
        return Smoother(
            model, params.iterations or 48, local_edges(meta, params), matrix, levels.centre
        )
    narrow = params.model_copy(update={"window": params.window or 5, "frames": params.frames or 3})
    edges = patch_edges(meta, narrow, channels)
    return Smoother(model, params.iterations or 20, edges, matrix, levels.centre)


def needs(meta: Meta, params: SimplifyParams) -> Needs:
    ones = np.ones(meta.channels)
    return _smoother(meta, params, Levels(ones, ones, ones)).needs(meta)


STEP = Step(SimplifyParams, simplify, needs)
