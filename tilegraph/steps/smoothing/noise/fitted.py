"""A noise model in the terms of its input: the scale of the pixels, and the model as users see it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tilegraph.engine import Tile
from tilegraph.io.image import Meta
from tilegraph.solvers.basics.colour import OPPONENT
from tilegraph.solvers.noise.blocks import RING
from tilegraph.solvers.noise.dither import dither, dither_pattern
from tilegraph.solvers.noise.model import NoiseModel
from tilegraph.solvers.noise.plateaus import Plateaus
from tilegraph.solvers.noise.rescale import SMALL_INTEGERS, rounded, scaled
from tilegraph.solvers.noise.spots import restore_spots
from tilegraph.solvers.noise.stabilise import Stabiliser
from tilegraph.steps.context import is_known, quantize
from tilegraph.steps.inputs.levels import pooled

_FAR = 1e7  # units; float32 cannot hold both such a value and the picture's noise
DIM = 50  # steps above black; beyond them, half a step is under 1%
_DIM_BLOTCHED = 16  # the same after correlated noise, whose remains spread the rounding
_LOGGED = 4  # channels; the summary has them all


@dataclass(frozen=True)
class Scale:
    """Pixels as float32 `(value - origin) / unit`, which keeps the digits that an offset would take."""

    origin: np.ndarray  # for each channel
    unit: np.ndarray

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """What is missing becomes NaN, and so does a fill value that is `_FAR` from the picture."""
        if block.dtype in SMALL_INTEGERS:
            return scaled(block, self.origin, self.unit)
        wide = np.result_type(block.dtype, np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.subtract(block, each_channel(self.origin, wide), dtype=wide)
            values /= each_channel(self.unit, wide)
            if can_have_gaps(block.dtype):
                known = is_known(block.astype(wide, copy=False)) & (abs(values) < _FAR)
                values[~known] = np.nan
            return values.astype(np.float32, copy=False)

    def rounded(self, planes: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """The way back, to the nearest of a small integer type."""
        return rounded(planes, self.origin, self.unit, dtype)


def can_have_gaps(dtype: np.dtype) -> bool:
    return dtype.kind == "f" or dtype.itemsize > 2


def each_channel(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return values.astype(dtype)[:, None, None, None]


@dataclass(frozen=True)
class FittedNoise:
    model: NoiseModel  # for pixels on `scale`
    scale: Scale
    brightness: np.ndarray  # (channel, n): evenly spaced quantiles of the sample, on `scale`
    plateaus: tuple[Plateaus, ...] = ()  # for each channel, on `scale`
    subsampled: bool = False  # whether the 2 x 2 squares of a video have one colour each

    @property
    def deviations(self) -> np.ndarray:
        """The noise's deviation at each of `brightness`, in the file's units."""
        shares = self.model.spectrum[0][:, RING].mean(1)
        if self.model.colour:
            shares = (OPPONENT**2).T @ shares
        pairs = zip(self.model.curves, self.brightness, strict=True)
        variances = np.array([curve(values) for curve, values in pairs])
        return np.sqrt(variances * shares[:, None]) * self.scale.unit[:, None]

    @property
    def sigma(self) -> float:
        """One deviation for the whole image, in the file's units."""
        return pooled(self.deviations)

    def amend(self, result: np.ndarray, noisy: np.ndarray, *, spots: bool = True) -> None:
        """Put back, in place, what was no noise. Both cover one region, on `scale`.

        A pixel looks `SPOTS_REACH` pixels away.
        """
        if spots and self.model.kind != "correlated":  # whose blotches would pass for spots
            restore_spots(result, noisy, Stabiliser(self.model.curves))
        for plateaus, planes, given in zip(self.plateaus, result, noisy, strict=False):
            plateaus.keep(planes, given)

    def undo(self, planes: np.ndarray, meta: Meta, tile: Tile, block: np.ndarray) -> np.ndarray:
        """`tile.write` in the file's units and dtype. Where it is NaN, the pixel of `block` stays."""
        origin, unit = self.scale.origin, self.scale.unit
        if meta.dtype in SMALL_INTEGERS:
            pattern = dither_pattern(tile.write)
            return rounded(planes, origin, unit, meta.dtype, meta.white, (pattern, self._dim))
        wide = np.result_type(meta.dtype, np.float32)
        values = planes * each_channel(unit, wide)
        values += each_channel(origin, wide)
        if meta.dtype.kind != "f":
            dither(values, tile.write, self._dim)
        if not can_have_gaps(meta.dtype):
            return quantize(values, meta)
        solved = np.isfinite(values)
        return np.where(solved, quantize(np.where(solved, values, 0), meta), tile.crop(block))

    @property
    def _dim(self) -> np.ndarray:
        """For each channel, the value below which plain rounding could move a mean by 1%."""
        if self.model.kind == "correlated":
            return np.full(len(self.brightness), _DIM_BLOTCHED)
        # A sensor adds an offset, which a camera's processing has taken off.
        return self.scale.origin + self.scale.unit * self.brightness[:, 0] + DIM

    def told(self, sigma: float) -> "FittedNoise":
        """Noise of the same shape and the size that the user gave."""
        factor = (sigma / self.sigma) ** 2
        curves = tuple(
            replace(curve, variance=factor * curve.variance, gain=factor * curve.gain)
            for curve in self.model.curves
        )
        return replace(self, model=replace(self.model, curves=curves, share=1))

    def summary(self) -> dict[str, Any]:
        """As plain data, in the file's units."""
        shown = np.s_[:, [1, 4, 8, 12, 15, -1]]
        brightness = self.brightness * self.scale.unit[:, None] + self.scale.origin[:, None]
        rows = zip(
            self.model.curves,
            self.scale.unit,
            brightness[shown],
            self.deviations[shown],
            strict=True,
        )
        channels = [
            {
                "brightness": values.tolist(),
                "sigma": sigmas.tolist(),
                "gain": float(curve.gain * unit),
            }
            for curve, unit, values, sigmas in rows
        ]
        # Means of 2 x 2 pixels halve the deviation of white noise.
        by_level = np.sqrt(self.model.spectrum[:, :, RING].mean((1, 2)))
        growth = by_level / by_level[0] * 2.0 ** np.arange(len(by_level))
        return {"channels": channels, "octaves": growth.tolist()}

    def describe(self) -> str:
        """One line for the log."""
        summary = self.summary()
        parts: list[str] = [self.model.kind]
        for number, channel in enumerate(summary["channels"][:_LOGGED]):
            dark, *_, bright = channel["brightness"]
            low, *_, high = channel["sigma"]
            parts.append(
                f"channel {number} has sigma {low:.3g} at {dark:.6g} and {high:.3g} at {bright:.6g}"
            )
        if self.model.kind == "correlated":
            parts.append(
                f"{summary['octaves'][-1]:.1f} times as strong as white noise in 4 x 4 means"
            )
        return "; ".join(parts)
