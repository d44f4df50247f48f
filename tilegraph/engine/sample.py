"""Samples fixed in image coordinates, so that what is estimated from them ignores the tiling."""

import math

import numpy as np

from tilegraph.engine.core import Engine
from tilegraph.engine.grid import Tile
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region, Triple, triple

_GOLDEN = (math.sqrt(5) - 1) / 2


def spread(total: int, count: int) -> np.ndarray:
    """At most `count` rising numbers below `total`: one from each equal stretch, in no rhythm."""
    if total <= count:
        return np.arange(total)
    edges = np.array([n * total // count for n in range(count + 1)])
    return edges[:-1] + (np.arange(1, count + 1) * _GOLDEN % 1 * np.diff(edges)).astype(np.int64)


def sample_windows(shape: Triple, size: Triple, count: int) -> list[Region]:
    """At most `count` windows of `size`, spread over the image without overlap; for `Engine.each`.

    They are smaller only where the image is.
    """
    size = triple(map(min, size, shape))
    cells = [n // s for n, s in zip(shape, size, strict=True)]
    corners = np.stack(np.unravel_index(spread(math.prod(cells), count), cells), 1) * size
    return [Region(triple(corner), triple(corner + size)) for corner in corners]


def sample_pixels(engine: Engine, name: str, raster: Raster, count: int) -> np.ndarray:
    """At most `count` pixels spread over the raster, as (channel, n) in raster order."""

    def pick(tile: Tile, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, last = (
            np.ravel_multi_index(corner, shape)
            for corner in (tile.write.start, [n - 1 for n in tile.write.stop])
        )
        low, high = np.searchsorted(chosen, [first, last + 1])
        places = np.stack(np.unravel_index(chosen[low:high], shape), 1) - tile.write.start
        inside = ((places >= 0) & (places < tile.write.shape)).all(1)
        return low + np.flatnonzero(inside), block[:, *places[inside].T]

    shape = raster.shape
    chosen = spread(math.prod(shape), count)
    sample = np.zeros((raster.channels, len(chosen)), raster.dtype)
    for _, (ranks, values) in engine.gather(name, pick, [raster], where=raster.touches):
        sample[:, ranks] = values
    return sample
