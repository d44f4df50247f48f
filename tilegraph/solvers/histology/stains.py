"""Stains as directions in optical density, by Beer and Lambert: the densities of stains add."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from tilegraph.jit import kernel
from tilegraph.solvers.basics.lanes import prefetch

Colour = tuple[float, float, float]
Kind = Literal["he", "ihc"]

UNIT = 1000  # integer intensities count thousandths of optical density

_POSITIVE = 0.15  # mean optical density of DAB
_DYED = 0.08  # paler pixels have no hue to speak of
_LIKELY = 0.94  # the cosine of 20 degrees
_RUNS_AHEAD = 16  # whose pixels are asked for early; so many outlast a fetch from the memory

# Ruifrok and Johnston's measurements, as unit vectors of red, green and blue density.
HAEMATOXYLIN: Colour = (0.651, 0.701, 0.290)
EOSIN: Colour = (0.070, 0.991, 0.110)
DAB: Colour = (0.269, 0.568, 0.778)


def density_table(glass: Colour) -> np.ndarray:
    """The optical density `log10(glass / value)` of each 8-bit value, as (3, 256), never below 0."""
    values = np.maximum(np.arange(256.0), 4.0)  # darker than this is noise
    return np.maximum(np.log10(np.maximum(glass, 1.0)[:, None] / values), 0.0)


def densities(rgb: np.ndarray, glass: Colour) -> np.ndarray:
    """Of uint8 (3, ...), as float32."""
    tables = density_table(glass).astype(np.float32)
    return np.stack([table.take(plane) for table, plane in zip(tables, rgb, strict=True)])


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

    @cached_property
    def _table(self) -> np.ndarray:
        """(channel, value, stain): what each value adds to the density of each stain."""
        tables = np.rint(UNIT * self.unmixing[:, :, None] * density_table(self.glass))
        return np.ascontiguousarray(tables.transpose(1, 2, 0), np.int32)

    def intensities(self, rgb: np.ndarray) -> np.ndarray:
        """uint8 (3, ...) as uint16 (2, ...): each stain's density, in 1 / `UNIT`."""
        red, green, blue = (table[plane] for table, plane in zip(self._table, rgb, strict=True))
        return np.moveaxis(np.maximum(red + green + blue, 0), -1, 0).astype(np.uint16)

    def sums(self, runs: np.ndarray, rgb: np.ndarray) -> np.ndarray:
        """(2, run): the `intensities` of uint8 (3, row, x), summed along each run."""
        return _sum_stains(runs, rgb, self._table)

    def positive(self, sums: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """Which nuclei are DAB-positive, from their summed `intensities` (2, n) and sizes (n)."""
        if self.kind != "ihc":
            return np.zeros(np.shape(pixels), bool)
        # Against the nucleus's own haematoxylin too, some of which always unmixes as DAB.
        return (sums[1] > _POSITIVE * UNIT * pixels) & (2 * sums[1] > sums[0])


def fit_stains(rgb: np.ndarray, glass: Colour, kind: Kind | None = None) -> Stains:
    """The stains of uint8 (3, n) tissue pixels; `kind` is told from their hues unless given."""
    density = densities(rgb, glass)
    density = density[:, (density.max(0) > _DYED) & (rgb.min(0) > 15)]
    red, green, blue = density
    brown = is_brown(density)
    eosin = ~brown & (red < 0.45 * green)
    pink = eosin | (green > 1.2 * np.maximum(red, blue))  # or a purple haematoxylin
    if kind is None:
        has_dab = brown.sum() > max(eosin.sum(), 0.02 * len(pink))
        kind = "ihc" if has_dab or pink.sum() < 0.1 * len(pink) else "he"
    usual = np.array([HAEMATOXYLIN, DAB if kind == "ihc" else EOSIN])
    # After Macenko: each stain is the mean hue at one end of the range, if that is a likely one.
    hues = density / np.linalg.norm(density, axis=0)
    ends = _both_ends(((usual[1] - usual[0])[:, None] * hues).sum(0), len(pink) // 20)
    found = usual.copy()
    for stain, end in zip(found, (hues[:, chosen] for chosen in ends), strict=True):
        hue = end.sum(1) / max(np.linalg.norm(end.sum(1)), 1e-9)
        if (hue * stain).sum() > _LIKELY:
            stain[:] = hue
    return Stains(kind, glass, *(tuple(stain.round(3).tolist()) for stain in found))


def _both_ends(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last `count` indices of a stable sort, without sorting those between."""
    if not count:
        return np.zeros(0, int), np.zeros(0, int)
    low, high = np.partition(keys, [count - 1, -count])[[count - 1, -count]]
    outer = np.flatnonzero((keys <= low) | (keys >= high))
    order = outer[np.argsort(keys[outer], kind="stable")]
    return order[:count], order[-count:]


def is_brown(density: np.ndarray) -> np.ndarray:
    """Of the three stains, only DAB absorbs blue the most."""
    return density[2] > 1.08 * np.maximum(density[0], density[1])


@kernel
def _sum_stains(runs: np.ndarray, rgb: np.ndarray, table: np.ndarray) -> np.ndarray:
    sums = np.empty((2, len(runs)), np.int64)
    reds, greens, blues = table[0], table[1], table[2]
    for n in range(len(runs)):
        soon = min(n + _RUNS_AHEAD, len(runs) - 1)
        for channel in range(3):
            prefetch(rgb[channel, runs[soon, 0], runs[soon, 2] - 1 :], 0)
        y = np.uint32(runs[n, 0])
        first = 0
        second = 0
        for x in range(np.uint32(runs[n, 1]), np.uint32(runs[n, 2])):
            red, green, blue = rgb[0, y, x], rgb[1, y, x], rgb[2, y, x]
            first += max(reds[red, 0] + greens[green, 0] + blues[blue, 0], 0)
            second += max(reds[red, 1] + greens[green, 1] + blues[blue, 1], 0)
        sums[0, n] = first
        sums[1, n] = second
    return sums
