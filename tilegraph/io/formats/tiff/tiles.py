"""The tiles or strips of one TIFF level: where they lie, and how to decode each."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from tilegraph.errors import InputError
from tilegraph.io.formats.tiff.codecs import Decoder, decoder
from tilegraph.io.image.limits import check_piece
from tilegraph.io.image.streams import Inflater
from tilegraph.io.storage.files import Fetch

_DEFLATE, _DIFFERENCES = (8, 32946), 2
_RUN = 2**18  # bytes of one long strip that are read at a time


def _is_one_run(page: Any) -> bool:
    """Whether its samples lie as they do in memory. tifffile takes that for granted in an LSM."""
    offsets = page.dataoffsets
    if not page.is_final or not offsets[0]:
        return False
    step = page.keyframe.nbytes // len(offsets)
    return not page.parent.is_lsm or all(b - a == step for a, b in pairwise(offsets))


class Tiles:
    """Built once per process from the open file; after that it needs only bytes.

    A plane is one page, or one sample of a planar page. Strips are tiles as wide as the image.
    `offsets` and `lengths` are indexed by (plane, row, column); a missing tile has no length.
    """

    def __init__(self, name: str, level: Any) -> None:
        key = level.keyframe
        *_, self.height, self.width, self.samples = key.shaped
        self.stored = key.dtype.newbyteorder(key.parent.byteorder)
        self.kind = "tile" if key.is_tiled else "strip"
        self.compressed = key.compression != 1
        self.planes = level.size // (self.height * self.width * self.samples)
        bytewise = key.bitspersample == 8 * self.stored.itemsize and key.fillorder == 1
        simple = bytewise and not key.is_tiled and not key.is_subsampled
        self.predictor = key.predictor
        self.inflatable = simple and key.compression in _DEFLATE and key.predictor <= _DIFFERENCES
        pages = list(level)
        self.planes_per_page = self.planes // len(pages)
        if simple and all(page and _is_one_run(page) for page in pages):
            self._cut_raw(pages)
        else:
            self.rows = key.tilelength or key.rowsperstrip
            self.columns = key.tilewidth or self.width
            if not self.inflatable:
                check_piece(name, self.tile_bytes, f"a {self.kind}")
            self._list(name, pages)

    @property
    def grid(self) -> tuple[int, int]:
        return -(-self.height // self.rows), -(-self.width // self.columns)

    @property
    def tile_bytes(self) -> int:
        return self.rows * self.columns * self.samples * self.stored.itemsize

    def decode(self, fetch: Fetch, plane: int, row: int, column: int) -> np.ndarray:
        """A tile that is not missing, as (y, x, sample). It may reach past the image."""
        length = int(self.lengths[plane, row, column])
        data = fetch(int(self.offsets[plane, row, column]), length)
        if len(data) < length:
            raise ValueError("it lies past the end of the file")
        tile = self._decoders[plane // self.planes_per_page](data, row * self.grid[1] + column)
        height = min(self.rows, self.height - row * self.rows)
        width = min(self.columns, self.width - column * self.columns)
        if tile.shape[0] < height or tile.shape[1] < width:
            raise ValueError(f"it holds only {tile.shape[1]} x {tile.shape[0]} pixels")
        return tile

    def inflate(self, fetch: Fetch, plane: int, row: int, rows: int) -> Iterator[np.ndarray]:
        """An `inflatable` strip, `rows` at a time, however long it is."""
        start, length = int(self.offsets[plane, row, 0]), int(self.lengths[plane, row, 0])
        runs = (fetch(start + at, min(_RUN, length - at)) for at in range(0, length, _RUN))
        height = min(self.rows, self.height - row * self.rows)
        inflater = Inflater(runs)
        for top in range(0, height, rows):
            part = self._raw(inflater.read(min(rows, height - top) * self.tile_bytes // self.rows))
            if self.predictor == _DIFFERENCES:
                whole = part.view(f"{self.stored.byteorder}u{self.stored.itemsize}")
                part = whole.cumsum(1, f"u{self.stored.itemsize}").view(self.stored.char)
            yield part
        inflater.finish()

    def _list(self, name: str, pages: list[Any]) -> None:
        count = self.planes_per_page * math.prod(self.grid)
        if any(min(len(p.dataoffsets), len(p.databytecounts)) < count for p in pages if p):
            raise InputError(f"{name}: damaged: it lists too few {self.kind}s for its size")
        check_piece(name, 16 * len(pages) * count, f"its list of {self.kind}s")
        tables = np.zeros((2, len(pages), count), np.int64)
        for index, page in enumerate(pages):
            if page:
                tables[:, index] = page.dataoffsets[:count], page.databytecounts[:count]
        tables[1, tables[0] == 0] = 0
        self.offsets, self.lengths = tables.reshape(2, self.planes, *self.grid)
        self._decoders: list[Decoder] = [page and decoder(page) for page in pages]

    def _cut_raw(self, pages: list[Any]) -> None:
        """Uncompressed rows can be cut anywhere, so one huge strip costs no more than many."""
        row = self.width * self.samples * self.stored.itemsize
        self.rows, self.columns = min(max(_RUN // row, 1), self.height), self.width
        starts = np.array([page.dataoffsets[0] for page in pages], np.int64)
        starts = starts[:, None] + np.arange(self.planes_per_page) * (self.height * row)
        tops = np.arange(0, self.height, self.rows)
        self.offsets = (starts.reshape(-1, 1) + tops * row)[..., None]
        lengths = np.minimum(self.rows, self.height - tops) * row
        self.lengths = np.broadcast_to(lengths[:, None], self.offsets.shape)
        self._decoders = [lambda data, _: self._raw(data)] * len(pages)

    def _raw(self, data: bytes) -> np.ndarray:
        return np.frombuffer(data, self.stored).reshape(-1, self.width, self.samples)
