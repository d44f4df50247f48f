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
from tilegraph.solvers.noise.halving import add_enlarged, halved
from tilegraph.solvers.noise.means import lost_means
from tilegraph.solvers.noise.model import NoiseModel
from tilegraph.solvers.noise.spectrum import LEVELS
from tilegraph.solvers.noise.stabilise import Stabiliser
from tilegraph.steps.context import Context
from tilegraph.steps.smoothing.noise import strength
from tilegraph.steps.smoothing.noise.fitted import FittedNoise

_POOL = 4  # pixels a side of the squares whose means are put right
_MARGIN = _POOL * (
    strength.RAW_MEANS_REACH + 3
)  # two squares more for enlarging, and one for spots


def stabilised(
    context: Context,
    noise: FittedNoise,
    denoise: Callable[[Context, np.ndarray], Image],
    *,
    spots: bool,
) -> Image:
    """`denoise` gets the stabilised image and its noise, as a deviation for each (level, channel).

    That image has as much noise as the input has on average, so parameters in the file's units
    keep their meaning. A level's deviation is that of the white noise that would be as strong there.
    With `spots`, those that `denoise` has flattened are restored.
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
        # Whole squares, so that they lie where they do in the whole image.
        squares = tile.write.grown((0, _MARGIN, _MARGIN)).coarser(_POOL).finer(_POOL) & tile.bounds
        inside = np.s_[:, *squares.within(tile.read)]
        noisy = scale(block[inside])
        result = stabiliser.inverse(solved[inside] / gain, removed)
        _keep_means(result, noisy, model)
        noise.amend(result, noisy, spots=spots)
        return noise.undo(result[:, *tile.write.within(squares)], meta, tile, block)

    halo = 0, _MARGIN + _POOL - 1, _MARGIN + _POOL - 1
    inputs = [context.raster, smooth]
    stored = context.engine.map("restore", restore, inputs, context.out(meta), halo=halo)
    return Image(meta, (stored,))


def _keep_means(result: np.ndarray, noisy: np.ndarray, model: NoiseModel) -> None:
    """In place. The correction is smooth, so it is found in means of 4 x 4 pixels."""
    result[np.isnan(noisy)] = np.nan
    half = halved(result)
    quarter = halved(half)
    brightness = Stabiliser(model.curves, pooled=_POOL**2)(quarter)
    variance = float(model.spectrum[2][:, RING].mean())
    reach = strength.RAW_MEANS_REACH
    lost = lost_means(quarter, halved(halved(noisy)), brightness, variance, reach)
    half[:] = 0
    add_enlarged(half, lost)
    add_enlarged(result, half)
