"""An input whose hot and dead pixels are repaired as it is read."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tilegraph.io.image import Image
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region
from tilegraph.solvers.noise.curve import Curve
from tilegraph.solvers.noise.hot_pixels import REACH, repair
from tilegraph.solvers.noise.stabilise import Stabiliser
from tilegraph.steps.context import Context
from tilegraph.steps.smoothing.noise_fit import Scale


class Repaired(Raster):
    """`stabiliser(scale(pixels))` must have noise of deviation 1."""

    def __init__(self, base: Raster, scale: Scale, stabiliser: Stabiliser) -> None:
        self.shape, self.channels, self.dtype = base.shape, base.channels, base.dtype
        self._base = base
        self._scale = scale
        self._stabiliser = stabiliser

    def read(self, region: Region) -> np.ndarray:
        around = region.grown((0, REACH, REACH)) & Region.of(self.shape)
        block = self._base.read(around)
        for depth in range(block.shape[1]):  # a plane at a time, to keep the floats few
            plane = block[:, depth : depth + 1]
            repair(plane, self._stabiliser(self._scale(plane)))
        return np.ascontiguousarray(block[:, *region.within(around)])


def with_repairs(context: Context, scale: Scale, curves: Sequence[Curve]) -> Context:
    """`curves` give the noise of each channel's pixels on `scale`."""
    raster = Repaired(context.raster, scale, Stabiliser(curves))
    return replace(context, image=Image(context.meta, (raster,)))
