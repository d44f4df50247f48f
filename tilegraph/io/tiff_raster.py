"""One level of a TIFF, read in place by region."""

import logging
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import tifffile

from tilegraph.errors import InputError
from tilegraph.io.axes import Axes
from tilegraph.io.files import Fetch, InputFile, blamed_on
from tilegraph.io.paths import is_local
from tilegraph.io.pixels import upright, working_dtype
from tilegraph.io.raster import Raster
from tilegraph.io.tiff_colour import Colour
from tilegraph.io.tiff_tiles import Tiles
from tilegraph.region import Region

_parsing = threading.Lock()


class Complaints(logging.Handler):
    """tifffile logs damage and carries on with what is left, which would be a silent misread."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.thread, self.messages = threading.get_ident(), list[str]()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self.thread:
            self.messages.append(record.getMessage())


@contextmanager
def parsed(file: InputFile) -> Iterator[tuple[Any, list[str]]]:
    """The open TIFF, and what tifffile has complained of so far."""
    complaints, log = Complaints(), logging.getLogger("tifffile")
    log.addHandler(complaints)
    try:
        with blamed_on(file.name, "a truncated or damaged TIFF"), file.open() as handle:
            # By path, tifffile can find the other files of an OME-TIFF.
            with tifffile.TiffFile(file.path if is_local(file.path) else handle) as tiff:
                yield tiff, complaints.messages
    finally:
        log.removeHandler(complaints)


@dataclass(frozen=True)
class Place:
    """Where a level is: `files[0]` was opened, and any others hold more of its planes."""

    files: tuple[InputFile, ...]
    series: int
    level: int
    axes: Axes
    indexed: bool


class Level:
    """All that reading needs from the file's header."""

    def __init__(self, place: Place, level: Any) -> None:
        name, axes = place.files[0].name, place.axes
        self.tiles = tiles = Tiles(name, level)
        self.colour = Colour(name, level.keyframe, axes.size("c"), indexed=place.indexed)
        by_name = {file.path.name: file for file in place.files}
        self.files = [by_name.get(owner or "", place.files[0]) for owner in tiles.owners]
        flat = [1 if a in "yx" else n for a, n in zip(axes.letters, axes.shape, strict=True)]
        numbers = np.arange(len(tiles.offsets) * tiles.samples).reshape(flat)
        self.samples = axes.arrange(numbers)[:, :, 0, 0]  # by channel and depth
        self.dtype = working_dtype(name, tiles.stored)

    def read(self, region: Region) -> np.ndarray:
        tiles = self.tiles
        block = np.empty((len(self.samples), *region.shape), self.dtype)
        wanted = defaultdict(list)
        for (channel, depth), number in np.ndenumerate(self.samples[:, region.slices[0]]):
            plane, sample = divmod(int(number), tiles.samples)
            wanted[plane].append((sample, block[channel, depth]))
        for plane, targets in wanted.items():
            file = self.files[plane // tiles.planes_per_page]
            with ExitStack() as stack:
                with blamed_on(file.name, "cannot be read"):
                    fetch = stack.enter_context(file.ranges())
                self._read_plane(fetch, plane, region, targets)
        return self.colour.apply(block)

    def _read_plane(
        self, fetch: Fetch, plane: int, region: Region, targets: list[tuple[int, np.ndarray]]
    ) -> None:
        (_, y0, x0), (_, y1, x1) = region.start, region.stop
        rows, columns = self.tiles.rows, self.tiles.columns
        for top in range(y0 - y0 % rows, y1, rows):
            a, b = max(top, y0), min(top + rows, y1)
            for left in range(x0 - x0 % columns, x1, columns):
                c, d = max(left, x0), min(left + columns, x1)
                tile = self._tile(fetch, plane, top, left)
                for sample, target in targets:
                    target[a - y0 : b - y0, c - x0 : d - x0] = (
                        self.colour.blank
                        if tile is None
                        else tile[a - top : b - top, c - left : d - left, sample]
                    )

    def _tile(self, fetch: Fetch, plane: int, top: int, left: int) -> np.ndarray | None:
        tiles = self.tiles
        at = plane, top // tiles.rows, left // tiles.columns
        length = int(tiles.lengths[at])
        if not length:
            return None
        what = f"the {'tile' if tiles.tile else 'strip'} at x {left}, y {top}"
        what += f" of plane {plane}" * (len(tiles.offsets) > 1)
        name = self.files[plane // tiles.planes_per_page].name
        with blamed_on(name, f"{what} is damaged"):
            data = fetch(int(tiles.offsets[at]), length)
            if len(data) < length:
                raise InputError(f"{name}: truncated: {what} lies past the end of the file")
            return tiles.decode(data, at[1] * tiles.grid[1] + at[2])


@lru_cache(maxsize=16)
def _level(place: Place) -> Level:
    with parsed(place.files[0]) as (tiff, _):
        return Level(place, tiff.series[place.series].levels[place.level])


class TiffRaster(Raster):
    def __init__(self, place: Place, colour: Colour, orientation: int) -> None:
        self.place, self.orientation = place, orientation
        self.channels, self.dtype = colour.channels, colour.dtype
        depth, height, width = place.axes.extent
        self.shape = (depth, width, height) if orientation > 4 else (depth, height, width)

    def read(self, region: Region) -> np.ndarray:
        with _parsing:
            level = _level(self.place)
        return np.ascontiguousarray(upright(level.read(self._stored(region)), self.orientation))

    def _stored(self, region: Region) -> Region:
        (d0, y0, x0), (d1, y1, x1) = region.start, region.stop
        _, height, width = self.place.axes.extent
        if self.orientation > 4:
            y0, y1, x0, x1 = x0, x1, y0, y1
        if self.orientation in (3, 4, 6, 7):
            y0, y1 = height - y1, height - y0
        if self.orientation in (2, 3, 7, 8):
            x0, x1 = width - x1, width - x0
        return Region((d0, y0, x0), (d1, y1, x1))
