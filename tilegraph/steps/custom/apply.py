"""`apply`: a user's function or ONNX model, on blocks fixed in image coordinates."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field, model_validator

from tilegraph.engine import Engine, Tile
from tilegraph.engine.sample import spread
from tilegraph.engine.sizing import Needs, read_pixels, whole_blocks
from tilegraph.errors import InputError
from tilegraph.io.image import Image, Meta
from tilegraph.steps.base import InputFile, Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.custom.calling import Caller, FunctionError
from tilegraph.steps.custom.function import Function
from tilegraph.steps.custom.halo_check import find_reach, halo_for
from tilegraph.steps.custom.lattice import Lattice, function_lattice, model_lattice
from tilegraph.steps.custom.model import Model
from tilegraph.steps.inputs.label_images import label_meta, plane_meta
from tilegraph.steps.objects.stitching import stitch_blocks

_LOOKED_AT = 24  # blocks that are read, to find some that are not blank
_MOST_CHECKED = 3  # of those, for the halo
_BLOCKS_FOR_EACH_CHECK = 12  # a check costs four blocks' work, so a small image gets fewer
# Guesses at what is needed for each pixel of a block, in bytes: a few float64 copies of each channel
# for a function, and some dozens of float32 feature maps for a network.
_FUNCTION_BYTES, _MODEL_BYTES = 32, 256


class ApplyParams(Params):
    function: Function | None = Field(
        None, description="A function from a block to an array: MODULE:NAME or FILE.py:NAME."
    )
    model: InputFile | None = Field(None, description="An ONNX model, in place of a function.")
    halo: int | None = Field(
        None,
        ge=0,
        le=4096,
        description="Pixels given around each block: the function's reach, or the largest "
        "object's size. Default: 32, or 16 in a volume.",
    )
    halo_depth: int | None = Field(
        None, ge=0, le=4096, description="The same along z, in slices. Default: the halo."
    )
    labels: bool = Field(
        False, description="The result is a label image: join its objects, and number them 1..N."
    )
    planes: bool = Field(False, description="Give the function each slice of a volume on its own.")
    block: int | None = Field(
        None, ge=32, le=16384, multiple_of=32, description="Block side. Default: from the halo."
    )
    block_depth: int | None = Field(
        None, ge=1, description="Slices in a block. Default: from the halo."
    )

    @model_validator(mode="after")
    def _one_of_the_two(self) -> "ApplyParams":
        if (self.function is None) == (self.model is None):
            raise ValueError("apply needs either --function MODULE:NAME or --model FILE.onnx")
        return self


def apply(context: Context, params: ApplyParams) -> Image:
    caller = _caller(context, params)
    # Even a --tile that was asked for is rounded up to whole blocks, so that none is done twice.
    engine = context.engine.scoped("blocks", whole_blocks(context.engine.tile, caller.lattice.size))
    if params.labels:
        return _label(context, engine, caller)
    samples = _blocks_with_detail(engine, caller)
    meta = _output_meta(context.meta, *engine.once("trial", partial(_try, caller, samples[0])))
    out = context.out(meta)
    _check_halo(context, engine, caller, samples)
    return Image(meta, (engine.map("function", partial(caller.fill, meta), meta.shape, out),))


def _caller(context: Context, params: ApplyParams) -> Caller:
    meta = context.meta
    model, lattice = _model_and_lattice(meta, params)
    if model:
        return Caller(model, model.network.name, context.raster, meta, lattice)
    assert params.function
    return Caller(params.function.shipped(), params.function.name, context.raster, meta, lattice)


def _model_and_lattice(meta: Meta, params: ApplyParams) -> tuple[Model | None, Lattice]:
    halo = params.halo_depth, params.halo
    if params.labels:  # blocks must overlap, to tell that an object goes on
        halo = (1 if halo[0] == 0 else halo[0]), (1 if halo[1] == 0 else halo[1])
    block = params.block_depth, params.block
    if params.model is None:
        return None, function_lattice(meta, meta.slices > 1 and not params.planes, halo, block)
    model = Model.load(params.model, meta.channels)
    if len(model.size) == 3 and (meta.slices == 1 or params.planes):
        raise InputError(f"{params.model.name} takes volumes, and would be given single planes")
    return model, model_lattice(meta, model.size, halo, block)


def _blocks_with_detail(engine: Engine, caller: Caller) -> list[Tile]:
    """A few blocks, the busiest first. A blank one would tell nothing about the function."""
    blocks = caller.lattice.blocks(caller.meta)
    looked_at = [blocks.at(index) for index in spread(len(blocks), _LOOKED_AT)]
    details = list(engine.each("look", partial(_detail, caller), looked_at))
    count = min(_MOST_CHECKED, math.ceil(len(blocks) / _BLOCKS_FOR_EACH_CHECK))
    return [looked_at[n] for n in np.argsort(-np.array(details), kind="stable")[:count]]


def _detail(caller: Caller, block: Tile) -> float:
    """The sum of the steps from each pixel to the next along a row."""
    with np.errstate(invalid="ignore", over="ignore"):
        pixels = caller.raster.read(block.write)
        steps = np.abs(np.subtract(pixels[..., 1:], pixels[..., :-1], dtype=np.float32))
    return float(steps.sum(where=np.isfinite(steps), dtype=np.float64))


def _try(caller: Caller, block: Tile) -> tuple[str, int]:
    """The dtype and the channels of the function's result."""
    try:
        result = caller(caller.lattice.window(block))
    except FunctionError:  # the blocks that do work can still be done, and kept
        result = caller(caller.lattice.window(caller.lattice.blocks(caller.meta).at(0)))
    return "uint8" if result.dtype == bool else result.dtype.name, len(result)


