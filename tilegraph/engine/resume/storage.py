"""Where tasks leave their results: tiles in arrays, and any other data on shelves."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tilegraph.engine.grid import Grid
from tilegraph.engine.resume.lease import Lease
from tilegraph.engine.resume.packing import pack, pack_quickly, unpack
from tilegraph.errors import DamagedFileError
from tilegraph.io.formats.zarr.shards import is_blank
from tilegraph.io.formats.zarr.tile_array import Layout, TileArray
from tilegraph.io.image.raster import ArrayRaster, Raster
from tilegraph.io.storage.paths import write_whole
from tilegraph.io.storage.receipts import Receipt
from tilegraph.region import Region

# Files of a shelf. Shared file systems slow down on very many, and one task deletes them all.
_IN_A_FOLDER = 256


@dataclass(frozen=True)
class Out:
    """What a pass writes. Without a `path` it is an intermediate, gone when the run ends."""

    dtype: np.typing.DTypeLike
    channels: int = 1
    path: Path | None = None
    sizes: Mapping[str, int] | None = None  # the axes of an output
    layout: Layout = "scratch"
    pyramid: "Coarser | None" = None  # is written by the same pass


@dataclass(frozen=True)
class Coarser:
    """The levels above an output, each half as wide and high as the last."""

    outs: tuple[Out, ...]
    labels: bool  # a pixel is the first of the four under it, and not their mean
    half: Raster | None = field(default=None, compare=False)
    """A quicker way to the first of them than halving."""


class _MemoryArray(ArrayRaster):
    def write(
        self, region: Region, block: np.ndarray, store: object = None
    ) -> list[tuple[Path, int]]:
        self.pixels[:, *region.slices] = block
        return []

    def discard(self, region: Region) -> None:
        pass


class Stored(Raster):
    """The result of a pass. It knows which tiles are blank, so later passes can skip them."""

    def __init__(self, grid: Grid, out: Out, scratch: Path | None, lease: Lease | None) -> None:
        self.grid, self.shape, self._lease = grid, grid.shape, lease
        self.channels, self.dtype = out.channels, np.dtype(out.dtype).newbyteorder("=")
        self.out = out
        self.filled: np.ndarray | None = None  # by tile; known once the pass has ended
        self.coarser: list[Stored] = []  # the levels of `out.pyramid`
        self.path = out.path or scratch
        self.array: TileArray | _MemoryArray
        if self.path is None:
            self.array = _MemoryArray(np.zeros((self.channels, *self.shape), self.dtype))
            return
        depth, height, width = self.shape
        sizes = {"t": depth // grid.stack, "c": out.channels, "z": grid.stack}
        sizes = dict(out.sizes or {**sizes, "y": height, "x": width})
        self.array = TileArray(self.path, sizes, self.dtype, grid.tile, out.layout)

    def touches(self, region: Region) -> bool:
        # The driver asks for every tile of a pass, and `any` takes ten times as long on a few flags.
        return self.filled is None or b"\1" in self.filled[self.grid.span(region)].tobytes()

    def read(self, region: Region) -> np.ndarray:
        if not region.size or not self.touches(region):
            return np.zeros((self.channels, *region.shape), self.dtype)
        return self.array.read(region)

    def put(self, region: Region, block: np.ndarray | None) -> bool:
        """Store a tile unless it is blank, and say whether it was stored."""
        if block is None:
            return False
        block = block.astype(self.dtype, casting="same_kind", copy=False)
        if is_blank(block):
            return False
        self.array.write(region, block, self._lease.write if self._lease else write_whole)
        return True

    def note(self, index: int, files: Iterable[str]) -> None:
        """Note that a tile has been stored, in some of these files."""
        assert self.filled is not None
        self.filled.flat[index] = True
        if isinstance(self.array, TileArray):
            self.array.expect(files)

    def expect(self, receipts: Iterable[Receipt]) -> None:
        """Note which files a task wrote: if one is missing later, it is lost, and not blank."""
        if isinstance(self.array, TileArray):
            self.array.expect(receipt.file for receipt in receipts)


class Shelf:
    """Plain data by key, for what is too large to return: one task puts it, any other gets it.

    A `lasting` shelf is part of an output, so its files have the form that every release reads.
    """

    def __init__(self, folder: Path | None, lease: Lease | None, *, lasting: bool = False) -> None:
        self._folder, self._lease = folder, lease
        self._pack = pack if lasting else pack_quickly
        self._in_memory: dict[str, Any] = {}

    def put(self, key: int | str, value: Any) -> None:
        if self._folder is None:
            self._in_memory[str(key)] = self._pack(value)
            return
        self.write(self._file(self._folder, key), self._pack(value))

    def write(self, file: Path, data: bytes) -> None:
        """Write any file from a task, so that a resumed run checks it and can write it again."""
        store = self._lease.write if self._lease else write_whole
        store(file, data)

    def get(self, key: int | str) -> Any:
        if self._folder is None:
            return unpack(self._in_memory[str(key)])
        file = self._file(self._folder, key)
        try:
            return unpack(file.read_bytes())
        except (FileNotFoundError, ValueError) as error:
            raise DamagedFileError(
                f"{file} was lost or damaged. Run the same command again to recompute it.", file
            ) from error

    @staticmethod
    def _file(folder: Path, key: int | str) -> Path:
        return (
            folder / key if isinstance(key, str) else folder / str(key // _IN_A_FOLDER) / str(key)
        )
