"""What the tissue stage of `segment` hands on to the later ones."""

from dataclasses import dataclass

import numpy as np

from tilegraph.engine import Pyramid
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Constant, Enlarged, Halved
from tilegraph.region import Region
from tilegraph.solvers.objects.runs import blocks_under, runs_of
from tilegraph.steps.histology.pieces import Pieces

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
    pieces: Pieces | None = None  # of `mask`, if finding it has numbered them already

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


def read_where(image: Raster, region: Region, wanted: np.ndarray) -> np.ndarray:
    """The region, decoded only in the blocks where the (y, x) plane `wanted` is set; else white."""
    out = np.full((image.channels, *region.shape), 255, image.dtype)
    _read_blocks(image, region, runs_of(wanted), out)
    return out


def read_under(image: Raster, region: Region, runs: np.ndarray) -> np.ndarray:
    """One plane's region, in any order in memory. Only the pixels under the runs mean anything."""
    out = image.room_for(region)
    _read_blocks(image, region, runs, out)
    return out


def _read_blocks(image: Raster, region: Region, runs: np.ndarray, out: np.ndarray) -> None:
    blocks = region.coarser(_BLOCK)
    _, rows, columns = region.within(blocks.finer(_BLOCK))
    wanted = blocks_under(runs, (rows.start, columns.start), _BLOCK, blocks.shape[1:])
    plane, top, left = blocks.start
    # Neighbouring blocks are read together.
    spans = (
        Region((plane, top + row, left + first), (plane + 1, top + row + 1, left + stop))
        for row, first, stop in runs_of(wanted).tolist()
    )
    image.read_parts(region, [span.finer(_BLOCK) & region for span in spans], out)
