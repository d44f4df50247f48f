"""What the nuclei stage of `segment` hands on to the later ones."""

from dataclasses import dataclass

from tilegraph.io.image.raster import Raster
from tilegraph.solvers.histology.stains import Stains


@dataclass(frozen=True)
class Nuclei:
    """Nuclei that are told apart but not yet numbered."""

    marks: Raster | None
    """Integers at full resolution, 0 outside nuclei, with `touches` false on blank tiles. A nucleus
    is a 4-connected set of one value; distant nuclei may share a value. None if the image is too
    coarse to show nuclei."""
    stains: Stains | None  # None for fluorescence
    least_area: float = 0
    """In pixels: a smaller set of marks is a crumb, not a nucleus."""
