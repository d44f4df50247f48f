"""A box of pixels: the value that readers, tiles and steps pass to each other."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from operator import add, sub

Triple = tuple[int, int, int]
"""A size, position or halo along (depth, y, x). Depth counts slices or frames; an image has one."""


def triple(values: Iterable[int]) -> Triple:
    """Three plain integers, from numpy's or any other."""
    d, y, x = values
    return int(d), int(y), int(x)


@dataclass(frozen=True, slots=True)
class Region:
    """The pixels from `start` up to but not including `stop`, along (depth, y, x)."""

    start: Triple
    stop: Triple

    @classmethod
    def of(cls, shape: Iterable[int]) -> Region:
        """The whole of an image."""
        return cls((0, 0, 0), triple(shape))

    @property
    def shape(self) -> Triple:
        (d0, y0, x0), (d1, y1, x1) = self.start, self.stop
        return int(max(d1 - d0, 0)), int(max(y1 - y0, 0)), int(max(x1 - x0, 0))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.start, self.stop))

    def within(self, outer: Region) -> tuple[slice, ...]:
        """The slices that cut this region out of an array that holds `outer`."""
        (d0, y0, x0), (d1, y1, x1), (d, y, x) = self.start, self.stop, outer.start
        return slice(d0 - d, d1 - d), slice(y0 - y, y1 - y), slice(x0 - x, x1 - x)

    def grown(self, halo: Triple) -> Region:
        return Region(triple(map(sub, self.start, halo)), triple(map(add, self.stop, halo)))

    def finer(self, factor: int) -> Region:
        """The same place on a level with `factor` times the pixels along y and x."""
        (d0, y0, x0), (d1, y1, x1) = self.start, self.stop
        return Region((d0, y0 * factor, x0 * factor), (d1, y1 * factor, x1 * factor))

    def coarser(self, factor: int) -> Region:
        """The pixels that cover this region on a level with `factor` times fewer along y and x."""
        (d0, y0, x0), (d1, y1, x1) = self.start, self.stop
        return Region((d0, y0 // factor, x0 // factor), (d1, -(-y1 // factor), -(-x1 // factor)))

    def pieces(self, shape: Triple) -> Iterator[Region]:
        """This region cut along the multiples of `shape`, in raster order."""
        spans = (
            [(max(at, a), min(at + n, b)) for at in range(a - a % n, b, n)]
            for a, b, n in zip(self.start, self.stop, shape, strict=True)
        )
        for (d0, d1), (y0, y1), (x0, x1) in itertools.product(*spans):
            yield Region((d0, y0, x0), (d1, y1, x1))

    def __and__(self, other: Region) -> Region:
        """The overlap; its `size` is 0 if there is none."""
        start = triple(map(max, self.start, other.start))
        return Region(start, triple(map(max, start, map(min, self.stop, other.stop))))

    def __str__(self) -> str:
        (d0, y0, x0), (d1, y1, x1) = self.start, self.stop
        place = f"x {x0}-{x1}, y {y0}-{y1}"
        return place if (d0, d1) == (0, 1) else f"{place}, planes {d0}-{d1}"
