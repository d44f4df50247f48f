"""Run steps on an array in memory, as one tile: the whole-image solve that tiled runs equal."""

from typing import Any

import numpy as np

from tilegraph.engine import Engine
from tilegraph.errors import InputError
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.steps.context import Context, Findings
from tilegraph.steps.inputs.alpha import run_step
from tilegraph.workflow.plan import needs_of, stack_of
from tilegraph.workflow.recipe import load_recipe


def solve_whole(
    recipe: str, image: Image, until: str | None = None, **settings: Any
) -> tuple[Image, Findings]:
    """Run a recipe's steps, or those up to and including the step `until`."""
    stages = load_recipe(recipe, settings).stages
    engine = Engine(stack=stack_of(image.meta))
    findings = Findings(parameters={stage.name: stage.recorded() for stage in stages})
    findings.images[""] = image
    for stage in stages:
        needs_of(stage, image.meta, findings.input_name)
        context = Context(engine.scoped(stage.name), image, findings)
        image = run_step(stage.step, stage.params, context) or image
        findings.images[stage.name] = image
        if stage.use == until:
            break
    return image, findings


def filter_array(step: str, image: Any, channel_axis: int | None, **settings: Any) -> np.ndarray:
    """An image or a volume through a filter step; the result has the same shape and dtype."""
    array = np.asarray(image)
    if array.dtype.kind not in "iuf" or not array.size:
        raise InputError(f"image: needs numbers, not an array of {array.dtype} {array.shape}")
    if channel_axis is not None and not -array.ndim <= channel_axis < array.ndim:
        raise InputError(
            f"channel_axis: an array of shape {array.shape} has no axis {channel_axis}"
        )
    planes = array[None] if channel_axis is None else np.moveaxis(array, channel_axis, 0)
    if planes.ndim not in (3, 4):
        raise InputError(
            f"image: needs 2 or 3 axes besides channel_axis, not the shape {array.shape}"
        )
    pixels = planes.reshape(len(planes), -1, *planes.shape[-2:])
    pixels = np.ascontiguousarray(pixels, array.dtype.newbyteorder("="))
    channels, depth, height, width = pixels.shape
    meta = Meta(height, width, pixels.dtype, channels, slices=depth, rgb=channels == 3)
    result, _ = solve_whole(step, Image(meta, (ArrayRaster(pixels),)), **settings)
    filtered = result.levels[0].read_all().reshape(planes.shape)
    filtered = filtered[0] if channel_axis is None else np.stack(list(filtered), channel_axis)
    return np.ascontiguousarray(filtered, array.dtype)
