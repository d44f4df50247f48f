"""One file of a zarr array: a version 3 shard of chunks with its index, or a version 2 chunk.

This is our own code because zarr-python takes 2 to 4 times as long, while zarrs and tensorstore,
which are as fast, do not write through fsspec and add 0.3 s and 1 s of imports to a 1.4 s `convert`
(scripts/bench_libraries.py). The tests read the files back with zarr-python.
"""

import itertools
import math
import os
import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import google_crc32c
import imagecodecs
import numpy as np

from tilegraph.io.storage.paths import is_local

Box = tuple[slice, ...]
_ABSENT = 2**64 - 1  # in the index: a chunk of zeros
_CHECKSUM = 4  # bytes
_LENGTHS = struct.Struct("<4xI4xI")  # in Blosc's header: of the pixels, and of the whole chunk
_READ_AT_ONCE = 1 << 20  # bytes of chunks that lie end to end
_BLOSC_BLOCK = 1 << 18  # bytes; with Blosc's own 32 kB, zstd takes twice as long on labels
_PROBE_ROWS = 16  # between the rows that are looked at first


def cells(box: Box, unit: Sequence[int]) -> Iterator[tuple[tuple[int, ...], Box, Box]]:
    """Each cell of a grid that `box` meets: its position, and the overlap in the cell and box."""
    axes = []
    for span, size in zip(box, unit, strict=True):
        parts = []
        for at in range(span.start - span.start % size, span.stop, size):
            low, high = max(at, span.start), min(at + size, span.stop)
            inner, outer = slice(low - at, high - at), slice(low - span.start, high - span.start)
            parts.append((at // size, inner, outer))
        axes.append(parts)
    for cell in itertools.product(*axes):
        position, inner_box, outer_box = zip(*cell, strict=True)
        yield position, inner_box, outer_box


def is_blank(pixels: np.ndarray) -> bool:
    """Whether every bit is zero, which a minus zero is not."""
    bits = pixels.view(f"u{pixels.itemsize}")
    # A few rows mostly settle it, and `max` is several times as quick as `any`.
    return not (bits[..., ::_PROBE_ROWS, :].max(initial=0) or bits.max(initial=0))


class _Piece(NamedTuple):
    """A chunk's bytes in its file, and the part of it to copy."""

    offset: int
    length: int
    inner: Box
    outer: Box


def _with_bytes(file: IO[bytes], pieces: Iterable[_Piece]) -> Iterator[tuple[_Piece, memoryview]]:
    """Those that are stored. Neighbours are read together, which in a store is one request."""
    groups: list[list[_Piece]] = []
    end = None
    for piece in pieces:
        if piece.offset != _ABSENT:
            if piece.offset != end or end - groups[-1][0].offset > _READ_AT_ONCE:
                groups.append([])
            groups[-1].append(piece)
            end = piece.offset + piece.length
    for group in groups:
        start = file.seek(group[0].offset)
        data = memoryview(file.read(sum(piece.length for piece in group)))
        for piece in group:
            yield piece, data[piece.offset - start :][: piece.length]


@dataclass(frozen=True)
class Packing:
    """How a file holds its pixels: `shape` of them, in Blosc-compressed chunks."""

    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    dtype: np.dtype  # little-endian
    compressor: str
    indexed: bool  # a shard; otherwise the file is its one chunk
    shuffled: bool = False  # in writing, like bytes of the pixels are put together first

    @property
    def _index_shape(self) -> tuple[int, ...]:
        return *(n // c for n, c in zip(self.shape, self.chunk, strict=True)), 2

    def encode(self, pixels: np.ndarray) -> bytes:
        """The file for `pixels`, which may stop short of `shape`; empty if they are all zero."""
        index = np.full(self._index_shape, _ABSENT, "<u8")
        parts, offset = [], 0
        for position, inner, outer in cells(
            tuple(map(slice, [0] * pixels.ndim, pixels.shape)), self.chunk
        ):
            part = pixels[outer]
            if not is_blank(part):
                chunk = (np.empty if part.shape == self.chunk else np.zeros)(self.chunk, self.dtype)
                chunk[inner] = part
                parts.append(self._compress(chunk))
                index[position] = offset, len(parts[-1])
                offset += len(parts[-1])
        if parts and self.indexed:
            table = index.tobytes()
            parts += [table, google_crc32c.value(table).to_bytes(_CHECKSUM, "little")]
        return b"".join(parts)

    def read(self, path: Path, box: Box, out: np.ndarray) -> None:
        """Copy `box` of the file into `out`, which holds zeros. ValueError if it is damaged."""
        options: dict[str, Any] = {"buffering": 0} if is_local(path) else {"cache_type": "none"}
        chunk = np.empty(self.chunk, self.dtype)
        with path.open("rb", **options) as file:
            index = self._read_index(file)
            pieces = (
                _Piece(index.item(*position, 0), index.item(*position, 1), inner, outer)
                for position, inner, outer in cells(box, self.chunk)
            )
            for piece, data in _with_bytes(file, pieces):
                self._decompress(data, chunk)
                out[piece.outer] = chunk[piece.inner]

    def _read_index(self, file: IO[bytes]) -> np.ndarray:
        size = file.seek(0, os.SEEK_END)
        if not self.indexed:
            return np.array([0, size]).reshape(self._index_shape)
        length = 8 * math.prod(self._index_shape) + _CHECKSUM
        file.seek(max(size - length, 0))
        table = file.read(length)
        table, checksum = table[:-_CHECKSUM], int.from_bytes(table[-_CHECKSUM:], "little")
        if size < length or google_crc32c.value(table) != checksum:
            raise ValueError("its index fails its checksum")
        return np.frombuffer(table, "<u8").reshape(self._index_shape)

    def _compress(self, chunk: np.ndarray) -> bytes:
        return imagecodecs.blosc_encode(
            chunk,  # imagecodecs takes the size of an item from it, whatever `typesize` says
            level=1,
            compressor=self.compressor,
            shuffle=int(self.shuffled),
            blocksize=_BLOSC_BLOCK,
            numthreads=1,
        )

    def _decompress(self, data: memoryview, chunk: np.ndarray) -> None:
        # Blosc trusts the lengths in its header, so they are held to what is really there.
        if len(data) < _LENGTHS.size or _LENGTHS.unpack_from(data) != (chunk.nbytes, len(data)):
            raise ValueError("a chunk has the wrong length")
        try:
            imagecodecs.blosc_decode(data, numthreads=1, out=chunk.data.cast("B"))
        except RuntimeError as error:
            raise ValueError(str(error)) from error
