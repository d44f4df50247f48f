"""The tiles of each step, and the dry run that shows them."""

from typing import Any

from tilegraph.engine import Grid
from tilegraph.engine.sizing import Needs, choose_tile, task_bytes
from tilegraph.errors import InputError
from tilegraph.io.image import Image, Meta, Source
from tilegraph.region import Triple
from tilegraph.steps.inputs.alpha import seen_by
from tilegraph.workflow.compute import Compute
from tilegraph.workflow.options import Options
from tilegraph.workflow.recipe import Recipe, Stage

_PYRAMID = 4 / 3


def stack_of(meta: Meta) -> int | None:
    """The planes of one time point, if the image has both time and z."""
    return meta.slices if meta.frames > 1 and meta.slices > 1 else None


def needs_of(stage: Stage, meta: Meta, input_name: str) -> Needs:
    try:
        return stage.step.needs(seen_by(stage.step, meta), stage.params)
    except InputError as error:
        raise InputError(f"{input_name}: {error}") from error


def tile_for(image: Image | Source, needs: Needs, options: Options, compute: Compute) -> Triple:
    meta = image.meta
    chunk = image.levels[0].chunk if image.levels else (1, 1, 1)
    shape = stack_of(meta) or meta.shape[0], meta.height, meta.width
    return choose_tile(
        shape, needs, compute.task_memory, side=options.tile, depth=options.tile_depth, chunk=chunk
    )


def plan(recipe: Recipe, source: Source, options: Options, compute: Compute) -> dict[str, Any]:
    """Upper bounds: blank tiles are skipped and the rest are compressed."""
    meta = source.meta
    pixels = meta.shape[0] * meta.height * meta.width
    disk = 0.0 if source.levels else pixels * meta.channels * meta.dtype.itemsize
    steps, files = [], 0
    for stage in recipe.stages:
        needs = needs_of(stage, meta, source.name)
        tile = tile_for(source, needs, options, compute)
        tiles = len(Grid(meta.shape, tile, stack_of(meta) or meta.shape[0]))
        memory = round(task_bytes(meta.shape, tile, needs))
        steps.append(
            {
                "step": stage.name,
                "tile": list(tile),
                "tiles": tiles,
                "halo": list(needs.halo),
                "task_memory": memory,
            }
        )
        disk += pixels * (needs.output * _PYRAMID + needs.scratch)
        files += round(tiles * needs.arrays * _PYRAMID) + 10
    processes = compute.fixed_memory + compute.child_memory(recipe, pixels)
    return {
        "dry_run": True,
        "steps": steps,
        "workers": compute.cores,
        "memory": processes + compute.cores * max(s["task_memory"] for s in steps),  # type: ignore[type-var,operator]
        "disk": round(disk),
        "files": files,
    }
