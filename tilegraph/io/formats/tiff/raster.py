"""One level of a TIFF, read in place by region or, if its strips are too large, as a stream."""

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from tilegraph.io.formats.tiff.colour import Colour
from tilegraph.io.formats.tiff.members import owner_of
from tilegraph.io.formats.tiff.series import parsed
from tilegraph.io.formats.tiff.tile_cache import RecentTiles
from tilegraph.io.formats.tiff.tiles import Tiles
from tilegraph.io.image.axes import Axes
from tilegraph.io.image.pixels import upright
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.streams import Bands
from tilegraph.io.storage.files import Fetch, InputFile, blamed_on
from tilegraph.region import Region

_parsing, _recent = threading.Lock(), RecentTiles()


@dataclass(frozen=True)
class Place:
    """Where a level is: `index` counts the images that `parsed` finds in `file`."""

    file: InputFile
    index: int
    axes: Axes
    indexed: bool
    companion: Path | None = None
    mark: str = ""  # the fingerprint, which covers any other files that hold its planes


class Level:
    """All that reading needs from the file's header."""

    def __init__(self, place: Place, image: Any) -> None:
        file, axes = place.file, place.axes
        self.tiles = tiles = Tiles(file.name, image)
        self.colour = Colour(file.name, image.keyframe, axes.size("c"), indexed=place.indexed)
        by_page = _files_of(list(image), file)
        self.files = [file for file in by_page for _ in range(tiles.planes_per_page)]
        flat = [1 if a in "yx" else n for a, n in zip(axes.letters, axes.shape, strict=True)]
        numbers = np.arange(tiles.planes * tiles.samples).reshape(flat)
        self._numbers = axes.arrange(numbers)[:, :, 0, 0]  # of each (channel, depth)
        self._token = object()

    def read(
        self, region: Region, channels: Sequence[int] | None = None, out: np.ndarray | None = None
    ) -> np.ndarray:
        """`channels` are stored ones, so give them only if the colour is `channelwise`.

        Give `out` only if the colour is `plain`.
        """
        tiles, (_, y0, x0), (_, y1, x1) = self.tiles, region.start, region.stop
        numbers = self._numbers if channels is None else self._numbers[list(channels)]
        block = np.empty((len(numbers), *region.shape), self.colour.stored) if out is None else out
        rows, columns = _spans(y0, y1, tiles.rows), _spans(x0, x1, tiles.columns)
        under = np.s_[
            y0 // tiles.rows : -(-y1 // tiles.rows), x0 // tiles.columns : -(-x1 // tiles.columns)
        ]
        missing = []
        for plane, targets in self._planes(numbers[:, region.slices[0]]).items():
            ahead = zip(
                tiles.offsets[plane][under].flat, tiles.lengths[plane][under].flat, strict=True
            )
            with self.files[plane].ranges(ahead) as fetch:
                for (row, from_y, to_y), (column, from_x, to_x) in product(rows, columns):
                    if not tiles.lengths[plane, row, column]:
                        missing += [(c, d, to_y, to_x) for _, c, d in targets]
                        continue
                    # Regions come in raster order, so their neighbours share these.
                    side = not columns[0][0] + 1 < column < columns[-1][0] - 1
                    shared = side or row in (rows[0][0], rows[-1][0])
                    tile = self._tile(fetch, (plane, row, column), keep=shared and tiles.compressed)
                    _copy_samples(tile[from_y, from_x], targets, block[:, :, to_y, to_x])
        return self._finished(block, missing)

    def _tile(self, fetch: Fetch, at: tuple[int, int, int], *, keep: bool) -> np.ndarray:
        tile = _recent.get((self._token, at))
        if tile is None:
            with self._blame(*at):
                tile = self.tiles.decode(fetch, *at)
            if keep:
                _recent.put((self._token, at), tile)
        return tile

    def bands(self, rows: int) -> Bands:
        """Each strip is decoded once, and handed over `rows` at a time."""
        tiles = self.tiles
        whole = Region.of((self._numbers.shape[1], tiles.height, tiles.width))
        for strip in whole.pieces((1, tiles.rows, tiles.width)):
            (depth, top, _), (_, bottom, _) = strip.start, strip.stop
            planes = self._planes(self._numbers[:, strip.slices[0]])
            parts = [
                self._parts(plane, top // tiles.rows, strip.shape[1], rows) for plane in planes
            ]
            for y, *found in zip(range(top, bottom, rows), *parts, strict=True):
                band = Region((depth, y, 0), (depth + 1, min(y + rows, bottom), tiles.width))
                block = np.empty((len(self._numbers), *band.shape), self.colour.stored)
                missing = []
                for part, targets in zip(found, planes.values(), strict=True):
                    for sample, channel, _ in targets:
                        if part is None:
                            missing.append((channel, 0, slice(None), slice(None)))
                        else:
                            block[channel, 0] = part[: band.shape[1], : tiles.width, sample]
                yield band, self._finished(block, missing)

    def _parts(self, plane: int, row: int, height: int, rows: int) -> Iterator[np.ndarray | None]:
        tiles, tops = self.tiles, range(0, height, rows)
        if not tiles.lengths[plane, row, 0]:
            yield from (None for _ in tops)
            return
        with self.files[plane].ranges() as fetch, self._blame(plane, row, 0):
            if tiles.inflatable:
                yield from tiles.inflate(fetch, plane, row, rows)
            else:
                strip = tiles.decode(fetch, plane, row, 0)
                yield from (strip[top : top + rows] for top in tops)

    def _planes(self, numbers: np.ndarray) -> dict[int, list[tuple[int, int, int]]]:
        """For each stored plane, the samples wanted and the (channel, depth) that each goes to."""
        planes = defaultdict(list)
        for (channel, depth), number in np.ndenumerate(numbers):
            plane, sample = divmod(int(number), self.tiles.samples)
            planes[plane].append((sample, channel, depth))
        return planes

    def _finished(
        self, block: np.ndarray, missing: list[tuple[int, int, slice, slice]]
    ) -> np.ndarray:
        for box in missing:
            block[box] = 0
        shown = block if self.colour.plain else self.colour.apply(block)
        background = self.colour.background
        for channel, depth, ys, xs in missing:
            which = slice(channel, channel + 1) if len(shown) == len(block) else slice(None)
            shown[which, depth, ys, xs] = background[which, None, None]
        return shown

    def _blame(self, plane: int, row: int, column: int) -> AbstractContextManager[None]:
        tiles = self.tiles
        what = f"the {tiles.kind} at x {column * tiles.columns}, y {row * tiles.rows}"
        what += f" of plane {plane}" * (tiles.planes > 1)
        return blamed_on(
            self.files[plane].name, f"{what} in its {tiles.width} x {tiles.height} level is damaged"
        )


def _copy_samples(tile: np.ndarray, targets: list[tuple[int, int, int]], out: np.ndarray) -> None:
    """From (y, x, sample) to (channel, depth, y, x), as `Level._planes` lists them."""
    depth = targets[0][2]
    if targets == [(n, n, depth) for n in range(tile.shape[2])]:
        out[: len(targets), depth] = tile.transpose(2, 0, 1)
        return
    for sample, channel, depth in targets:
        out[channel, depth] = tile[..., sample]


def _files_of(pages: list[Any], parsed_file: InputFile) -> list[InputFile]:
    """The file that holds each page."""
    files = {}
    for page in filter(None, pages):
        if id(page.parent) not in files:
            path = owner_of(page, parsed_file)
            own = path == parsed_file.path
            name = f"{parsed_file.name} ({path.name})"
            files[id(page.parent)] = parsed_file if own else InputFile.at(path, name)
    return [files[id(page.parent)] if page else parsed_file for page in pages]


def _spans(start: int, stop: int, step: int) -> list[tuple[int, slice, slice]]:
    """For each tile along one axis: its index, the part of it wanted, and where that goes."""
    spans = []
    for edge in range(start - start % step, stop, step):
        a, b = max(edge, start), min(edge + step, stop)
        spans.append((edge // step, slice(a - edge, b - edge), slice(a - start, b - start)))
    return spans


@lru_cache(maxsize=16)
def _level(place: Place) -> Level:
    with parsed(place.file, place.companion) as images:
        return Level(place, images[place.index])


def level_at(place: Place) -> Level:
    with _parsing:
        return _level(place)


class TiffRaster(Raster):
    def __init__(self, place: Place, colour: Colour, orientation: int) -> None:
        self.place, self.orientation = place, orientation
        self.channels, self.dtype = colour.channels, colour.dtype
        self.channelwise = colour.channelwise
        self._as_stored = colour.plain and orientation == 1
        self.interleaved = self._as_stored and colour.rgb and not colour.planar
        depth, height, width = place.axes.extent
        self.shape = (depth, width, height) if orientation > 4 else (depth, height, width)

    def read(self, region: Region) -> np.ndarray:
        block = level_at(self.place).read(self._stored(region))
        return np.ascontiguousarray(upright(block, self.orientation))

    def read_into(self, region: Region, out: np.ndarray) -> None:
        if self._as_stored:
            level_at(self.place).read(region, out=out)
        else:
            super().read_into(region, out)

    def read_channels(self, region: Region, channels: Sequence[int]) -> np.ndarray:
        if not self.channelwise:
            return super().read_channels(region, channels)
        block = level_at(self.place).read(self._stored(region), channels)
        return np.ascontiguousarray(upright(block, self.orientation))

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
