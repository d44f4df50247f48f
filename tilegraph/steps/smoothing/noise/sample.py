"""Windows fixed in image coordinates, from which the noise of an input is fitted once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tilegraph.engine import sample_windows
from tilegraph.io.image import Meta
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region
from tilegraph.solvers.noise.hot_pixels import repair_wild
from tilegraph.solvers.noise.model import Kind, fit_noise
from tilegraph.solvers.noise.noise_level import colour_noise_levels, noise_level
from tilegraph.solvers.noise.plateaus import Plateaus
from tilegraph.solvers.noise.subsampling import has_subsampled_colour
from tilegraph.steps.context import Context, is_known
from tilegraph.steps.inputs.levels import Levels, is_colour, is_subsampled
from tilegraph.steps.smoothing.noise.fitted import (
    DIM,
    FittedNoise,
    Scale,
    can_have_gaps,
    each_channel,
)

_WINDOW = 64  # pixels, at least: the third level of the pyramid then holds two blocks across
_PIXELS = 300_000, 1_200_000  # in the sample, at least and at most
_SHARE = 1 / 32  # of a large image, between those limits
_VALUES = 8_000_000  # in the sample of an image with many channels
_EACH_TASK = 16  # windows
_EXTREMES = 0.002, 0.998  # quantiles; values this far out may have been clipped
_ROUNDING = 0.29  # the deviation that rounding to whole numbers adds
_LEAST = 3e-4  # the same for floats, as a share of their range
_LAG = 4  # planes between two that are compared; a codec copies noise between nearer frames
_LIFTED = 3  # a picture that lies further from zero than this many times its range has an offset


@dataclass(frozen=True)
class Sample:
    """Windows of an input."""

    meta: Meta
    scale: Scale
    pixels: np.ndarray  # (channel, window, y, x), on `scale`
    later: Callable[[], np.ndarray] | None = None  # reads the same a few planes on
    windows: Sequence[Region] = ()  # where they lie

    @classmethod
    def of(cls, context: Context) -> "Sample":
        windows = _windows(context.raster)
        pixels = _read(context, "noise", windows)
        scale = _scale_of(pixels, shared=is_colour(context.meta))

        depth = context.raster.shape[0]

        def later() -> np.ndarray:
            others = [_later(window, depth) for window in windows]
            return _tamed(scale(_read(context, "flicker", others)))

        return cls(
            context.meta, scale, _tamed(scale(pixels)), later if depth > 1 else None, windows
        )

    def fit(self, kind: Kind | None) -> FittedNoise | None:
        """None where `solvers.noise.model.fit_noise` gives no model."""
        colour = is_colour(self.meta)
        model = fit_noise(
            self.pixels,
            colour=colour,
            white=self._white,
            dim_step=self._dim_step,
            later=self.later,
            kind=kind,
        )
        if model is None:
            return None
        shares = (np.arange(17) + 0.5) / 17
        brightness = [np.quantile(_some_of(channel), shares) for channel in self.pixels]
        plateaus = tuple(map(Plateaus.of, self.pixels))
        noise = FittedNoise(model, self.scale, np.array(brightness), plateaus)
        return replace(noise, subsampled=self._is_subsampled(noise.sigma))

    def _is_subsampled(self, sigma: float) -> bool:
        """From the pixels, since frames may have been cropped, or have left their video file."""
        if not is_colour(self.meta) or self.later is None or can_have_gaps(self.meta.dtype):
            return False
        aligned = (
            self.pixels[:, number, window.start[1] % 2 :, window.start[2] % 2 :]
            for number, window in enumerate(self.windows)
        )
        return has_subsampled_colour(aligned, (sigma / self.scale.unit[0]) ** 2)

    def white_levels(self) -> Levels:
        """With the noise taken as white and even."""
        pixels = self.pixels[:, :: max(self.pixels[0].size // _PIXELS[0], 1)]
        some = [_some_of(channel) for channel in pixels]
        low, high = np.transpose([np.quantile(values, _EXTREMES) for values in some])
        extreme = (pixels <= each_channel(low, pixels.dtype)) | (
            pixels >= each_channel(high, pixels.dtype)
        )
        if is_colour(self.meta):
            noise = colour_noise_levels(pixels, extreme, subsampled=is_subsampled(self.meta))
        else:
            noise = list(map(noise_level, pixels, extreme))
        unit = self.scale.unit
        contrast = unit * [np.std(values) for values in some]
        return Levels(np.maximum(noise * unit, self.least), contrast, self.scale.origin)

    @property
    def _dim_step(self) -> float:
        """On `scale`: one step of the values, if most of them are small whole numbers; else 0."""
        dim = self.meta.dtype.kind != "f" and self.scale.origin.min() < DIM
        return float(1 / self.scale.unit.max()) if dim else 0

    @property
    def _white(self) -> float:
        """On `scale`: from zero to the brightest parts, unless an offset lifts the whole picture."""
        spans = []
        for channel, zero in zip(self.pixels, -self.scale.origin / self.scale.unit, strict=True):
            low, high = np.quantile(_some_of(channel, padding=False), (0.01, 0.99))
            spans.append(min(high - min(low, zero), _LIFTED * (high - low)))
        return float(max(spans))

    @property
    def least(self) -> np.ndarray:
        """The deviation that is assumed in a channel without noise, in the file's units."""
        floats = self.meta.dtype.kind == "f"
        return self.scale.unit * _LEAST if floats else np.full(self.meta.channels, _ROUNDING)


def _windows(raster: Raster) -> list[Region]:
    """They cover all of a small image."""
    height, width = (side // max(side // _WINDOW, 1) for side in raster.shape[1:])
    pixels = np.clip(_SHARE * math.prod(raster.shape), *_PIXELS)
    pixels = min(pixels, _VALUES / raster.channels)
    count = max(int(pixels / max(height * width, _WINDOW**2 / 4)), 1)
    return sample_windows(raster.shape, (1, height, width), count)


def _tamed(pixels: np.ndarray) -> np.ndarray:
    for channel in pixels:
        repair_wild(channel)
    return pixels


def _later(window: Region, depth: int) -> Region:
    """The same place a few planes on; or near the end, a few planes back."""
    lag, plane = min(_LAG, depth // 2), window.start[0]
    plane += lag if plane + lag < depth else -lag
    return Region((plane, *window.start[1:]), (plane + 1, *window.stop[1:]))


def _read(context: Context, name: str, windows: list[Region]) -> np.ndarray:
    """(channel, window, y, x), in the file's dtype."""
    raster = context.raster
    groups = [windows[start : start + _EACH_TASK] for start in range(0, len(windows), _EACH_TASK)]
    parts = context.engine.each(
        name, lambda group: np.concatenate([raster.read(window) for window in group], 1), groups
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
