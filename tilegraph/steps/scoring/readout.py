"""What is measured in each nucleus: the stains of a brightfield slide, or any other quantities."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tilegraph.io.image.raster import Raster
from tilegraph.region import Region
from tilegraph.solvers.histology.stains import UNIT
from tilegraph.steps.context import Context
from tilegraph.steps.histology.found_nuclei import Nuclei
from tilegraph.steps.histology.found_tissue import Tissue, read_where


@dataclass(frozen=True)
class Quantities:
    """The names and the scale of what is measured."""

    names: tuple[str, ...]  # the columns of their means in nuclei.csv
    unit: float  # the integer that stands for 1

    @property
    def has_dab(self) -> bool:
        """Whether cells are graded, as they are in IHC."""
        return self.names == ("haematoxylin", "dab")


@dataclass(frozen=True)
class Readout:
    """How tasks turn pixels into quantities. These are integers, so that their sums are exact."""

    quantities: Quantities
    image: Raster  # at full resolution
    convert: Callable[[np.ndarray], np.ndarray]  # from (channel, pixel) to (quantity, pixel)

    def read(self, region: Region, wanted: np.ndarray) -> np.ndarray:
        """The region. Of a single plane, only the blocks where `wanted` is not zero are decoded."""
        if self.image.shape[0] > 1:
            return self.image.read(region)
        return read_where(self.image, region, wanted[0])


def readout_of(context: Context) -> Readout:
    """The one that an earlier step provided; else the optical density of the slide's two stains."""
    if Readout in context.findings.products:
        return context.findings.products[Readout]
    tissue = context.require(Tissue, "tissue")
    nuclei = context.require(Nuclei, "nuclei")
    quantities = Quantities(nuclei.stains.names, UNIT)
    return Readout(quantities, tissue.slide.level(0), nuclei.stains.intensities)
