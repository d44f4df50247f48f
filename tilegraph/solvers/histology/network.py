"""The shipped nucleus network, and a brightfield image as that network sees it."""

from dataclasses import dataclass
from functools import cache, cached_property
from importlib import resources

import numpy as np
from scipy import ndimage

from tilegraph.solvers.basics.filters import dilate, erode
from tilegraph.solvers.histology.stains import Colour, Stains, densities, density_table
from tilegraph.solvers.networks import Network

NETWORK_MPP = 0.5  # micrometres in a pixel of the network's input
_DARK = 0.95  # the quantile of the stained pixels' densities that is called the stain's strength
_STAINED = 0.1  # a pixel is stained if it has this share of the darkest pixels' density
_BLUE = 1.3  # haematoxylin absorbs at least this much more red than blue; dense DAB does not
_NOISE = 0.02  # optical density; a smaller difference between channels is no hue
_OUTLYING = 5  # times the median density of the blue pixels
_COUNTERSTAIN = 1.4  # an IHC slide's strength over its haematoxylin's, as in training
_MOST_DAB = 8  # times the strength; with no counterstain, the DAB must still set a scale
# In IHC, the red density is raised to this share of the green and of the blue. Otherwise the
# network takes reddish DAB for red cells, which have no colour without eosin.
_LEAST_RED = 0.35  # as in the usual DAB
_BLUE_OF_HAEMATOXYLIN = 0.45  # its density in blue light, over that in red
_CLEAR_DAB = 0.4  # times the strength; DAB counts from here, and in full from twice this
_DAB_LOGIT = 4.5  # enough to tip what the network doubts, but not what it is sure is no nucleus
_SHEET = 20  # pixels; no nucleus holds a disc of this radius
_STRIDE = 4  # pixels between those on which sheets are judged
_FAINTEST = 0.06  # optical density; a weaker strength would blow noise up into nuclei


@cache
def shipped_network() -> Network:
    """The weights that come with the package; docs/reference/model-card.md describes them."""
    content = resources.files(__package__).joinpath("nuclei.onnx").read_bytes()
    return Network(content, "the shipped model")


@dataclass(frozen=True)
class NetworkInput:
    """Turns colours into `log(1 + density / strength)`, for each of red, green and blue.

    The optical density is taken against the slide's glass. A stain that is twice as strong doubles
    both it and `strength`, so the network sees the same numbers.
    """

    glass: Colour
    strength: float
    without_dab: Stains | None = None  # if given, only their haematoxylin is shown
    ihc: bool = False

    @cached_property
    def table(self) -> np.ndarray:
        """float32 (3, 256): the density over the strength, for each 8-bit value."""
        return (density_table(self.glass) / self.strength).astype(np.float32)

    def __call__(self, rgb: np.ndarray) -> np.ndarray:
        """uint8 (3, y, x) as float32."""
        if self.without_dab:
            return np.log1p(_haematoxylin(rgb, self.without_dab) / np.float32(self.strength))
        planes = np.empty(rgb.shape, np.float32)
        for table, values, plane in zip(np.log1p(self.table), rgb, planes, strict=True):
            table.take(values, out=plane, mode="clip")
        if self.ihc:
            for table, values in zip(np.log1p(_LEAST_RED * self.table[1:]), rgb[1:], strict=True):
                np.maximum(planes[0], table.take(values), out=planes[0])
        return planes

    def dab_evidence(self, rgb: np.ndarray) -> np.ndarray:
        """What a nuclear marker adds to each pixel's logit, as float32 (y, x).

        The shipped network saw only synthetic DAB, and takes the darkest real DAB for ink.
        """
        dab = self.table[2].take(rgb[2]) - _BLUE_OF_HAEMATOXYLIN * self.table[0].take(rgb[0])
        return _DAB_LOGIT * np.clip(dab / _CLEAR_DAB - 1, 0, 1) * ~_in_sheet(dab)


def _in_sheet(dab: np.ndarray) -> np.ndarray:
    """In or beside DAB that is too wide for a nucleus, as in stained cytoplasm."""
    brown = ndimage.uniform_filter(dab[::_STRIDE, ::_STRIDE], 2) > 1.5 * _CLEAR_DAB
    sheet = dilate(erode(brown, _SHEET // _STRIDE), 2 * _SHEET // _STRIDE)
    return sheet.repeat(_STRIDE, 0).repeat(_STRIDE, 1)[: dab.shape[0], : dab.shape[1]]


def fit_input(rgb: np.ndarray, stains: Stains, *, nuclear_dab: bool = True) -> NetworkInput:
    """Fit the strength once for a slide, from uint8 (3, n) pixels of its tissue."""
    if stains.kind == "ihc" and not nuclear_dab:
        return NetworkInput(stains.glass, _strength(_haematoxylin(rgb, stains)), stains)
    density = densities(rgb, stains.glass)
    strength = _strength(density)
    if stains.kind == "ihc":
        # Dense DAB alone would set a scale on which the negative nuclei vanish.
        blue = density[:, density[0] > _BLUE * density[2] + _NOISE]
        grey = blue.mean(0)
        # The core of a very dense positive nucleus may be blue too, but is far darker than most.
        counterstain = _strength(blue[:, grey < _OUTLYING * np.median(grey)] if grey.size else blue)
        strength = float(np.clip(_COUNTERSTAIN * counterstain, strength / _MOST_DAB, strength))
    return NetworkInput(stains.glass, strength, ihc=stains.kind == "ihc")


def _strength(density: np.ndarray) -> float:
    grey = density.mean(0)
    if not grey.size:
        return _FAINTEST
    stained = grey[grey >= _STAINED * np.quantile(grey, 0.995)]
    return max(float(np.quantile(stained, _DARK)), _FAINTEST)


def _haematoxylin(rgb: np.ndarray, stains: Stains) -> np.ndarray:
    """The densities that the pixels would have without their other stain."""
    weights = stains.unmixing[0].astype(np.float32)
    red, green, blue = densities(rgb, stains.glass)
    amount = np.maximum(weights[0] * red + weights[1] * green + weights[2] * blue, 0)
    return np.multiply.outer(np.array(stains.haematoxylin, np.float32), amount)
