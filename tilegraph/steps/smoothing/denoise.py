"""`denoise`: every default follows from the noise, which is estimated once for the whole input."""

from typing import Literal

import numpy as np
from pydantic import Field

from tilegraph.engine import Tile
from tilegraph.engine.sizing import Needs
from tilegraph.io.image import Image, Meta
from tilegraph.solvers.smoothing.collaborative.denoiser import (
    collaborative,
    collaborative_bytes,
    collaborative_halo,
)
from tilegraph.solvers.smoothing.regularization import Regularizer
from tilegraph.steps.base import Step
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.levels import Levels, is_colour, is_subsampled, measure_levels, pooled
from tilegraph.steps.inputs.scaling import Units
from tilegraph.steps.inputs.spacing import grid_weights
from tilegraph.steps.smoothing.neighbourhood import (
    SmoothingParams,
    even_basis,
    patch_basis,
    patch_edges,
)
from tilegraph.steps.smoothing.smoother import Smoother

_EPSILON = 0.1  # of the noise


class DenoiseParams(SmoothingParams):
    method: Literal["nonlocal", "local", "collaborative", "wavelet"] = Field(
        "nonlocal", description="local is the quickest; collaborative the best, and the slowest."
    )
    sigma: float | None = Field(
        None, ge=0, description="The noise's deviation, in the file's units. Default: estimated."
    )
    select: Literal["persistent", "lloyd-max", "split-merge", "fuzzy", "palette"] = Field(
        "persistent", description="For wavelet: which maxima count as edges."
    )


def denoise(context: Context, params: DenoiseParams) -> Image:
    meta = context.meta
    if params.sigma == 0:
        return context.image
    quick = params.sigma is not None and not is_subsampled(meta)
    levels = measure_levels(context, 8192) if quick else measure_levels(context)
    levels = levels if params.sigma is None else levels.told(meta, params.sigma)
    context.summary["sigma"] = pooled(levels.noise)
    noise, colour = levels.spectral_noise(meta), is_colour(meta)
    if params.method == "wavelet":
        from tilegraph.steps.smoothing.wavelet_denoise import denoise_wavelet

        return denoise_wavelet(context, noise, params.select)
    if params.method == "collaborative":
        frames = params.depth(meta)

        def solve(tile: Tile, block: np.ndarray) -> np.ndarray:
            place = {"origin": tile.read.start, "bounds": tile.bounds, "write": tile.write}
            return collaborative(block, noise, frames=frames, opponent=colour, **place)  # type: ignore[arg-type]

        return context.filter(solve, collaborative_halo(frames))
    smoother = _smoother(meta, params, levels)
    context.summary["lam"] = params.file_lam(smoother.model, _unit(meta, levels))
    return smoother.run(context)


def _unit(meta: Meta, levels: Levels) -> float:
    """What counts as 1 for the solver, in the file's units."""
    return float(levels.noise.max()) if is_colour(meta) else pooled(levels.noise)


def _smoother(meta: Meta, params: DenoiseParams, levels: Levels) -> Smoother:
    local = params.method == "local"
    p = params.p or (1 if local else 2)
    matrix, channels = (even_basis if local else patch_basis)(meta, levels.noise)
    unit = _unit(meta, levels)
    if local:
        edges = grid_weights(meta, deep=params.depth(meta) > 1)
        iterations = params.iterations or 20
        # Coupled channels share one norm, so each feels less of the regulariser.
        lam = 2.1 * (np.sqrt(sum(edges) / 2) / channels**0.4) * (2.5 if p > 1.5 else 1)
        return Smoother(
            params.model(p, lam, _EPSILON, unit),
            iterations,
            edges,
            Units(matrix, levels.centre),
        )
    iterations = params.iterations or (1 if p == 2 else 3)
    # Each further iteration would blur further, so it is held closer to the input.
    lam = (0.6 if iterations == 1 else 1.0 if p != 2 else 4) / (1 if params.isotropic else 2)
    model: Regularizer = params.model(p, lam, _EPSILON, unit)
    return Smoother(
        model, iterations, patch_edges(meta, params, channels), Units(matrix, levels.centre)
    )


def needs(meta: Meta, params: DenoiseParams) -> Needs:
    if params.method == "wavelet":
        from tilegraph.steps.smoothing.wavelet_denoise import wavelet_needs

        return wavelet_needs(meta)
    if params.method == "collaborative":
        memory = collaborative_bytes(meta.channels) + 12 * meta.channels
        output = meta.channels * meta.dtype.itemsize
        return Needs(collaborative_halo(params.depth(meta)), memory, output)
    ones = np.ones(meta.channels)
    return _smoother(meta, params, Levels(ones, ones, ones)).needs(meta)


STEP = Step(DenoiseParams, denoise, needs)
