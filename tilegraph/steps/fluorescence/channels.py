"""A fluorescence image's channels: their brightness, their picture, and which shows nuclei."""

import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tilegraph.engine import Engine, sample_windows
from tilegraph.errors import InputError
from tilegraph.io.image import Image
from tilegraph.io.image.channels import all_names, colors_of, usual_colors
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.scenes import index_of, listed
from tilegraph.io.image.views import Mapped
from tilegraph.region import Region
from tilegraph.solvers.fluorescence.brightness import Brightness, fit_brightness
from tilegraph.steps.context import Context
from tilegraph.steps.objects.columns import channel_titles

# The surest first: "DNA-PKcs" or "Nuclear GFP" may well stand beside "DAPI".
_NUCLEAR_NAMES = r"dapi|hoechst", r"draq|to-?pro|sytox", r"^dna[ _]?\d?$|h2b", r"dna|nucle[iau]"
NUCLEAR_DYE = re.compile("|".join(_NUCLEAR_NAMES), re.IGNORECASE)
_WINDOW = 1, 32, 32
_WINDOWS = 1024  # a megapixel in all
_WINDOWS_IN_A_TASK = 64
_ONE_DYE = 0.9  # the correlation between the colours of a picture that shows a single dye
_FAINT = 0.1  # of the strongest colour's spread; a weaker one is only the noise of compression
_GAMMA = 0.8  # of the picture, which lifts dim nuclei a little


@dataclass(frozen=True)
class Sample:
    """Windows spread over an image."""

    places: list[Region]
    pixels: np.ndarray  # (channel, window, y, x)

    @classmethod
    def of(cls, engine: Engine, image: Raster) -> "Sample":
        places = sample_windows(image.shape, _WINDOW, _WINDOWS)
        step = _WINDOWS_IN_A_TASK
        groups = [places[first : first + step] for first in range(0, len(places), step)]
        parts = engine.each("channels", partial(_read_windows, image), groups)
        return cls(places, np.concatenate(list(parts), 1))


def _read_windows(image: Raster, places: list[Region]) -> np.ndarray:
    return np.concatenate([image.read(place) for place in places], 1)


@dataclass(frozen=True)
class Channels:
    """What the step `tissue` hands on for fluorescence. It stays on the driver."""

    image: Image
    sample: Sample
    levels: tuple[Brightness, ...]

    @classmethod
    def of(cls, context: Context) -> "Channels":
        sample = Sample.of(context.engine, context.raster)
        return cls(context.image, sample, tuple(map(fit_brightness, sample.pixels)))

    @property
    def titles(self) -> list[str]:
        """Each channel's name, or its index if it has none."""
        return channel_titles(self.image.meta)

    @property
    def colours(self) -> list[list[int]]:
        meta = self.image.meta
        return [list(bytes.fromhex(colour)) for colour in colors_of(meta) or usual_colors(meta)]

    def composite(self) -> Image:
        """The channels added up in their colours, as 8-bit RGB."""
        levels = self.levels
        if self.image.meta.rgb:  # already a picture: one scale keeps its hues
            top = max(level.top for level in levels)
            levels = tuple(replace(level, top=top) for level in levels)
        draw = partial(_composite, levels, self.colours)
        rasters = (Mapped(raster, draw, channels=3, dtype=np.uint8) for raster in self.image.levels)
        meta = replace(self.image.meta, dtype=np.dtype(np.uint8), channels=3, bits=None)
        return Image(meta, tuple(rasters))

    def nuclear(self, wanted: str | None, file: str) -> int:
        """The index of the channel that shows the nuclei."""
        meta = self.image.meta
        names = all_names(meta) if meta.rgb else self.titles
        if wanted is not None:
            return index_of(wanted, names, "channel", f"--nuclear-channel {wanted}: {file}")
        named = [
            index
            for pattern in _NUCLEAR_NAMES
            for index, name in enumerate(names)
            if re.search(pattern, name, re.IGNORECASE)
        ]
        if named or meta.channels == 1:
            return named[0] if named else 0
        only = _only_dye(self.sample) if meta.rgb else None
        if only is None:
            raise InputError(
                f"{file}: no channel is named like DAPI, Hoechst or DNA. Choose the one that shows "
                f"the nuclei with --nuclear-channel; its channels are {listed(names)}"
            )
        return only


def _only_dye(sample: Sample) -> int | None:
    """The strongest colour of an RGB picture, if the others show nothing else."""
    colours = np.nan_to_num(sample.pixels.reshape(len(sample.pixels), -1).astype(np.float32))
    spreads = colours.std(1)
    strongest = int(spreads.argmax())
    for colour, spread in zip(colours, spreads, strict=True):
        shown = spread > _FAINT * spreads[strongest]
        if shown and np.corrcoef(colour, colours[strongest])[0, 1] < _ONE_DYE:
            return None
    return strongest


def _composite(
    levels: tuple[Brightness, ...], colours: list[list[int]], block: np.ndarray
) -> np.ndarray:
    picture = np.zeros((3, *block.shape[1:]), np.float32)
    for level, colour, plane in zip(levels, colours, block, strict=True):
        share = level.signal(plane) * np.float32(level.strength / (level.top - level.ground))
        picture += np.multiply.outer(
            np.array(colour, np.float32), share.clip(0, 1) ** np.float32(_GAMMA)
        )
    return np.rint(picture.clip(0, 255))
