"""The nuclear signal: the optical density of red light, which haematoxylin absorbs and eosin hardly
does. It is scaled once for the slide, by two-class k-means, so that the ground is 0 and nuclei are 1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tilegraph.jit import kernel
from tilegraph.solvers.basics.clustering import kmeans
from tilegraph.solvers.basics.neighbourhoods import gaussian, in_square
from tilegraph.solvers.histology.stains import Colour, Stains, densities, is_brown

_WEIGHTS = {"he": (1, -0.1, 0), "ihc": (0.8, 0, 0.2)}  # of the red, green and blue densities
_FAINTEST = 0.06  # in optical density, the least contrast that is taken for that of nuclei
# Without eosin, the ground holds faint ghosts of cells that would otherwise set the scale. So the
# contrast is at least these shares of the signal's quantiles, whatever the stain's strength.
_GHOSTS = {0.997: 0.12, 0.9: 0.5}
_OPAQUE = 4.3  # times that, in blue light; haematoxylin lets more through, and dense DAB has no hue
_GRAIN = 0.75  # micrometres; finer detail does not set the scale
_BINS = 500  # in a unit of optical density, for the histogram that is clustered


@dataclass(frozen=True)
class Signal:
    """A weighted sum of optical densities, less `ground`, over `contrast`."""

    glass: Colour
    weights: tuple[float, ...]  # of the red, green and blue densities
    ground: float = 0
    contrast: float = 1

    def __call__(self, rgb: np.ndarray) -> np.ndarray:
        """Of uint8 (3, ...)."""
        row = rgb.reshape(3, 1, -1)
        return self.along(np.array([[0, 0, row.shape[2]]], np.int32), row).reshape(rgb.shape[1:])

    def along(self, runs: np.ndarray, rgb: np.ndarray) -> np.ndarray:
        """Of uint8 (3, y, x) along the runs, and that of bare glass elsewhere."""
        out = np.full(rgb.shape[1:], self.of_glass)
        _look_up(runs, rgb, self._table, out)
        return out

    @property
    def of_glass(self) -> np.float32:
        return np.float32(-self.ground / self.contrast)

    @cached_property
    def _table(self) -> np.ndarray:
        """(3, 256): what each value of each channel adds."""
        density = np.log10(np.array(self.glass)[:, None] / np.maximum(np.arange(256), 4))
        table = (density * np.array(self.weights)[:, None] - self.ground / 3) / self.contrast
        return table.astype(np.float32)


@kernel
def _look_up(runs: np.ndarray, rgb: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    for n in range(len(runs)):
        y, first, stop = runs[n]
        red, green, blue = rgb[0, y, first:stop], rgb[1, y, first:stop], rgb[2, y, first:stop]
        values = out[y, first:stop]
        for x in range(values.size):
            value = table[0, red[x]] + table[1, green[x]] + table[2, blue[x]]
            # It levels off, or the darkest nuclei, and DAB above all, would hide their neighbours.
            values[x] = 2 - 1 / value if value > 1 else value


def fit_signal(
    windows: np.ndarray, inside: np.ndarray, stains: Stains, mpp: float, *, nuclear_dab: bool = True
) -> Signal:
    """From uint8 (3, window, y, x), of which the pixels `inside` are tissue."""
    if nuclear_dab:
        weights = _WEIGHTS[stains.kind]
    else:  # the red density that haematoxylin alone would give
        weights = tuple(stains.unmixing[0] * stains.haematoxylin[0])
    plain = Signal(stains.glass, weights)
    if not inside.any():
        return plain
    raw = gaussian(plain(windows), _GRAIN / mpp, "symmetric")
    faintest = _FAINTEST
    if stains.kind == "ihc":
        for quantile, share in _GHOSTS.items():
            faintest = max(faintest, share * np.quantile(raw[inside], quantile))
    if stains.kind == "ihc" and nuclear_dab:
        # The scale is the counterstain's, or pale negative nuclei would be lost.
        density = densities(windows, stains.glass)
        brown = (is_brown(density) & (density[2] > faintest)) | (density[2] > _OPAQUE * faintest)
        clear = inside & ~in_square(np.maximum, brown, round(1 / mpp))
        if clear.sum() > inside.sum() / 10:
            inside = clear
    bins, counts = np.unique(np.rint(_BINS * raw[inside]), return_counts=True)
    centres = kmeans(bins / _BINS, 2, counts).ravel()
    return Signal(stains.glass, weights, centres[0], max(centres[-1] - centres[0], faintest))
