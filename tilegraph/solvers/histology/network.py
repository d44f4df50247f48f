"""The shipped nucleus network, and a brightfield image as that network sees it."""

from dataclasses import dataclass
from functools import cache, cached_property
from importlib import resources

import numpy as np

from tilegraph.jit import kernel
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

    @cached_property
    def table(self) -> np.ndarray:
        """float32 (3, 256): the density over the strength, for each 8-bit value."""
        return (density_table(self.glass) / self.strength).astype(np.float32)

    def __call__(self, rgb: np.ndarray) -> np.ndarray:
        """uint8 (3, y, x) as float32, with a pixel's channels side by side as the kernels want."""
        return np.moveaxis(_look_up(np.moveaxis(rgb, 0, -1), np.log1p(self.table)), -1, 0)


def fit_input(rgb: np.ndarray, stains: Stains) -> NetworkInput:
    """Fit the strength once for a slide, from uint8 (3, n) pixels of its tissue."""
    density = densities(rgb, stains.glass)
    strength = _strength(density)
    if stains.kind == "ihc":
        # Dense DAB alone would set a scale on which the negative nuclei vanish.
        blue = density[:, density[0] > _BLUE * density[2] + _NOISE]
        grey = blue.mean(0)
        # The core of a very dense positive nucleus may be blue too, but is far darker than most.
        counterstain = _strength(blue[:, grey < _OUTLYING * np.median(grey)] if grey.size else blue)
        strength = float(np.clip(_COUNTERSTAIN * counterstain, strength / _MOST_DAB, strength))
    return NetworkInput(stains.glass, strength)


def _strength(density: np.ndarray) -> float:
    grey = density.mean(0)
    if not grey.size:
        return _FAINTEST
    stained = grey[grey >= _STAINED * np.quantile(grey, 0.995)]
    return max(float(np.quantile(stained, _DARK)), _FAINTEST)


@kernel
def _look_up(pixels: np.ndarray, table: np.ndarray) -> np.ndarray:
    out = np.empty(pixels.shape, np.float32)
    for y in range(pixels.shape[0]):
        for x in range(pixels.shape[1]):
            for channel in range(3):
                out[y, x, channel] = table[channel, pixels[y, x, channel]]
    return out
