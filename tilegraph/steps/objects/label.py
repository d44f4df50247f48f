"""`label`: the connected components of a mask, numbered 1..N in raster order of first pixel."""

from functools import partial

import numpy as np
from pydantic import Field

from tilegraph.engine.sizing import Needs
from tilegraph.errors import InputError
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.views import Mapped
from tilegraph.region import Region
from tilegraph.solvers.objects.components import AREA
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.label_images import label_meta
from tilegraph.steps.objects.components import Local, find_components


class LabelParams(Params):
    connectivity: int = Field(
        1, ge=1, le=3, description="1: pixels that share a side touch; 2 and 3 add the diagonals."
    )
    threshold: float | None = Field(
        None, description="Take the pixels above this value. Default: all that are not zero."
    )
    by_value: bool = Field(False, description="Keep touching pixels of different values apart.")
    min_area: int = Field(
        1, ge=1, le=2**62, description="Leave out objects of fewer pixels or voxels."
    )


class _Foreground(Mapped):
    """Zero where the input is, so blank tiles are still skipped, unless a threshold is negative."""

    def __init__(self, image: Image, params: LabelParams) -> None:
        select = partial(_select, image.meta.alpha, params)
        dtype = _value_dtype(image.meta.dtype) if params.by_value else np.uint8
        super().__init__(image.levels[0], select, channels=1, dtype=dtype)
        self._takes_zeros = params.threshold is not None and params.threshold < 0

    def touches(self, region: Region) -> bool:
        return self._takes_zeros or self.base.touches(region)


def label(context: Context, params: LabelParams) -> Image:
    meta = label_meta(context.meta, {})
    out = context.out(meta)
    found = find_components(
        context.engine,
        "components",
        _Foreground(context.image, params),
        keep=partial(_large_enough, params.min_area),
        connectivity=params.connectivity,
        deep=meta.slices > 1,
    )
    context.summary["objects"] = found.count
    return Image(meta, (found.paint(context.engine, "ids", _ids, out),))


def _select(alpha: bool, params: LabelParams, block: np.ndarray) -> np.ndarray:
    """Which pixels count, in any channel; NaN and transparent ones never do."""
    values = block[: len(block) - alpha]
    if params.threshold is not None:
        chosen = values > np.float64(params.threshold)
    else:
        chosen = np.abs(values) > 0 if values.dtype.kind == "f" else values != 0
    if len(chosen) > 1:
        chosen = np.asarray(chosen.any(0, keepdims=True))
    if alpha:
        chosen &= block[-1:] > 0
    if params.by_value:
        return values.view(_value_dtype(values.dtype)) * chosen
    return chosen.view(np.uint8)


def _value_dtype(dtype: np.dtype) -> np.dtype:
    """Values are only compared, so their bits will do."""
    return np.dtype(f"u{dtype.itemsize}")


def _large_enough(least: int, table: np.ndarray) -> np.ndarray:
    return table[:, AREA] >= least


def _ids(local: Local) -> np.ndarray:
    return local.ids


def needs(meta: Meta, params: LabelParams) -> Needs:
    if params.by_value and meta.channels - meta.alpha > 1:
        raise InputError(f"has {meta.channels} channels; for --by-value choose one with --channels")
    # The worst case is speckle, with an object and its row of the table for every few pixels.
    memory = 48 + 2 * meta.channels * meta.dtype.itemsize
    return Needs(memory=memory, output=4, scratch=1, read_bound=True)


STEP = Step(LabelParams, label, needs, kind="raw")
