"""The tiles or strips of one TIFF level: where they lie, and how to decode one."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tilegraph.errors import InputError
from tilegraph.io import pixels
from tilegraph.io.limits import check_piece

_APERIO_YCBCR, _JPEG2000 = 33003, (33003, 33004, 33005, 34712)
_JPEG = (6, 7, 33007, 34892)
_RAW_BYTES = 2**18  # uncompressed rows are read in runs of about this much


class Tiles:
    """Built once per process from the open file, and then needs only bytes.

    A plane is one page, or one sample of a planar page. Strips are tiles as wide as the image.
    """

    def __init__(self, name: str, level: Any) -> None:
        page = level.keyframe
        separate, depth, self.height, self.width, self.samples = page.shaped
        self.stored = page.dtype
        self.tile = (page.tilelength, page.tilewidth) if page.is_tiled else None
        self.compressed = page.compression != 1
        planes = level.size // (self.height * self.width * self.samples)
        self.owners = [None if p is None else p.parent.filehandle.name for p in level]
        self.planes_per_page = planes // len(self.owners)
        plain = page.bitspersample == 8 * page.dtype.itemsize and page.is_final
        if plain and not self.tile and all(p is not None and p.is_contiguous for p in level):
            self._cut_raw(level, planes)
        else:
            self.rows, self.columns = self.tile or (page.rowsperstrip, self.width)
            self._list(name, level, planes, separate * depth)
            self.decode = _decoder(page)
        size = self.rows * self.columns * self.samples * self.stored.itemsize
        check_piece(name, size, "a tile" if self.tile else "a strip")

    @property
    def grid(self) -> tuple[int, int]:
        return -(-self.height // self.rows), -(-self.width // self.columns)

    def _list(self, name: str, level: Any, planes: int, per_page: int) -> None:
        count = per_page * math.prod(self.grid)
        present = [page for page in level if page is not None]
        if any(min(len(p.dataoffsets), len(p.databytecounts)) < count for p in present):
            raise InputError(f"{name}: damaged: it lists too few tiles or strips for its size")
        tables = np.zeros((2, len(level), count), np.int64)
        for index, page in enumerate(level):
            if page is not None:
                tables[:, index] = page.dataoffsets[:count], page.databytecounts[:count]
        tables[1, tables[0] == 0] = 0
        self.offsets, self.lengths = tables.reshape(2, planes, *self.grid)

    def _cut_raw(self, level: Any, planes: int) -> None:
        """Uncompressed rows can be cut anywhere, so one huge strip costs no more than many."""
        row = self.width * self.samples * self.stored.itemsize
        self.rows, self.columns = min(max(_RAW_BYTES // row, 1), self.height), self.width
        pages = np.array([page.dataoffsets[0] for page in level], np.int64)
        starts = pages[:, None] + np.arange(self.planes_per_page) * (self.height * row)
        tops = np.arange(0, self.height, self.rows)
        self.offsets = (starts.reshape(planes, 1) + tops * row)[..., None]
        lengths = np.minimum(self.rows, self.height - tops) * row
        self.lengths = np.broadcast_to(lengths[:, None], self.offsets.shape)
        dtype = self.stored.newbyteorder(level.parent.byteorder)
        shape = (-1, self.width, self.samples)
        self.decode = lambda data, _: np.frombuffer(data, dtype).reshape(shape)


def _decoder(page: Any) -> Callable[[bytes, int], np.ndarray]:
    """From a tile's bytes and its index in its plane to (y, x, sample); YCbCr comes out as RGB."""
    decode = partial(page.decode, jpegtables=page.jpegtables, jpegheader=page.jpegheader)
    luma = page.photometric == 6 or page.compression == _APERIO_YCBCR
    luma = luma and page.shaped[-1] == 3 and page.compression not in _JPEG
    white, jpeg2000 = 2**page.bitspersample - 1 if luma else 0, page.compression in _JPEG2000

    def tile(data: bytes, index: int) -> np.ndarray:
        samples = decode(data, index)[0][0]
        if luma and not (jpeg2000 and _codec_converts(data)):
            return pixels.from_ycbcr(samples, white)
        return samples

    return tile


def _codec_converts(data: bytes) -> bool:
    """The JPEG 2000 codec takes a stream for YCbCr only if its chroma is subsampled."""
    size = data.find(b"\xff\x4f\xff\x51")
    return size > 0 or data[46] != 1
