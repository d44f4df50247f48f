"""How an image is cut. A tile is a region to write and a larger region to read:

bounds +-------------------------+
       |   read +-----------+    |     The halo is the margin between the two. It is cut off
       |        |  +-----+  |    |     at the bounds, so a solver meets the image's edge only
       |        |  |write|  |    |     where the image does end.
       |        |  +-----+  |    |
       |        +-----------+    |
       +-------------------------+
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilegraph.region import Region, Triple, triple

NO_HALO: Triple = (0, 0, 0)


@dataclass(frozen=True)
class Tile:
    index: int  # in raster order
    write: Region
    read: Region
    bounds: Region  # the whole image; in a 5-D one, the volume at this tile's time point
    given: Any = None  # what the driver sent for this tile alone

    def crop(self, block: np.ndarray) -> np.ndarray:
        """The part to write, out of a block that holds the region read."""
        depth, rows, columns = self.write.within(self.read)
        return block[..., depth, rows, columns]

    def mirrored(self, block: np.ndarray, margin: int) -> np.ndarray:
        """A block read with a halo of `margin` along y and x, made up to it where the image ends."""
        full = self.write.grown((0, margin, margin))
        held = self.read.within(full)
        pads = [(held[axis].start, full.shape[axis] - held[axis].stop) for axis in (1, 2)]
        return np.pad(block, [(0, 0)] * (block.ndim - 2) + pads, mode="symmetric")


@dataclass(frozen=True)
class Grid:
    """Tiles are computed from their index, so a million of them take no memory."""

    shape: Triple
    tile: Triple
    stack: int  # planes in one volume: no tile and no halo crosses from one into the next

    @property
    def counts(self) -> Triple:
        """The number of tiles along each axis."""
        volumes = self.shape[0] // self.stack
        rows = math.ceil(self.shape[1] / self.tile[1])
        columns = math.ceil(self.shape[2] / self.tile[2])
        return volumes * self._per_stack, rows, columns

    @property
    def _per_stack(self) -> int:
        return math.ceil(self.stack / self.tile[0])

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __iter__(self) -> Iterator[Region]:
        """The region that each tile writes, in raster order."""
        return self.reads(NO_HALO)

    def reads(self, halo: Triple) -> Iterator[Region]:
        """The region that each tile reads, in raster order: as from `at`, and far quicker."""

        def spans(axis: int, first: int, stop: int) -> Iterator[tuple[int, int]]:
            side, margin = self.tile[axis], halo[axis]
            starts = range(first, stop, side)
            return ((max(at - margin, first), min(at + side + margin, stop)) for at in starts)

        rows, columns = (list(spans(axis, 0, self.shape[axis])) for axis in (1, 2))
        for first in range(0, self.shape[0], self.stack):
            for front, back in spans(0, first, first + self.stack):
                for (top, bottom), (left, right) in itertools.product(rows, columns):
                    yield Region((front, top, left), (back, bottom, right))

    def at(self, index: int, halo: Triple = NO_HALO, given: Any = None) -> Tile:
        _, rows, columns = self.counts
        layer, rest = divmod(int(index), rows * columns)
        volume, layer = divmod(layer, self._per_stack)
        first = volume * self.stack
        bounds = Region((first, 0, 0), (first + self.stack, *self.shape[1:]))
        row, column = divmod(rest, columns)
        start = first + layer * self.tile[0], row * self.tile[1], column * self.tile[2]
        stop = triple(a + n for a, n in zip(start, self.tile, strict=True))
        write = Region(start, stop) & bounds
        return Tile(int(index), write, write.grown(halo) & bounds, bounds, given)

    def span(self, region: Region) -> tuple[slice, ...]:
        """The tiles that overlap a region of the image, as slices of an array of shape `counts`."""
        (front, top, left), (back, bottom, right) = region.start, region.stop
        _, height, width = self.tile
        return (
            slice(self._layer(front), self._layer(back - 1) + 1),
            slice(top // height, (bottom - 1) // height + 1),
            slice(left // width, (right - 1) // width + 1),
        )

    def _layer(self, plane: int) -> int:
        if plane < self.stack:
            return plane // self.tile[0]
        volume, plane = divmod(plane, self.stack)
        return volume * self._per_stack + plane // self.tile[0]

    def overlapping(self, region: Region) -> Iterator[int]:
        """The indices of the tiles that overlap a region of the image, in raster order."""
        layers, rows, columns = (range(part.start, part.stop) for part in self.span(region))
        _, height, width = self.counts
        return ((d * height + y) * width + x for d in layers for y in rows for x in columns)
