"""Denoising at one scale, between the stabilising transform and its inverse.

This serves the wavelet method, which has scales of its own, and any energy that the user has chosen.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tilegraph.engine import Tile
from tilegraph.io.image import Image
from tilegraph.io.image.views import Mapped
from tilegraph.solvers.noise.blocks import RING
from tilegraph.solvers.noise.spectrum import LEVELS
from tilegraph.solvers.noise.stabilise import Stabiliser, keep_means
from tilegraph.steps.context import Context
from tilegraph.steps.smoothing import strength
from tilegraph.steps.smoothing.noise_fit import FittedNoise

MEANS_REACH = 24  # pixels over which the input's local means are kept


def stabilised(
    context: Context, noise: FittedNoise, denoise: Callable[[Context, np.ndarray], Image]
) -> Image:
    """`denoise` gets the stabilised image and its noise, as a deviation for each (level, channel).

    That image has as much noise as the input has on average, so parameters in the file's units
    keep their meaning. A level's deviation is that of the white noise that would be as strong there.
    """
    meta, model, scale = context.meta, noise.model, noise.scale
    stabiliser = Stabiliser(model.curves)
    removed = float(model.spectrum[0][:, RING].mean())
    gain = np.float32(noise.sigma / np.sqrt(removed))
    variances = [strength.assumed(model, n, strength.ONE_SCALE)[0] * 4**n for n in range(LEVELS)]
    deviations = gain * np.sqrt(np.mean(variances, 2))

    even = Mapped(context.raster, lambda block: gain * stabiliser(scale(block)), dtype=np.float32)
    image = Image(replace(meta, dtype=even.dtype), (even,))
    smooth = denoise(replace(context, image=image, final=False), deviations).levels[0]

    def restore(tile: Tile, block: np.ndarray, solved: np.ndarray) -> np.ndarray:
        result = stabiliser.inverse(solved / gain, removed)
        keep_means(result, scale(block), MEANS_REACH)
        return noise.undo(tile.crop(result), meta, tile, block)

    halo = 0, MEANS_REACH, MEANS_REACH
    inputs = [context.raster, smooth]
    stored = context.engine.map("restore", restore, inputs, context.out(meta), halo=halo)
    return Image(meta, (stored,))
