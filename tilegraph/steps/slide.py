"""What the tissue stage of `segment` hands on to the later ones."""

from dataclasses import dataclass

from tilegraph.engine import Pyramid
from tilegraph.io.raster import Raster
from tilegraph.io.views import Enlarged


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
        """The mask on its own level or a finer one."""
        return Enlarged(self.mask, 2 ** (self.level - level), self.slide.shape(level))
