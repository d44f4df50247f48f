"""What is measured in each nucleus: the stains of a brightfield slide, or any other quantities."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from tilegraph.io.image.raster import Raster
from tilegraph.region import Region
from tilegraph.solvers.basics.value_range import value_range
from tilegraph.solvers.histology.stains import UNIT
from tilegraph.solvers.objects.runs import lengths_of, pixels_under
from tilegraph.steps.context import Context, is_known
from tilegraph.steps.fluorescence.channels import Channels
from tilegraph.steps.histology.found_nuclei import Nuclei
from tilegraph.steps.histology.found_tissue import Tissue, read_under

_FLOAT_BITS = 24  # of the integer that stands for a float channel's bright values
_LARGEST = 2**36  # of those integers, so that the sum over any nucleus fits in 64 bits
_SIGNIFICANT = 6  # digits of a bright float channel's mean


@dataclass(frozen=True)
class Quantities:
    """The names and the scale of what is measured."""

    names: tuple[str, ...]  # the columns of their means in nuclei.csv
    unit: float  # the integer that stands for 1
    digits: int = 3  # the decimals of their means
    has_gaps: bool = False  # values may be missing, so each quantity counts its own pixels

    @property
    def sums(self) -> int:
        """How many are kept: one for each quantity and then, with gaps, one for its pixels."""
        return len(self.names) * (2 if self.has_gaps else 1)

    @property
    def has_dab(self) -> bool:
        """Whether cells are graded, as they are in IHC."""
        return self.names == ("haematoxylin", "dab")


@dataclass(frozen=True)
class Readout:
    """How tasks turn pixels into quantities. These are integers, so that their sums are exact."""

    quantities: Quantities
    image: Raster  # at full resolution
    convert: Callable[[np.ndarray], np.ndarray]  # from (channel, pixel) to (sum, pixel)
    fused: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    """`convert` and the sums along runs in one go, from the runs and a (channel, row, x) block."""

    def sums(self, region: Region, runs: np.ndarray) -> np.ndarray:
        """(sum, run), for runs within the region. Of one plane, only what they cover is decoded."""
        if self.image.shape[0] > 1:
            block = self.image.read(region)
        else:
            block = read_under(self.image, region, runs)
        if self.fused:
            return self.fused(runs, block.reshape(len(block), -1, block.shape[-1]))
        values = self.convert(np.stack([pixels_under(runs, channel) for channel in block]))
        lengths = lengths_of(runs)
        return np.add.reduceat(values, lengths.cumsum() - lengths, axis=1, dtype=np.int64)


def readout_of(context: Context) -> Readout:
    """The one that an earlier step provided; else the image's channels, or the slide's stains."""
    if Readout in context.findings.products:
        return context.findings.products[Readout]
    tissue = context.require(Tissue, "tissue")
    nuclei = context.require(Nuclei, "nuclei")
    if nuclei.stains is None:
        return _of_channels(context.require(Channels, "tissue"))
    quantities = Quantities(nuclei.stains.names, UNIT)
    return Readout(quantities, tissue.slide.level(0), nuclei.stains.intensities, nuclei.stains.sums)


def _of_channels(channels: Channels) -> Readout:
    """Each channel in the file's own units."""
    names = tuple(f"mean_{title}" for title in channels.titles)
    image = channels.image.levels[0]
    fills = [
        value_range(windows).fills + ((0.0,) if level.padded else ())
        for windows, level in zip(channels.sample.pixels, channels.levels, strict=True)
    ]
    if image.dtype.kind != "f" and not any(fills):
        return Readout(Quantities(names, 1), image, np.asarray)
    brightest = max(max(abs(level.top), abs(level.ground)) for level in channels.levels)
    unit = 2.0 ** (_FLOAT_BITS - math.frexp(brightest)[1])
    digits = int(np.clip(_SIGNIFICANT - math.log10(brightest), 3, 9))
    quantities = Quantities(names, unit, digits, has_gaps=True)
    return Readout(quantities, image, partial(_as_integers, unit, fills))


def _as_integers(unit: float, fills: list[tuple[float, ...]], values: np.ndarray) -> np.ndarray:
    """Each channel's values, with 0 for those that are missing; then 1 where each is known."""
    known = is_known(values) & ~np.stack(list(map(np.isin, values, fills)))
    scaled = np.where(known, values, 0).astype(np.float64) * unit
    return np.vstack([np.rint(scaled.clip(-_LARGEST, _LARGEST)), known]).astype(np.int64)
