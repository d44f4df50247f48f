"""Denoising in one pass, for white noise with one deviation in each channel."""

from dataclasses import replace

import numpy as np

from tilegraph.engine import Tile
from tilegraph.engine.sizing import Needs
from tilegraph.io.image import Image, Meta
from tilegraph.solvers.smoothing.collaborative.denoiser import (
    collaborative,
    collaborative_bytes,
    collaborative_halo,
)
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.levels import Levels, is_colour, pooled
from tilegraph.steps.inputs.scaling import Units
from tilegraph.steps.inputs.spacing import grid_weights
from tilegraph.steps.smoothing.neighbourhood import (
    DenoiseParams,
    even_basis,
    patch_basis,
    patch_edges,
)
from tilegraph.steps.smoothing.smoother import Smoother

_EPSILON = 0.1  # of the noise
_LOCAL_LAM = 2.1  # for p = 1 on one channel whose noise is 1
_LOCAL_ITERATIONS = 20
# Across planes the default window is a cone, since the corners of a box take a third of the time and
# add little. Patches may then differ a little more, and a pixel's own value counts less.
_CONE = 8  # squared pixels; see `PatchWeights.in_cone`
_CONE_LENIENCE, _CONE_BIAS, _CONE_LAM = 1.1, 2.1, 0.4
_FAINT = 0.02  # under this share of the contrast, patches further off only add blur
_FAINT_CONE = 2
_HEAVY = 0.5  # noise over this share of the contrast needs the corners too


def denoise_white(context: Context, params: DenoiseParams, levels: Levels) -> Image:
    meta = context.meta
    if params.method == "wavelet":
        from tilegraph.steps.smoothing.wavelet_denoise import denoise_wavelet

        return denoise_wavelet(context, levels.spectral_noise(meta), params.select)
    if params.method == "collaborative":
        return _collaborative(context, levels.spectral_noise(meta), params)
    smoother = _smoother(meta, params, levels)
    context.summary["lam"] = params.file_lam(smoother.model, _unit(meta, levels))
    return smoother.run(context)


def white_needs(meta: Meta, params: DenoiseParams) -> Needs:
    if params.method == "wavelet":
        from tilegraph.steps.smoothing.wavelet_denoise import wavelet_needs

        return wavelet_needs(meta)
    if params.method == "collaborative":
        memory = collaborative_bytes(meta.channels) + 12 * meta.channels
        output = meta.channels * meta.dtype.itemsize
        return Needs(collaborative_halo(params.depth(meta)), memory, output)
    ones = np.ones(meta.channels)
    return _smoother(meta, params, Levels(ones, ones, ones)).needs(meta)


def _collaborative(context: Context, sigma: np.ndarray, params: DenoiseParams) -> Image:
    colour, frames = is_colour(context.meta), params.depth(context.meta)
    direct = params.iterations is not None  # which, with --sigma, asks for the pixels of 0.1.0

    def solve(tile: Tile, block: np.ndarray) -> np.ndarray:
        return collaborative(
            block,
            sigma,
            frames=frames,
            opponent=colour,
            origin=tile.read.start,
            bounds=tile.bounds,
            write=tile.write,
            direct=direct,
        )

    return context.filter(solve, collaborative_halo(frames))


def _unit(meta: Meta, levels: Levels) -> float:
    """What counts as 1 for the solver, in the file's units."""
    return float(levels.noise.max()) if is_colour(meta) else pooled(levels.noise)


def _smoother(meta: Meta, params: DenoiseParams, levels: Levels) -> Smoother:
    return (_local if params.method == "local" else _nonlocal)(meta, params, levels)


def _local(meta: Meta, params: DenoiseParams, levels: Levels) -> Smoother:
    p = params.p or 1
    matrix, channels = even_basis(meta, levels.noise)
    edges = grid_weights(meta, deep=params.depth(meta) > 1)
    # Coupled channels share one norm, so each feels less of the regulariser.
    lam = _LOCAL_LAM * (np.sqrt(sum(edges) / 2) / channels**0.4) * (2.5 if p > 1.5 else 1)
    model = params.model(p, lam, _EPSILON, _unit(meta, levels))
    iterations = params.iterations or _LOCAL_ITERATIONS
    return Smoother(model, iterations, edges, Units(matrix, levels.centre))


def _nonlocal(meta: Meta, params: DenoiseParams, levels: Levels) -> Smoother:
    p = params.p or 2
    matrix, channels = patch_basis(meta, levels.noise)
    iterations = params.iterations or (1 if p == 2 else 3)
    # Each further iteration would blur further, so it is held closer to the input.
    lam = 0.6 if iterations == 1 else 4 if p == 2 else 1.0
    if not params.isotropic:
        lam /= 2
    edges = patch_edges(meta, params, channels)
    heavy = pooled(levels.noise) > _HEAVY * pooled(levels.contrast)
    faint = pooled(levels.noise) < _FAINT * pooled(levels.contrast)
    if params.has_usual_window(meta) and not params.sets_energy and not heavy:
        cone = edges.in_cone(_FAINT_CONE if faint else _CONE)
        edges = replace(cone, scale=_CONE_LENIENCE * edges.scale, bias=_CONE_BIAS)
        lam = _CONE_LAM
    model = params.model(p, lam, _EPSILON, _unit(meta, levels))
    return Smoother(model, iterations, edges, Units(matrix, levels.centre))
