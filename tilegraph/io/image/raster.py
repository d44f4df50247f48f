"""Pixels that can be read by region. Every block of pixels has the axes (channel, depth, y, x)."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from tilegraph.region import Region, Triple, triple


class Raster(ABC):
    """One level of one image.

    Tasks carry rasters to workers, so a raster pickles to a few hundred bytes, opens its file on
    first use in each process, and may be read from several threads at once.
    """

    shape: Triple
    channels: int
    dtype: np.dtype
    chunk: Triple = (1, 1, 1)  # what is decoded whole, where that may be larger than a tile
    interleaved = False  # whether the file has a pixel's channels side by side

    @abstractmethod
    def read(self, region: Region) -> np.ndarray:
        """The pixels of `region`, which lies inside the raster, as a new C-ordered array."""

    def read_parts(self, region: Region, parts: Sequence[Region], out: np.ndarray) -> None:
        """Write some parts of a region into `out`, which holds all of it, and leave the rest."""
        for part in parts:
            out[:, *part.within(region)] = self.read(part)

    def room_for(self, region: Region) -> np.ndarray:
        """An unset block over a region, in the order in memory that `read_parts` fills quickest."""
        if self.interleaved:
            return np.moveaxis(np.empty((*region.shape, self.channels), self.dtype), -1, 0)
        return np.empty((self.channels, *region.shape), self.dtype)

    def read_channels(self, region: Region, channels: Sequence[int]) -> np.ndarray:
        """As `read`, for some channels. A format that stores them apart reads only those."""
        return self.read(region).take(channels, axis=0)

    def touches(self, region: Region) -> bool:
        """False if `region` is known, without reading it, to hold only zeros."""
        return True

    def read_all(self) -> np.ndarray:
        return self.read(Region.of(self.shape))


class ArrayRaster(Raster):
    """A raster held in memory. Its pixels travel with it, so keep it small or keep it local."""

    def __init__(self, pixels: np.ndarray) -> None:
        self.pixels = pixels
        self.channels, self.shape = len(pixels), triple(pixels.shape[1:])
        self.dtype = pixels.dtype

    def read(self, region: Region) -> np.ndarray:
        return self.pixels[:, *region.slices].copy()
