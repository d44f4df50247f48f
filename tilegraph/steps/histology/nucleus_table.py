"""One row for each nucleus: the integer sums that tiles add up, and the figures made from them."""

from dataclasses import dataclass

import numpy as np

from tilegraph.engine import Tile
from tilegraph.io.image.raster import Raster
from tilegraph.solvers.histology.stains import UNIT, Stains
from tilegraph.solvers.objects.components import AREA, SUMS, Objects
from tilegraph.steps.histology.found_tissue import read_where

Y, X, YY, XX, XY, STAIN = range(SUMS, SUMS + 6)
DIGITS = {"x": 2, "y": 2, "area_um2": 2, "major_axis": 2, "minor_axis": 2, "eccentricity": 3}
DIGITS |= dict.fromkeys(("haematoxylin", "eosin", "dab"), 3)


@dataclass(frozen=True)
class NucleusTable:
    slide: Raster
    stains: Stains
    mpp: float | None

    def measure(self, tile: Tile, objects: Objects) -> np.ndarray:
        block = read_where(self.slide, tile.write, objects.paint(np.ones(objects.count, bool)))
        stains = self.stains.intensities(np.stack([objects.pixels(plane) for plane in block[:, 0]]))
        return np.hstack([objects.moments(tile.write.start[1:]), objects.sums(stains)])

    def positive(self, table: np.ndarray) -> np.ndarray:
        return self.stains.positive(table[:, STAIN:].T, table[:, AREA])

    def columns(
        self, ids: np.ndarray, table: np.ndarray, pieces: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Positions are in pixels from the image's corner, as QuPath counts them."""
        area, y, x = table[:, AREA], table[:, Y], table[:, X]
        # In integers, so that a nucleus far from the origin loses no digits. A pixel is a square.
        yy = (area * table[:, YY] - y * y) / area**2 + 1 / 12
        xx = (area * table[:, XX] - x * x) / area**2 + 1 / 12
        xy = (area * table[:, XY] - x * y) / area**2
        spread = np.hypot((xx - yy) / 2, xy)
        major, minor = (xx + yy) / 2 + spread, (xx + yy) / 2 - spread
        first, second = self.stains.names
        negative = "negative" if self.stains.kind == "ihc" else "nucleus"
        return {
            "id": ids,
            "x": x / area + 0.5,
            "y": y / area + 0.5,
            "area": area,
            "area_um2": area * (self.mpp**2 if self.mpp else np.nan),
            "major_axis": 4 * np.sqrt(major),
            "minor_axis": 4 * np.sqrt(minor),
            "eccentricity": np.sqrt(1 - minor / major),
            first: table[:, STAIN] / area / UNIT,
            second: table[:, STAIN + 1] / area / UNIT,
            "class": np.where(self.positive(table), "positive", negative),
            "piece": pieces,
        }

    @property
    def header(self) -> list[str]:
        nothing = np.zeros((0, STAIN + 2), int)
        return list(self.columns(nothing[:, 0], nothing, nothing[:, 0]))
