"""The noise model of an input, fitted once from windows fixed in image coordinates."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tilegraph.engine import Tile, sample_windows
from tilegraph.io.image import Meta
from tilegraph.solvers.basics.colour import OPPONENT
from tilegraph.solvers.noise.blocks import RING
from tilegraph.solvers.noise.dither import dither
from tilegraph.solvers.noise.model import Kind, NoiseModel, fit_noise
from tilegraph.solvers.noise.noise_level import colour_noise_levels, noise_level
from tilegraph.steps.context import Context, is_known, quantize
from tilegraph.steps.inputs.levels import Levels, is_colour, is_subsampled, pooled

_WINDOW = 64  # pixels, at least: the third level of the pyramid then holds two blocks across
_PIXELS = 300_000, 1_200_000  # in the sample, at least and at most
_SHARE = 1 / 32  # of a large image, between those limits
_VALUES = 8_000_000  # in the sample of an image with many channels
_EACH_TASK = 16  # windows
_EXTREMES = 0.002, 0.998  # quantiles; values this far out may have been clipped
_ROUNDING = 0.29  # the deviation that rounding to whole numbers adds
_LEAST = 3e-4  # the same for floats, as a share of their range
_FAR = 1e7  # units; float32 cannot hold both such a value and the picture's noise
_LOGGED = 4  # channels; the summary has them all


@dataclass(frozen=True)
class Scale:
    """Pixels as float32 `(value - origin) / unit`, which keeps the digits that an offset would take."""

    origin: np.ndarray  # for each channel
    unit: np.ndarray

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """What is missing becomes NaN, and so does a fill value that is `_FAR` from the picture."""
        wide = np.result_type(block.dtype, np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.subtract(block, _each_channel(self.origin, wide), dtype=wide)
            values /= _each_channel(self.unit, wide)
            if can_have_gaps(block.dtype):
                known = is_known(block.astype(wide, copy=False)) & (abs(values) < _FAR)
                values[~known] = np.nan
            return values.astype(np.float32, copy=False)


def can_have_gaps(dtype: np.dtype) -> bool:
    return dtype.kind == "f" or dtype.itemsize > 2


def _each_channel(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return values.astype(dtype)[:, None, None, None]


@dataclass(frozen=True)
class FittedNoise:
    model: NoiseModel  # for pixels on `scale`
    scale: Scale
    brightness: np.ndarray  # (channel, n): evenly spaced quantiles of the sample, on `scale`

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

    def undo(self, planes: np.ndarray, meta: Meta, tile: Tile, block: np.ndarray) -> np.ndarray:
        """`tile.write` in the file's units and dtype. Where it is NaN, the pixel of `block` stays."""
        origin, unit = self.scale.origin, self.scale.unit
        wide = np.result_type(meta.dtype, np.float32)
        values = planes * _each_channel(unit, wide)
        values += _each_channel(origin, wide)
        if meta.dtype.kind != "f":
            # A sensor adds an offset, which a camera's processing has taken off.
            darkest = origin + unit * self.brightness[:, 0]
            dither(values, tile.write, darkest * (self.model.kind != "correlated"))
        if not can_have_gaps(meta.dtype):
            return quantize(values, meta)
        solved = np.isfinite(values)
        return np.where(solved, quantize(np.where(solved, values, 0), meta), tile.crop(block))

    def told(self, sigma: float) -> "FittedNoise":
        """Noise of the same shape and the size that the user gave."""
        factor = (sigma / self.sigma) ** 2
        curves = tuple(
            replace(curve, variance=factor * curve.variance, gain=factor * curve.gain)
            for curve in self.model.curves
        )
        return replace(self, model=replace(self.model, curves=curves, certainty=1))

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


@dataclass(frozen=True)
class Sample:
    """Windows of an input."""

    meta: Meta
    scale: Scale
    pixels: np.ndarray  # (channel, window, y, x), on `scale`

    @classmethod
    def of(cls, context: Context) -> "Sample":
        windows = _windows(context)
        scale = _scale_of(windows, shared=is_colour(context.meta))
        return cls(context.meta, scale, scale(windows))

    def fit(self, kind: Kind | None) -> FittedNoise | None:
        """None where `solvers.noise.model.fit_noise` gives no model."""
        film = self.meta.shape[0] > 1
        model = fit_noise(self.pixels, colour=is_colour(self.meta), film=film, kind=kind)
        if model is None:
            return None
        shares = (np.arange(17) + 0.5) / 17
        brightness = [np.quantile(_some_of(channel), shares) for channel in self.pixels]
        return FittedNoise(model, self.scale, np.array(brightness))

    def white_levels(self) -> Levels:
        """With the noise taken as white and even."""
        pixels = self.pixels[:, :: max(self.pixels[0].size // _PIXELS[0], 1)]
        some = [_some_of(channel) for channel in pixels]
        low, high = np.transpose([np.quantile(values, _EXTREMES) for values in some])
        extreme = (pixels <= _each_channel(low, pixels.dtype)) | (
            pixels >= _each_channel(high, pixels.dtype)
        )
        if is_colour(self.meta):
            noise = colour_noise_levels(pixels, extreme, subsampled=is_subsampled(self.meta))
        else:
            noise = list(map(noise_level, pixels, extreme))
        unit = self.scale.unit
        return Levels(np.maximum(noise * unit, self.least), unit, self.scale.origin)

    @property
    def least(self) -> np.ndarray:
        """The deviation that is assumed in a channel without noise, in the file's units."""
        floats = self.meta.dtype.kind == "f"
        return self.scale.unit * _LEAST if floats else np.full(self.meta.channels, _ROUNDING)


def _windows(context: Context) -> np.ndarray:
    """(channel, window, y, x), in the file's dtype. The windows cover all of a small image."""
    raster = context.raster
    height, width = (side // max(side // _WINDOW, 1) for side in raster.shape[1:])
    pixels = np.clip(_SHARE * math.prod(raster.shape), *_PIXELS)
    pixels = min(pixels, _VALUES / raster.channels)
    count = max(int(pixels / max(height * width, _WINDOW**2 / 4)), 1)
    windows = sample_windows(raster.shape, (1, height, width), count)
    groups = [windows[start : start + _EACH_TASK] for start in range(0, len(windows), _EACH_TASK)]
    parts = context.engine.each(
        "noise", lambda group: np.concatenate([raster.read(window) for window in group], 1), groups
    )
    return np.concatenate(list(parts), 1)


def _scale_of(sample: np.ndarray, *, shared: bool) -> Scale:
    """About the middle and the spread of each channel, or with `shared` of them all."""
    origins, units = [], []
    for channel in [sample] if shared else sample:
        values = _some_of(channel, padding=False)
        low, middle, high = np.quantile(values, (0.01, 0.5, 0.99), method="lower")
        spread = (high - low) or np.ptp(values) or 1
        origins.append(middle)
        units.append(2.0 ** math.floor(math.log2(spread)))  # dividing by it loses nothing
    return Scale(np.resize(origins, len(sample)), np.resize(units, len(sample)))


def _some_of(pixels: np.ndarray, *, padding: bool = True) -> np.ndarray:
    """A few thousand of the values that are not missing; a zero if there is none.

    Without `padding`, values that equal the next are left out, unless nearly all do.
    """
    run = pixels.reshape(-1)
    places = np.arange(0, len(run), len(run) // 5000 | 1)
    differs = run[places] != run[places - 1]
    if not padding and differs.sum() > 20:
        places = places[differs]
    values = run[places].astype(np.float64)
    values = values[is_known(values)]
    return values if values.size else np.zeros(1)
