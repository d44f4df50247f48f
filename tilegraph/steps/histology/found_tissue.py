"""What the tissue stage of `segment` hands on to the later ones."""

from dataclasses import dataclass

import numpy as np

from tilegraph.engine import Pyramid
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Constant, Enlarged, Halved
from tilegraph.region import Region, Triple
from tilegraph.solvers.objects.components import runs_of

_BLOCK = 256  # pixels; about the side of one tile of a slide's file


@dataclass(frozen=True)
class Tissue:
    """It holds a pyramid, so it stays on the driver: give tasks its rasters and numbers."""

    slide: Pyramid  # as 8-bit RGB, whatever the file holds
    mask: Raster  # uint8, 1 on tissue, on pyramid level `level`
    level: int
    glass: tuple[float, float, float]  # the colour of no stain, 0 to 255
    mpp: float  # micrometres per full-resolution pixel, known or assumed
    mpp_known: bool
    ink: Raster | None = None  # uint8, 1 on pen and other marks; None if the mask was given
    ink_level: int = 0

    def mask_at(self, level: int) -> Raster:
        """The mask on another level."""
        return self._rescaled(self.mask, self.level, level)

    def ink_at(self, level: int) -> Raster:
        """The marks on another level."""
        if self.ink is None:
            return Constant(self.slide.shape(level), 0, np.uint8)
        return self._rescaled(self.ink, self.ink_level, level)

    def _rescaled(self, mask: Raster, own: int, level: int) -> Raster:
        if level < own:
            return Enlarged(mask, 2 ** (own - level), self.slide.shape(level))
        for _ in range(own, level):
            mask = Halved(mask, labels=True)
        return mask

    def mm2(self, pixels: int) -> float | None:
        return pixels * self.mpp**2 / 1e6 if self.mpp_known else None


def full_pixels(region: Region, level: int, shape: Triple) -> np.ndarray:
    """How many full-resolution pixels each pixel of a level stands for: fewer at the far edges."""
    side = 2**level
    rows, columns = (
        np.minimum(shape[axis] - side * np.arange(region.start[axis], region.stop[axis]), side)
        for axis in (1, 2)
    )
    return np.outer(rows, columns)


def read_where(image: Raster, region: Region, wanted: np.ndarray) -> np.ndarray:
    """The region, decoded only in the blocks where the (y, x) plane `wanted` is set; else white."""
    out = np.full((image.channels, *region.shape), 255, image.dtype)
    left, right = region.start[2], region.stop[2]
    next_edge = left - left % _BLOCK + _BLOCK
    edges = np.unique([left, *range(next_edge, right, _BLOCK), right])
    for row in region.pieces((1, _BLOCK, image.shape[2])):
        columns_wanted = wanted[row.within(region)[1]].max(0)
        blocks_wanted = np.maximum.reduceat(columns_wanted, edges[:-1] - left) > 0
        # Neighbouring blocks are read together.
        for first, stop in edges[runs_of(blocks_wanted[None])[:, 1:]].tolist():
            span = Region((*row.start[:2], first), (*row.stop[:2], stop))
            out[:, *span.within(region)] = image.read(span)
    return out
