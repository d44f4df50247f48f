"""Blocks fixed in image coordinates, for work whose result follows the shape of its input.

A network rounds differently on a larger input, and a user's function may look at all that it is
given. Such work runs on one lattice of blocks, each with its halo, whatever the tiles are:

    +-------+-------+-------+
    |       |   . . | . .   |     The dotted tile touches four blocks. It computes all four and
    +-------+---.---+---.---+     keeps its own part of each, so any tiling sees the same numbers.
    |       |   . . | . .   |     Default tiles are whole numbers of blocks (`Needs.block`), so
    +-------+-------+-------+     that no block is computed twice.

A block is described by a `Tile`: `write` is the block itself, and `read` includes its halo.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tilegraph.engine.grid import NO_HALO, Grid, Tile
from tilegraph.region import Region, Triple


@dataclass(frozen=True)
class Blocks:
    """A lattice of blocks that starts at the first pixel of each volume.

    >>> blocks = Blocks.over((1, 1000, 700), size=(1, 512, 512), halo=(0, 32, 32))
    >>> [str(block.read) for block in blocks.touching(Region((0, 0, 500), (1, 64, 564)))]
    ['x 0-544, y 0-544', 'x 480-700, y 0-544']
    """

    grid: Grid
    halo: Triple

    @classmethod
    def over(
        cls, shape: Triple, size: Triple, halo: Triple = NO_HALO, stack: int | None = None
    ) -> Blocks:
        """The blocks of an image. No block or halo crosses from one `stack` of planes to the next."""
        stack = stack or shape[0]
        return cls(Grid(shape, (min(size[0], stack), size[1], size[2]), stack), halo)

    def __len__(self) -> int:
        return len(self.grid)

    def at(self, index: int) -> Tile:
        """The block of this number, in raster order. Its halo is cut off where the image ends."""
        return self.grid.at(index, self.halo)

    def touching(self, region: Region) -> Iterator[Tile]:
        """The blocks that overlap a region of the image, in raster order."""
        return map(self.at, self.grid.overlapping(region))

    def reach(self, region: Region) -> Region:
        """All that the blocks of a region read, halos included."""
        touched = list(self.touching(region))
        return Region(touched[0].read.start, touched[-1].read.stop)

    def assemble(
        self, region: Region, solve: Callable[[Tile], np.ndarray | None]
    ) -> np.ndarray | None:
        """A region's pixels, put together from `solve(block)` for each block that it touches.

        `solve` returns (channel, depth, y, x) over `block.read` or `block.write`, or None for
        zeros. The result is None if every block's was.
        """
        pixels = None
        for block in self.touching(region):
            solved = solve(block)
            if solved is None:
                continue
            if pixels is None:
                pixels = np.zeros((len(solved), *region.shape), solved.dtype)
            held = block.read if solved.shape[1:] == block.read.shape else block.write
            part = block.write & region
            pixels[:, *part.within(region)] = solved[:, *part.within(held)]
        return pixels
