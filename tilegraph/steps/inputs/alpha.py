"""Run a step on an image with an alpha channel, so that no step has to know of one."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tilegraph.engine.blas import one_blas_thread
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Fitted, Mapped, Stacked
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context, quantize


@dataclass(frozen=True)
class Filled:
    """What a step provides if it has made these pixels anew: they become opaque."""

    mask: Raster


def seen_by(step: Step, meta: Meta) -> Meta:
    """The image as `step` gets it."""
    if not meta.alpha or step.kind in ("copy", "raw"):
        return meta
    channels = meta.channels - 1
    return replace(
        meta, alpha=False, channels=channels, channel_names=meta.channel_names[:channels]
    )


@one_blas_thread()
def run_step(step: Step, params: Params, context: Context) -> Image | None:
    image, meta = context.image, seen_by(step, context.meta)
    if meta is image.meta:
        return step.run(context, params)
    opaque = partial(_on_white, meta) if step.kind == "analysis" else _colour
    levels = tuple(Mapped(level, opaque, channels=meta.channels) for level in image.levels)
    final = context.final and step.kind == "analysis"
    result = step.run(replace(context, image=Image(meta, levels), final=final), params)
    if result is None or step.kind == "analysis":
        return result
    alpha: Raster = Fitted(Mapped(image.levels[0], _opacity, channels=1), result.meta.shape)
    if filled := context.findings.products.pop(Filled, None):
        both = Stacked([alpha, filled.mask])
        alpha = Mapped(both, lambda block: np.where(block[1:], meta.white, block[:1]), channels=1)
    names = image.meta.channel_names if result.meta.channels == meta.channels else ()
    whole = replace(result.meta, alpha=True, channels=result.meta.channels + 1, channel_names=names)
    return Image(whole, (Stacked([result.levels[0], alpha]),))


def _colour(block: np.ndarray) -> np.ndarray:
    return block[:-1]


def _opacity(block: np.ndarray) -> np.ndarray:
    return block[-1:]


def _on_white(meta: Meta, block: np.ndarray) -> np.ndarray:
    opacity = block[-1:] / np.float32(meta.white)
    return quantize(block[:-1] * opacity + np.float32(meta.white) * (1 - opacity), meta)
