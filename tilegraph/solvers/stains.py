"""Stains as directions in optical density, by Beer and Lambert: the densities of stains add."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from tilegraph.jit import kernel

Colour = tuple[float, float, float]
Kind = Literal["he", "ihc"]

UNIT = 1000  # integer intensities count thousandths of optical density

# Ruifrok and Johnston's measurements, as unit vectors of red, green and blue density.
HAEMATOXYLIN: Colour = (0.651, 0.701, 0.290)
EOSIN: Colour = (0.070, 0.991, 0.110)
DAB: Colour = (0.269, 0.568, 0.778)


def density_table(glass: Colour) -> np.ndarray:
    """The optical density `log10(glass / value)` of each 8-bit value, as (3, 256), never below 0."""
    values = np.maximum(np.arange(256.0), 4.0)  # darker than this is noise
    return np.maximum(np.log10(np.maximum(glass, 1.0)[:, None] / values), 0.0)


@dataclass(frozen=True)
class Stains:
    """The two stains of one slide. It is small, so tasks may hold it."""

    kind: Kind
    glass: Colour
    haematoxylin: Colour
    other: Colour  # eosin or DAB

    @property
    def names(self) -> tuple[str, str]:
        return "haematoxylin", "dab" if self.kind == "ihc" else "eosin"

    @cached_property
    def unmixing(self) -> np.ndarray:
        """(2, 3): the amount of each stain in a unit of red, green and blue density."""
        return np.linalg.pinv(np.array([self.haematoxylin, self.other]).T)

    def intensities(self, rgb: np.ndarray) -> np.ndarray:
        """uint8 (3, ...) as uint16 (2, ...): each stain's density, in 1 / `UNIT`."""
        tables = np.rint(UNIT * self.unmixing[:, :, None] * density_table(self.glass))
        flat = np.ascontiguousarray(rgb).reshape(3, -1)
        out = np.empty((2, flat.shape[1]), np.uint16)
        for table, plane in zip(tables.astype(np.int32), out, strict=True):
            _look_up(flat, table, plane)
        return out.reshape(2, *rgb.shape[1:])

    def positive(self, sums: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """Which nuclei are DAB-positive, from their summed `intensities` (2, n) and sizes (n)."""
        if self.kind != "ihc":
            return np.zeros(np.shape(pixels), bool)
        return sums[1] > 0.15 * UNIT * pixels


@kernel
def _look_up(rgb: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    red, green, blue = rgb[0], rgb[1], rgb[2]
    for n in range(len(out)):
        out[n] = max(table[0, red[n]] + table[1, green[n]] + table[2, blue[n]], 0)
