"""`denoise`: every default follows from the noise, which is fitted once for the whole input."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from tilegraph.engine.sizing import Needs
from tilegraph.io.image import Image, Meta
from tilegraph.region import triple
from tilegraph.solvers.noise.curve import Curve
from tilegraph.solvers.noise.model import NoiseModel
from tilegraph.steps.base import Step
from tilegraph.steps.context import Context, log
from tilegraph.steps.inputs.levels import Levels, is_colour, is_subsampled, measure_levels, pooled
from tilegraph.steps.smoothing.coarse_to_fine import coarse_to_fine, coarse_to_fine_needs
from tilegraph.steps.smoothing.neighbourhood import DenoiseParams
from tilegraph.steps.smoothing.noise.fitted import FittedNoise, Scale
from tilegraph.steps.smoothing.noise.repaired import with_repairs
from tilegraph.steps.smoothing.noise.sample import Sample
from tilegraph.steps.smoothing.stabilised import stabilised
from tilegraph.steps.smoothing.white_noise import denoise_white, white_needs

_FEW_PIXELS = 8192  # a sample that gives the middle of the values, when the noise is known


def denoise(context: Context, params: DenoiseParams) -> Image:
    if params.sigma == 0:
        return context.image
    if params.sigma is not None and params.is_white:
        return _white(context, params, _told_levels(context, params.sigma))
    sample = Sample.of(context)
    noise = None if params.is_white else _fitted(context, params, sample)
    if noise is None:
        levels = _told_levels(context, params.sigma) if params.sigma else sample.white_levels()
        return _white(context, params, levels, sample.least)
    del sample

    context.summary.update(noise=noise.model.kind, sigma=noise.sigma, noise_model=noise.summary())
    log.info("Noise: %s", noise.describe())
    if params.repairs:
        context = with_repairs(context, noise.scale, _for_repairs(noise.model))
    if params.method == "wavelet" or params.sets_energy:
        spots = params.method == "wavelet"  # an energy that the user chose is left to do its work
        return stabilised(context, noise, partial(_at_one_scale, params), spots=spots)
    return coarse_to_fine(context, params, noise)


def _fitted(context: Context, params: DenoiseParams, sample: Sample) -> FittedNoise | None:
    """The model of the noise; None if one deviation for each channel is all there is to it."""
    kind = None if params.noise == "auto" else params.noise
    noise = sample.fit(kind)
    if noise is None and kind:
        context.warn(
            f"--noise {kind}: {context.findings.input_name} is too small or too flat to fit that "
            "to, so its noise is taken as white"
        )
    return noise.told(params.sigma) if noise and params.sigma else noise


def _told_levels(context: Context, sigma: float) -> Levels:
    """Subsampled colour has less noise than brightness, and how much less must be measured."""
    meta = context.meta
    levels = (
        measure_levels(context) if is_subsampled(meta) else measure_levels(context, _FEW_PIXELS)
    )
    return levels.told(meta, sigma)


def _white(
    context: Context, params: DenoiseParams, levels: Levels, least: np.ndarray | float = 0
) -> Image:
    """With no more than twice the `least` noise, the image is a drawing, whose dots are meant."""
    meta = context.meta
    context.summary.update(noise="white", sigma=pooled(levels.noise))
    log.info("Noise: white; sigma %.3g", pooled(levels.noise))
    if params.repairs and (levels.noise > 2 * least).any():
        deviations = np.full(3, pooled(levels.noise)) if is_colour(meta) else levels.noise
        even = [Curve.even(1)] * meta.channels
        context = with_repairs(context, Scale(levels.centre, deviations), even)
    return denoise_white(context, params, levels)


def _for_repairs(model: NoiseModel) -> Sequence[Curve]:
    """A camera's curve is uncertain, and its highest point is the safe one."""
    if model.kind != "correlated":
        return model.curves
    return [curve if curve.gain else Curve.even(curve.variance.max()) for curve in model.curves]


def _at_one_scale(params: DenoiseParams, context: Context, deviations: np.ndarray) -> Image:
    if params.method == "wavelet":
        from tilegraph.steps.smoothing.wavelet_denoise import denoise_wavelet

        return denoise_wavelet(context, deviations, params.select)
    ones = np.ones(context.meta.channels)
    return denoise_white(context, params, Levels(deviations[0], ones, 0 * ones))


def needs(meta: Meta, params: DenoiseParams) -> Needs:
    """The most that any noise asks for, since tiles are sized before it is fitted."""
    white = white_needs(meta, params)
    if params.is_white:
        return white
    if params.method == "wavelet" or params.sets_energy:
        floats = white_needs(replace(meta, dtype=np.dtype(np.float32)), params)
        scratch = floats.scratch + floats.output
        return replace(floats, output=white.output, scratch=scratch, arrays=floats.arrays + 1)
    pyramid = coarse_to_fine_needs(meta, params)
    halo = triple(np.maximum(white.halo, pyramid.halo))
    memory, scratch = max(white.memory, pyramid.memory), max(white.scratch, pyramid.scratch)
    return Needs(halo, memory, white.output, scratch, max(white.arrays, pyramid.arrays))


STEP = Step(DenoiseParams, denoise, needs)
