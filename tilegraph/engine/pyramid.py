"""An image at every scale: level k has 2**k times fewer pixels along y and x, sizes rounded up."""

import math

from tilegraph.engine.core import Engine
from tilegraph.engine.resume.storage import Out
from tilegraph.io.image import Image
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Fitted, Halved, halved_shape
from tilegraph.region import Triple

_SLACK = 0.03  # in octaves: a file's downsample of 16.003 stands for 16
_TILE = 512  # a level is built from one with 16 times the pixels, so its tiles are small


class Pyramid:
    """Levels come from the file's own where it has them; the rest are built when first asked for.

    Ask on the driver, and hand the raster to tasks.
    """

    def __init__(self, engine: Engine, image: Image) -> None:
        tile = engine.tile
        self._engine = engine.scoped("pyramid", (tile[0], min(tile[1], _TILE), min(tile[2], _TILE)))
        self._labels = image.meta.classes is not None
        self._shape = image.meta.shape
        self._held = stored_levels(image)

    def shape(self, level: int) -> Triple:
        return halved_shape(self._shape, level)

    def level_within(self, pixels: int) -> int:
        """The finest level that is at most `pixels` wide and high."""
        return max(0, math.ceil(math.log2(max(self._shape[1:]) / pixels)))

    def level(self, level: int) -> Raster:
        """Every second level is stored; the one between is halved as it is read."""
        held = max(k for k in self._held if k <= level)
        while held + 2 <= level:
            quarter = self._halve(self._halve(self._held[held]))
            held += 2
            self._held[held] = self._engine.map(
                f"level-{held}",
                lambda tile, block: block,
                [quarter],
                Out(quarter.dtype, quarter.channels),
                where=quarter.touches,
            )
        return self._held[held] if held == level else self._halve(self._held[held])

    def _halve(self, raster: Raster) -> Raster:
        return Halved(raster, labels=self._labels)


def stored_levels(image: Image) -> dict[int, Raster]:
    """The image's own levels, each under its number in the pyramid and fitted to that size."""
    held = {0: image.levels[0]}
    for raster in image.levels[1:]:
        level = _place(image.meta.shape, raster.shape)
        shape = halved_shape(image.meta.shape, level)
        if raster.shape[0] == shape[0]:
            held.setdefault(level, raster if raster.shape == shape else Fitted(raster, shape))
    return held


def _place(full: Triple, shape: Triple) -> int:
    """The level that one of the file's stands for: its own scale, or the next finer."""
    axis = 1 if full[1] > full[2] else 2
    # A size that was rounded up hides up to a pixel.
    return math.floor(math.log2(full[axis] / max(shape[axis] - 1, 0.75)) + _SLACK)
