"""One level of a TIFF, read in place by region or, if its strips are too large, as a stream."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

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
Slices = tuple[slice, slice]  # rows and columns
Gap = tuple[int, int, slice, slice]  # of a block, where the file has no tile


@dataclass(frozen=True)
class Place:
    """Where a level is: `index` counts the images that `parsed` finds in `file`."""

    file: InputFile
    index: int
    axes: Axes
    indexed: bool
    companion: Path | None = None
    mark: str = ""  # the fingerprint, which covers any other files that hold its planes


class _Overlap(NamedTuple):
    """Of one tile with what is read."""

    row: int
    column: int
    in_tile: Slices
    in_block: Slices
    shared: bool  # likely with a region that is read soon, since they come in raster order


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

    def read(self, region: Region, channels: Sequence[int] | None = None) -> np.ndarray:
        """`channels` are stored ones, so give them only if the colour is `channelwise`."""
        numbers = self._numbers if channels is None else self._numbers[list(channels)]
        block = np.empty((len(numbers), *region.shape), self.colour.stored)
        return self._finished(block, self._fill(block, numbers, region, [region]))

    def read_parts(self, region: Region, parts: Sequence[Region], out: np.ndarray) -> None:
        """As a raster's, for a `plain` colour and parts that have all the region's planes."""
        self._finished(out, self._fill(out, self._numbers, region, parts))

    def _fill(
        self, block: np.ndarray, numbers: np.ndarray, region: Region, parts: Sequence[Region]
    ) -> list[Gap]:
        """Copy the stored samples of `parts` into a block over `region`; returns what has no tile."""
        tiles = self.tiles
        overlaps = [overlap for part in parts for overlap in _overlaps(tiles, part, region)]
        rows = np.array([overlap.row for overlap in overlaps], int)
        columns = np.array([overlap.column for overlap in overlaps], int)
        missing: list[Gap] = []
        for plane, targets in self._planes(numbers[:, region.slices[0]]).items():
            offsets = tiles.offsets[plane, rows, columns].tolist()
            lengths = tiles.lengths[plane, rows, columns].tolist()
            copy = _copier(targets, tiles.samples, block)
            with self.files[plane].ranges(zip(offsets, lengths, strict=True)) as fetch:
                for overlap, length in zip(overlaps, lengths, strict=True):
                    if not length:
                        missing += [(c, d, *overlap.in_block) for _, c, d in targets]
                        continue
                    at = plane, overlap.row, overlap.column
                    tile = self._tile(fetch, at, keep=overlap.shared and tiles.compressed)
                    copy(tile[overlap.in_tile], overlap.in_block)
        return missing

    def _tile(self, fetch: Fetch, at: tuple[int, int, int], *, keep: bool) -> np.ndarray:
        tile = _recent.get((self._token, at))
        if tile is None:
            try:
                tile = self.tiles.decode(fetch, *at)
            except Exception:
                with self._blame(*at):  # only now, since its message takes time to make
                    raise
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

    def _finished(self, block: np.ndarray, missing: list[Gap]) -> np.ndarray:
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


def _copier(
    targets: list[tuple[int, int, int]], samples: int, block: np.ndarray
) -> Callable[[np.ndarray, Slices], None]:
    """Copies (y, x, sample) into rows and columns of `block`, as `Level._planes` lists them."""
    depth = targets[0][2]
    in_order = targets == [(n, n, depth) for n in range(samples)]
    by_pixel = np.moveaxis(block[:samples, depth], 0, -1)

    def copy(tile: np.ndarray, place: Slices) -> None:
        if in_order and tile.shape[2] == samples:
            by_pixel[place] = tile
            return
        for sample, channel, depth in targets:
            block[channel, depth, *place] = tile[..., sample]

    return copy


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


def _overlaps(tiles: Tiles, part: Region, region: Region) -> Iterator[_Overlap]:
    """The tiles under a part of a region that is read, in raster order."""
    rows = _spans(part, region, 1, tiles.rows, near=1)
    columns = _spans(part, region, 2, tiles.columns, near=2)
    for (row, from_y, to_y, end), (column, from_x, to_x, side) in product(rows, columns):
        yield _Overlap(row, column, (from_y, from_x), (to_y, to_x), shared=end or side)


def _spans(
    part: Region, region: Region, axis: int, step: int, near: int
) -> list[tuple[int, slice, slice, bool]]:
    """For each tile along one axis: its index, the part of it wanted, where that goes in the region,
    and whether it is among the `near` first or last of the region's."""
    start, stop, origin = part.start[axis], part.stop[axis], region.start[axis]
    inner = range(origin // step + near, (region.stop[axis] - 1) // step + 1 - near)
    spans = []
    for index in range(start // step, -(-stop // step)):
        edge = index * step
        a, b = max(edge, start), min(edge + step, stop)
        wanted = slice(a - edge, b - edge)
        spans.append((index, wanted, slice(a - origin, b - origin), index not in inner))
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

    def read_parts(self, region: Region, parts: Sequence[Region], out: np.ndarray) -> None:
        if self._as_stored and region.shape[0] == 1:
            level_at(self.place).read_parts(region, parts, out)
        else:
            super().read_parts(region, parts, out)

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
