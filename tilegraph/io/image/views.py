"""Rasters computed from other rasters as they are read. Reading in parts equals reading whole."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from tilegraph.io.image.place import TZYX
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region, Triple, triple

Positions = TypeVar("Positions", int, np.ndarray)
_PIECE = 512  # a halved raster is read in squares at most this wide, whatever was asked for


def halved_shape(shape: Triple, times: int = 1) -> Triple:
    return Region.of(shape).coarser(2**times).shape


class _View(Raster):
    def __init__(self, base: Raster, shape: Triple | None = None) -> None:
        self.base, self.shape = base, shape or base.shape
        self.channels, self.dtype = base.channels, base.dtype


class Halved(_View):
    """The mean of each 2 x 2 square, or its first pixel for `labels`, or its `largest`.

    Odd sizes round up.
    """

    def __init__(self, base: Raster, *, labels: bool = False, largest: bool = False) -> None:
        super().__init__(base, halved_shape(base.shape))
        self._halve = _first if labels else _largest if largest else _mean

    def _under(self, region: Region) -> Region:
        return region.finer(2) & Region.of(self.base.shape)

    def touches(self, region: Region) -> bool:
        return self.base.touches(self._under(region))

    def read(self, region: Region) -> np.ndarray:
        out = np.zeros((self.channels, *region.shape), self.dtype)
        side = _PIECE // 2 if self.channels * self.dtype.itemsize > 4 else _PIECE
        depth = max(1, side**2 // max(1, region.shape[1] * region.shape[2]))
        for piece in region.pieces((depth, side, side)):
            if self.touches(piece):
                fine = self.base.read(self._under(piece))
                out[:, *piece.within(region)] = self._halve(fine)
        return out


def _even(block: np.ndarray) -> np.ndarray:
    odd = [(0, n % 2 * (axis > 1)) for axis, n in enumerate(block.shape)]
    return np.pad(block, odd, mode="edge") if np.any(odd) else block


def _first(block: np.ndarray) -> np.ndarray:
    rows = block[..., ::2, :]
    pairs = _pairs(rows)
    return rows[..., ::2] if pairs is None else pairs.astype(rows.dtype)


def _pairs(block: np.ndarray) -> np.ndarray | None:
    """Each two unsigned pixels of a row as one integer, with the first in its low half.

    numpy works on those in vectors, and on every second pixel one by one. None if they cannot be had.
    """
    fits = block.dtype.kind == "u" and block.itemsize <= 4 and block.dtype.str[0] != ">"
    if not fits or block.shape[-1] % 2 or block.strides[-1] != block.itemsize:
        return None
    return block.view(f"<u{2 * block.itemsize}")


def _largest(block: np.ndarray) -> np.ndarray:
    block = _even(block)
    rows = np.maximum(block[..., ::2, :], block[..., 1::2, :])
    return np.maximum(rows[..., ::2], rows[..., 1::2])


def _mean(block: np.ndarray) -> np.ndarray:
    block = _even(block)
    kind, size = block.dtype.kind, block.dtype.itemsize
    if (pairs := _pairs(block)) is not None:
        across = pairs >> 8 * size
        across += pairs & np.iinfo(block.dtype).max
        sums = across[..., ::2, :] + across[..., 1::2, :]
        sums += 2
        return np.right_shift(sums, 2, out=sums)
    if kind in "iu" and size <= 4:
        return (_sum(block, np.dtype(f"{kind}{2 * size}")) + 2) >> 2
    wide = np.dtype(np.float64)
    missing = np.isnan(block)
    if not missing.any():
        return _sum(block, wide) / 4
    with np.errstate(invalid="ignore"):  # only a square of nothing but NaN stays NaN
        return _sum(np.where(missing, 0, block), wide) / _sum(~missing, wide)


def _sum(block: np.ndarray, dtype: np.dtype) -> np.ndarray:
    rows = np.add(block[..., ::2, :], block[..., 1::2, :], dtype=dtype)
    return rows[..., ::2] + rows[..., 1::2]


class _Nearest(_View):
    """Each pixel is a copy of one pixel of the base."""

    def _indices(self, axis: int, positions: Positions) -> Positions:
        raise NotImplementedError

    def _under(self, region: Region) -> Region:
        (front, top, left), (back, bottom, right) = region.start, region.stop
        start = front, self._indices(1, top), self._indices(2, left)
        stop = back, self._indices(1, bottom - 1) + 1, self._indices(2, right - 1) + 1
        return Region(triple(start), triple(stop))

    def touches(self, region: Region) -> bool:
        return self.base.touches(self._under(region))

    def read(self, region: Region) -> np.ndarray:
        under = self._under(region)
        return self._copies(self.base.read(under), under, region)

    def _copies(self, block: np.ndarray, under: Region, region: Region) -> np.ndarray:
        for axis in (2, 1):  # columns first, while there are few rows
            positions = np.arange(region.start[axis], region.stop[axis])
            block = block.take(self._indices(axis, positions) - under.start[axis], axis + 1)
        return block


class Enlarged(_Nearest):
    """A coarse level carried down: each pixel repeated `factor` times, cut to `shape`."""

    def __init__(self, base: Raster, factor: int, shape: Triple) -> None:
        super().__init__(base, shape)
        self.factor = factor

    def _indices(self, axis: int, positions: Positions) -> Positions:
        return positions // self.factor

    def read(self, region: Region) -> np.ndarray:
        under = self._under(region)
        block = self.base.read(under)
        if block.itemsize * self.factor not in (2, 4, 8):
            return self._copies(block, under, region)
        # The copies along a row fill one wider integer, which is several times quicker to make.
        bits = block.view(f"u{block.itemsize}")
        ones = np.ones(self.factor, bits.dtype).view(f"u{block.itemsize * self.factor}")
        _, rows, columns = region.within(under.finer(self.factor))
        wide = np.multiply(bits, ones, order="C").view(block.dtype)[..., columns]
        return wide.take(np.arange(rows.start, rows.stop) // self.factor, 2)


class Fitted(_Nearest):
    """The base stretched to `shape` along y and x, corner to corner, by nearest pixel centre."""

    def _indices(self, axis: int, positions: Positions) -> Positions:
        return (2 * positions + 1) * self.base.shape[axis] // (2 * self.shape[axis])


class Mapped(_View):
    """`function` of each block; it must treat every pixel on its own."""

    def __init__(
        self,
        base: Raster,
        function: Callable[[np.ndarray], np.ndarray],
        *,
        channels: int | None = None,
        dtype: np.typing.DTypeLike | None = None,
    ) -> None:
        super().__init__(base)
        self.function = function
        self.channels, self.dtype = channels or base.channels, np.dtype(dtype or base.dtype)

    def read(self, region: Region) -> np.ndarray:
        return np.ascontiguousarray(self.function(self.base.read(region)), self.dtype)


class Stacked(_View):
    """The channels of several rasters of one shape, in the dtype of the first."""

    def __init__(self, parts: Sequence[Raster]) -> None:
        super().__init__(parts[0])
        self.parts, self.channels = tuple(parts), sum(part.channels for part in parts)

    def read(self, region: Region) -> np.ndarray:
        blocks = [part.read(region) for part in self.parts]
        return np.concatenate(blocks, dtype=self.dtype, casting="unsafe")


class OnePlane(_View):
    """A raster of one plane among `depth`: on `plane` alone, or with None on them all."""

    def __init__(self, base: Raster, depth: int, plane: int | None = None) -> None:
        super().__init__(base, (depth, *base.shape[1:]))
        self.planes = range(depth) if plane is None else range(plane, plane + 1)

    def _under(self, region: Region) -> Region:
        return Region((0, *region.start[1:]), (1, *region.stop[1:]))

    def _chosen(self, region: Region) -> list[bool]:
        return [d in self.planes for d in range(region.start[0], region.stop[0])]

    def touches(self, region: Region) -> bool:
        return any(self._chosen(region)) and self.base.touches(self._under(region))

    def read(self, region: Region) -> np.ndarray:
        out = np.zeros((self.channels, *region.shape), self.dtype)
        if self.touches(region):
            out[:, self._chosen(region)] = self.base.read(self._under(region))
        return out


class Cropped(_View):
    """Some `channels` of a box, from a base that has `slices` planes for each time point."""

    def __init__(
        self, base: Raster, slices: int, start: TZYX, size: TZYX, channels: Sequence[int]
    ) -> None:
        super().__init__(base, (size.t * size.z, size.y, size.x))
        self.slices, self.start, self.size = slices, start, size
        self.picked, self.channels = list(channels), len(channels)

    def _under(self, region: Region) -> list[Region]:
        """Runs of planes: one for each time point, if slices are left out between them."""
        start, size = self.start, self.size
        run = size.z if size.z < self.slices else self.shape[0]
        runs = []
        for piece in region.pieces((run, size.y, size.x)):
            t, z = divmod(piece.start[0], size.z)
            plane = (start.t + t) * self.slices + start.z + z
            top, left = start.y + piece.start[1], start.x + piece.start[2]
            depth, height, width = piece.shape
            runs.append(Region((plane, top, left), (plane + depth, top + height, left + width)))
        return runs

    def touches(self, region: Region) -> bool:
        return any(self.base.touches(run) for run in self._under(region))

    def read(self, region: Region) -> np.ndarray:
        if not region.size:
            return np.empty((self.channels, *region.shape), self.dtype)
        if self.picked == list(range(self.base.channels)):
            blocks = [self.base.read(run) for run in self._under(region)]
        else:
            blocks = [self.base.read_channels(run, self.picked) for run in self._under(region)]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)


class Laid(_View):
    """The base stretched over a box of a larger or smaller field, which is zero elsewhere.

    `corner` and `size` give the box along y and x, in pixels of `shape`, and may reach past it.
    Each pixel copies the one under its centre.
    """

    def __init__(
        self, base: Raster, shape: Triple, corner: Sequence[float], size: Sequence[float]
    ) -> None:
        super().__init__(base, shape)
        self.corner, self.size = tuple(corner), tuple(size)

    def _indices(self, region: Region, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The positions within `region` that the base covers, and its own index for each."""
        centres = np.arange(region.start[axis], region.stop[axis]) + 0.5
        length = self.base.shape[axis]
        indices = np.floor((centres - self.corner[axis - 1]) * length / self.size[axis - 1])
        covered = np.flatnonzero((indices >= 0) & (indices < length))
        return covered, indices[covered].astype(np.int64)

    def _under(self, region: Region) -> Region | None:
        ys, xs = (self._indices(region, axis)[1].tolist() for axis in (1, 2))
        if not ys or not xs:
            return None
        return Region((region.start[0], ys[0], xs[0]), (region.stop[0], ys[-1] + 1, xs[-1] + 1))

    def touches(self, region: Region) -> bool:
        under = self._under(region)
        return under is not None and self.base.touches(under)

    def read(self, region: Region) -> np.ndarray:
        out = np.zeros((self.channels, *region.shape), self.dtype)
        if under := self._under(region):
            (rows, ys), (columns, xs) = self._indices(region, 1), self._indices(region, 2)
            block = self.base.read(under).take(xs - xs[0], 3).take(ys - ys[0], 2)
            out[:, :, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] = block
        return out


class Constant(Raster):
    def __init__(
        self, shape: Triple, value: float, dtype: np.typing.DTypeLike, channels: int = 1
    ) -> None:
        self.shape, self.value, self.dtype, self.channels = shape, value, np.dtype(dtype), channels

    def touches(self, region: Region) -> bool:
        return self.value != 0

    def read(self, region: Region) -> np.ndarray:
        return np.full((self.channels, *region.shape), self.value, self.dtype)
