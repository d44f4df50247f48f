"""An image's noise and contrast, estimated once from windows fixed in image coordinates."""

from dataclasses import dataclass

import numpy as np

from tilegraph.engine import sample_windows
from tilegraph.solvers.noise_level import blocks_of, noise_level
from tilegraph.steps.context import Context

_WINDOW = 32
_ROUNDING = 0.29  # the deviation that rounding to whole numbers adds


@dataclass(frozen=True)
class Levels:
    """For each channel, in the file's units."""

    noise: np.ndarray
    contrast: np.ndarray  # the standard deviation of the pixels
    centre: np.ndarray  # their median


def measure_levels(context: Context, pixels: int = 300_000) -> Levels:
    raster = context.raster
    windows = sample_windows(raster.shape, (1, _WINDOW, _WINDOW), pixels // _WINDOW**2)
    groups = [windows[start : start + 16] for start in range(0, len(windows), 16)]
    parts = context.engine.each(
        "sample", lambda group: np.concatenate([raster.read(window) for window in group], 1), groups
    )
    sample = np.concatenate(list(parts), 1)
    noise = np.array([noise_level(blocks) for blocks in blocks_of(sample)])
    finite = [c[np.isfinite(c)].astype(np.float64) if np.isfinite(c).any() else [0] for c in sample]
    contrast, centre = (np.array([f(values) for values in finite]) for f in (np.std, np.median))
    contrast[contrast == 0] = contrast.max() or 1
    floor = contrast / 1000 if raster.dtype.kind == "f" else _ROUNDING
    return Levels(np.maximum(noise, floor), contrast, centre)


def pooled(values: np.ndarray) -> float:
    """One deviation for all channels."""
    return float(np.sqrt(np.mean(np.square(values))))
