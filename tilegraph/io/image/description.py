"""What is known about an image, and the two forms it takes: a file just opened, and a pyramid."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tilegraph.io.image.place import TZYX, Place
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.scenes import Scenes
from tilegraph.region import Region, Triple


@dataclass(frozen=True)
class LabelClass:
    name: str
    color: tuple[int, int, int]


@dataclass(frozen=True)
class Meta:
    """An image's size and meaning, whatever file it came from.

    Time and z share the depth axis of a raster: plane `t * slices + z`.
    """

    height: int
    width: int
    dtype: np.dtype
    channels: int = 1
    frames: int = 1
    slices: int = 1
    rgb: bool = False  # the first three channels are red, green and blue
    alpha: bool = False  # the last channel is opacity, not premultiplied
    channel_names: tuple[str, ...] = ()
    channel_colors: tuple[str, ...] = ()  # for display, as in "00FF00"
    bits: int | None = None  # fewer than the dtype holds, as in 12 bits in 16
    mpp: tuple[float, float] | None = None  # micrometres per pixel along y and x
    slice_um: float | None = None
    fps: float | None = None
    classes: Mapping[int, LabelClass] | None = None  # set, if only to {}, on a label image
    video: Mapping[str, Any] | None = None  # plain data that the video writer carries over
    warnings: tuple[str, ...] = ()  # what the reader had to assume
    unread: tuple[str, ...] = ()  # what else the file holds, which a copy would lose
    place: Place = field(default_factory=Place)  # within the whole image, and on its slide

    @property
    def origin(self) -> TZYX:
        """What to add to a position in this image, for tables and outlines."""
        return self.place.origin

    @property
    def extent(self) -> TZYX:
        return TZYX(self.frames, self.slices, self.height, self.width)

    @property
    def shape(self) -> Triple:
        return self.frames * self.slices, self.height, self.width

    @property
    def sizes(self) -> dict[str, int]:
        """The axes that exist, in the order t, c, z, y, x."""
        outer = {"t": self.frames, "c": self.channels, "z": self.slices}
        return {a: n for a, n in outer.items() if n > 1} | {"y": self.height, "x": self.width}

    @property
    def axes(self) -> str:
        return "".join(self.sizes)

    @property
    def white(self) -> float:
        """The value of full intensity: the largest integer in use, or 1 for floats."""
        if self.dtype.kind == "f":
            return 1.0
        return float(2**self.bits - 1 if self.bits else np.iinfo(self.dtype).max)


@dataclass(frozen=True)
class Image:
    """An image that can be read by region: full resolution first, then any smaller levels.

    Levels shrink along y and x only. Each covers the whole field on its own integer grid.
    """

    meta: Meta
    levels: tuple[Raster, ...]


@dataclass
class Source:
    """An opened input. One that cannot be read by region has no `levels`, and is streamed."""

    name: str  # for messages: the path as the user gave it
    reader: str  # for `info`: the library and format that read it
    meta: Meta
    levels: tuple[Raster, ...] = ()
    fingerprint: str = field(default="", kw_only=True)  # changes when the input does
    scenes: Scenes = field(default_factory=Scenes, kw_only=True)  # the images that the file holds
    members: tuple[Path, ...] = field(default=(), kw_only=True)  # its files, if it has several
    # If it is the output of a run on a crop: where that crop lay in the run's input.
    made_at: Place = field(default_factory=Place, kw_only=True)

    def stream(self) -> Iterator[tuple[Region, np.ndarray]]:
        """Full-width bands of one plane each, in raster order, in bounded memory.

        A video's length is known only by decoding it: `meta` is an estimate until the stream ends,
        and exact after.
        """
        raise NotImplementedError
