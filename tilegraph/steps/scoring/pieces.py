"""The connected pieces of a slide's tissue."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from tilegraph.engine import Engine
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region, Triple
from tilegraph.solvers.objects.components import SUMS
from tilegraph.steps.histology.found_tissue import Tissue, full_pixels
from tilegraph.steps.objects.components import find_components, summing


@dataclass(frozen=True)
class Pieces:
    ids: Raster  # from 1, on the level of the tissue's mask
    factor: int  # full-resolution pixels along the side of one of that level
    areas: list[int]  # in full-resolution pixels, in order of id

    def under(self, region: Region, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The piece at each of these full-resolution pixels, which lie in `region`."""
        coarse = region.coarser(self.factor)
        _, top, left = coarse.start
        return self.ids.read(coarse)[0, 0, y // self.factor - top, x // self.factor - left]


def find_pieces(engine: Engine, tissue: Tissue, shape: Triple) -> Pieces:
    area = summing(partial(full_pixels, level=tissue.level, shape=shape))
    ids, table = find_components(engine, "pieces", tissue.mask, area).number(engine, "piece-ids")
    return Pieces(ids, 2**tissue.level, table[:, SUMS:].sum(1).tolist())