def _output_meta(meta: Meta, dtype: Any, channels: int) -> Meta:
    """As many channels as before are taken to be the same ones."""
    if channels == meta.channels:
        return replace(meta, dtype=np.dtype(dtype), bits=None, classes=None)
    return replace(plane_meta(meta, dtype), channels=channels)


def _check_halo(context: Context, engine: Engine, caller: Caller, samples: list[Tile]) -> None:
    along, across, _ = caller.lattice.halo
    reach = find_reach(engine, "halo", caller, samples)
    if math.inf in (reach.depth, reach.across):
        context.warn(
            f"No halo was found that would do: the results of {caller.name} on overlapping blocks "
            "differ everywhere, so seams may show. It may use a figure of the whole block, such as "
            "its mean or a threshold, or random numbers. Work such figures out once, beforehand."
        )
    elif reach.depth > along or reach.across > across:
        context.summary["halo_needed"] = max(halo_for(reach.depth), halo_for(reach.across))
        context.warn(
            f"The halo is too small, so seams will show: {caller.name} reaches at least "
            f"{max(reach.depth, reach.across):.0f} pixels. "
            + _advice(caller.lattice, halo_for(reach.depth), halo_for(reach.across))
        )


def _label(context: Context, engine: Engine, caller: Caller) -> Image:
    meta = label_meta(context.meta, {})
    blocks = caller.lattice.blocks(meta)
    found = stitch_blocks(engine, "objects", blocks, caller.label, context.out(meta))
    context.summary["objects"] = found.count
    along, across, _ = caller.lattice.halo
    depth = (
        found.largest[0] if blocks.grid.stack > blocks.grid.tile[0] and caller.lattice.deep else 0
    )
    width = max(found.largest[1:])
    if depth > along or width > across:
        context.summary["halo_needed"] = max(depth, width)
        context.warn(
            f"Some objects are larger than the halo, up to {max(depth, width)} pixels, so no block "
            "may have seen them whole. Their parts were joined where the blocks agreed. "
            + _advice(caller.lattice, depth, width)
        )
    return Image(meta, (found.ids,))


def _advice(lattice: Lattice, depth: int, across: int) -> str:
    if not lattice.deep or lattice.halo[0] == lattice.halo[1]:
        return f"--halo {max(depth, across)} would do."
    depth = max(depth, lattice.halo[0])
    return f"--halo {max(across, lattice.halo[1])} --halo-depth {depth} would do."


def needs(meta: Meta, params: ApplyParams) -> Needs:
    model, lattice = _model_and_lattice(meta, params)
    block_pixels = read_pixels(meta.shape, lattice.size, lattice.halo)
    block_bytes = _FUNCTION_BYTES * meta.channels + (_MODEL_BYTES if model else 0)
    output = 4 if params.labels else 8 * meta.channels  # until the trial, the type is not known
    return Needs(
        lattice.halo,
        memory=meta.channels * meta.dtype.itemsize + 2 * output,
        output=output,
        scratch=1 if params.labels else 0,
        block=lattice.size,
        block_memory=block_pixels * block_bytes,
    )


STEP = Step(ApplyParams, apply, needs, kind="raw")
