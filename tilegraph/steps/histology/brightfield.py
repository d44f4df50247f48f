"""Any brightfield slide as 8-bit RGB with a pixel size, or the reason that it is not one."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from tilegraph.errors import InputError
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.views import Mapped
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.scaling import white_of

ASSUMED_MPP = 0.5  # a 20x scan
_PLAUSIBLE = 0.05, 100.0
_COLOURS = "red", "green", "blue"
AS_FLUORESCENCE = (
    "If it is fluorescence, give --stain fluorescence, which needs the network finder. "
    "Otherwise try `tilegraph kmeans`, or `tilegraph propagate` with a few scribbles."
)


def check_brightfield(meta: Meta) -> None:
    if meta.shape[0] > 1:
        raise InputError(
            f"has {meta.shape[0]} planes; a brightfield slide has one. {AS_FLUORESCENCE}"
        )
    if meta.channels not in (1, 3):
        raise InputError(
            f"has {meta.channels} channels; a brightfield slide is RGB or grey. {AS_FLUORESCENCE}"
        )


def pixel_size(context: Context) -> tuple[float, bool]:
    """Micrometres per pixel, and whether that is known or assumed."""
    mpp = context.meta.mpp
    if mpp and all(_PLAUSIBLE[0] <= side <= _PLAUSIBLE[1] for side in mpp):
        if abs(mpp[0] / mpp[1] - 1) > 0.02:
            context.warn(
                f"Pixels are {mpp[1]:.3g} x {mpp[0]:.3g} um. Areas allow for that; shapes do not."
            )
        return math.sqrt(mpp[0] * mpp[1]), True
    cause = (
        f"The pixel size of {mpp[1]:.4g} um is not plausible"
        if mpp
        else "The pixel size is unknown"
    )
    context.warn(f"{cause}: assumed {ASSUMED_MPP} um, and gave no areas. Set it with --mpp.")
    return ASSUMED_MPP, False


def level_near(micrometres: float, mpp: float) -> int:
    """The pyramid level whose pixels are nearest to this size."""
    return max(0, round(math.log2(micrometres / mpp)))


def as_rgb(context: Context) -> Image:
    meta, names = context.meta, [name.lower() for name in context.meta.channel_names]
    order = [names.index(c) for c in _COLOURS] if sorted(names) == sorted(_COLOURS) else None
    if meta.dtype == np.uint8 and meta.channels == 3 and not order:
        return context.image
    convert = partial(_to_rgb, white_of(context), order)
    levels = tuple(Mapped(r, convert, channels=3, dtype=np.uint8) for r in context.image.levels)
    return Image(replace(meta, dtype=np.dtype(np.uint8), channels=3, bits=None), levels)


def _to_rgb(white: float, order: list[int] | None, block: np.ndarray) -> np.ndarray:
    block = block[order] if order else block
    scaled = np.nan_to_num(block.astype(np.float32) * np.float32(255 / white), nan=255)
    scaled[scaled < -255] = 255  # a fill value such as -9999 is no tissue, as NaN is none
    return np.broadcast_to(np.rint(scaled).clip(0, 255), (3, *block.shape[1:]))
