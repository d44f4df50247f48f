"""Sources that cannot be read by region, and so are read once, from top to bottom."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from tilegraph.io.image import Meta, Source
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
