"""What the tissue stage of `segment` hands on to the later ones."""

from dataclasses import dataclass

import numpy as np

from tilegraph.engine import Pyramid
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Enlarged, Halved
from tilegraph.region import Region, Triple
from tilegraph.solvers.objects.components import runs_of

_BLOCK = 1, 256, 256  # about one tile of a slide's file


@dataclass(frozen=True)
class Tissue:
    """It holds a pyramid, so it stays on the driver: give tasks its rasters and numbers."""

    slide: Pyramid  # as 8-bit RGB, whatever the file holds
    mask: Raster  # uint8, 1 on tissue, on pyramid level `level`
    level: int
    glass: tuple[float, float, float]  # the colour of no stain, 0 to 255
    mpp: float  # micrometres per full-resolution pixel, known or assumed
    mpp_known: bool

    def mask_at(self, level: int) -> Raster:
        """The mask on another level."""
        if level < self.level:
            return Enlarged(self.mask, 2 ** (self.level - level), self.slide.shape(level))
        return self.mask if level == self.level else Halved(self.mask_at(level - 1), labels=True)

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
    (_, _, left), (_, _, right), side = region.start, region.stop, _BLOCK[2]
    edges = np.unique([left, *range(left - left % side + side, right, side), right])
    for row in region.pieces((1, _BLOCK[1], image.shape[2])):
        needed = np.maximum.reduceat(wanted[row.within(region)[1]].max(0), edges[:-1] - left) > 0
        for first, stop in edges[runs_of(needed[None])[:, 1:]].tolist():
            span = Region((*row.start[:2], first), (*row.stop[:2], stop))
            out[:, *span.within(region)] = image.read(span)
    return out
