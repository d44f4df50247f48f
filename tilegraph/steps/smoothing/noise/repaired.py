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
from tilegraph.steps.smoothing.noise.fitted import Scale


class Repaired(Raster):
    """`curves` give the noise of each channel's pixels on `scale`."""

    def __init__(self, base: Raster, scale: Scale, curves: Sequence[Curve]) -> None:
        self.shape, self.channels, self.dtype = base.shape, base.channels, base.dtype
        self._base = base
        self._noise = [
            _ChannelNoise(Scale(scale.origin[[n]], scale.unit[[n]]), curve)
            for n, curve in enumerate(curves)
        ]

    def read(self, region: Region) -> np.ndarray:
        around = region.grown((0, REACH, REACH)) & Region.of(self.shape)
        block = self._base.read(around)
        for planes, noise in zip(block, self._noise, strict=True):
            repair(planes, noise.curve, noise.stabilise)
        return np.ascontiguousarray(block[:, *region.within(around)])


class _ChannelNoise:
    def __init__(self, scale: Scale, curve: Curve) -> None:
        self.curve = curve.rescaled(scale.origin[0], scale.unit[0])  # in the file's units
        self._scale = scale
        self._stabiliser = Stabiliser([curve])

    def stabilise(self, values: np.ndarray) -> np.ndarray:
        return self._stabiliser(self._scale(values[None]))[0]


def with_repairs(context: Context, scale: Scale, curves: Sequence[Curve]) -> Context:
    return replace(context, image=Image(context.meta, (Repaired(context.raster, scale, curves),)))
