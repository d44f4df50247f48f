"""An image's noise and contrast, estimated once from windows fixed in image coordinates."""

from dataclasses import dataclass, replace

import numpy as np

from tilegraph.engine import sample_windows
from tilegraph.io.image import Meta
from tilegraph.solvers.basics.value_range import value_range
from tilegraph.solvers.noise.noise_level import colour_noise_levels, is_grey, noise_level
from tilegraph.steps.context import Context, is_known

_WINDOW = 32  # pixels a side
_ROUNDING = 0.29  # the deviation that rounding to whole numbers adds
_REPEATED = 1.7  # to a transform, noise in colour that is repeated 2 x 2 is this much stronger


@dataclass(frozen=True)
class Levels:
    """For each channel, in the file's units."""

    noise: np.ndarray  # of a colour image: in brightness and its two differences, by `OPPONENT`
    contrast: np.ndarray  # the standard deviation of the pixels
    centre: np.ndarray  # their median
    grey: bool = False  # a colour image that has no colour

    def told(self, meta: Meta, sigma: float) -> "Levels":
        """With the noise that the user gave, shared out as measured where it cannot be even."""
        shares = self.noise if self.grey or is_subsampled(meta) else np.ones(meta.channels)
        return replace(self, noise=sigma * shares / pooled(shares))

    def spectral_noise(self, meta: Meta) -> np.ndarray:
        return self.noise * (1, _REPEATED, _REPEATED) if is_subsampled(meta) else self.noise


def is_colour(meta: Meta) -> bool:
    return meta.rgb and meta.channels == 3


def is_subsampled(meta: Meta) -> bool:
    """Whether it is a video that stored its colour at less than full resolution."""
    model = ((meta.video or {}).get("colour") or {}).get("model", "444")
    return is_colour(meta) and model.isdigit() and model != "444"


def measure_levels(context: Context, pixels: int = 300_000) -> Levels:
    """From a sample of about so many pixels. Hot pixels and fill values count for nothing."""
    sample = _sample(context, pixels)
    contrast = np.zeros(len(sample))
    centre = np.zeros(len(sample))
    extreme = np.zeros(sample.shape, bool)
    for channel, planes in enumerate(sample):
        usual = value_range(planes)
        planes[np.isin(planes, usual.fills) | ~is_known(planes)] = np.nan
        if np.isnan(planes).all():
            continue
        centre[channel] = np.nanmedian(planes)
        planes[~usual.holds(planes)] = np.nan
        contrast[channel] = np.std(planes[~np.isnan(planes)])
        if usual.low < usual.high:
            extreme[channel] = np.isin(planes, (usual.low, usual.high))
    noise, grey = _noise(context.meta, sample, extreme)
    contrast[contrast == 0] = contrast.max() or 1
    floor = contrast / 1000 if context.raster.dtype.kind == "f" else _ROUNDING
    return Levels(np.maximum(noise, floor), contrast, centre, grey)


def _sample(context: Context, pixels: int) -> np.ndarray:
    """Small windows as float64 (channel, window, y, x)."""
    raster = context.raster
    windows = sample_windows(raster.shape, (1, _WINDOW, _WINDOW), pixels // _WINDOW**2)
    groups = [windows[start : start + 16] for start in range(0, len(windows), 16)]
    parts = context.engine.each(
        "sample", lambda group: np.concatenate([raster.read(window) for window in group], 1), groups
    )
    return np.concatenate(list(parts), 1).astype(np.float64)


def _noise(meta: Meta, sample: np.ndarray, extreme: np.ndarray) -> tuple[list[float], bool]:
    if not is_colour(meta):
        return list(map(noise_level, sample, extreme)), False
    return colour_noise_levels(sample, extreme, subsampled=is_subsampled(meta)), is_grey(sample)


def pooled(values: np.ndarray) -> float:
    """One deviation for all channels."""
    return float(np.sqrt(np.mean(np.square(values))))
