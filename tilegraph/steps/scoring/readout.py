"""What is measured in each nucleus: the stains of a brightfield slide, or any other quantities."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tilegraph.io.image.raster import Raster
from tilegraph.solvers.histology.stains import UNIT
from tilegraph.steps.histology.found_nuclei import Nuclei
from tilegraph.steps.histology.found_tissue import Tissue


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


def stain_readout(tissue: Tissue, nuclei: Nuclei) -> Readout:
    """The optical density of each of the slide's two stains."""
    quantities = Quantities(nuclei.stains.names, UNIT)
    return Readout(quantities, tissue.slide.level(0), nuclei.stains.intensities)
