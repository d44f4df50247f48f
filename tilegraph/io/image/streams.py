"""Sources that cannot be read by region, and so are read once, from top to bottom."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from tilegraph.io.image import Meta, Source
from tilegraph.io.image.pixels import as_working
from tilegraph.region import Region

Bands = Iterator[tuple[Region, np.ndarray]]

BAND_BYTES = 2**24


@dataclass
class Streamed(Source):
    bands: Callable[[], Bands] = field(kw_only=True, repr=False)

    def stream(self) -> Bands:
        return self.bands()


def band_rows(meta: Meta, unit: int = 1) -> int:
    """The height of a band: a multiple of `unit`, the rows that are decoded together."""
    row = meta.width * meta.channels * meta.dtype.itemsize
    return max(BAND_BYTES // (row * unit), 1) * unit


def in_bands(read: Callable[[Region], np.ndarray], meta: Meta, unit: int = 1) -> Bands:
    for band in Region.of(meta.shape).pieces((1, band_rows(meta, unit), meta.width)):
        yield band, read(band)


class Inflater:
    """A zlib stream that arrives in `parts`, read in bounded memory."""

    def __init__(self, parts: Iterator[bytes]) -> None:
        self._parts, self._zlib = parts, zlib.decompressobj()

    def read(self, size: int) -> bytes:
        found = self._take(size)
        if len(found) < size:
            raise ValueError("its pixels end early")
        return found

    def finish(self) -> None:
        """Reach the checksum that follows the last pixel."""
        self._take(2**16)

    def _take(self, size: int) -> bytes:
        pieces = []
        while size and not self._zlib.eof:
            data = self._zlib.unconsumed_tail or next(self._parts, b"")
            pieces.append(self._zlib.decompress(data, size))
            size -= len(pieces[-1])
            if not data and not pieces[-1]:
                break
        return b"".join(pieces)


def whole_bands(block: np.ndarray, meta: Meta) -> Bands:
    """The bands of an image that had to be decoded in one piece."""
    return in_bands(lambda band: as_working(block[:, *band.slices], meta.dtype), meta)
