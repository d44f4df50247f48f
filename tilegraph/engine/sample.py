"""Samples fixed in image coordinates, so that what is estimated from them ignores the tiling."""

import math
from functools import partial

import numpy as np

from tilegraph.engine.core import Engine
from tilegraph.engine.grid import Tile
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region, Triple, triple

_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples, less their whole parts, never fall into a rhythm


def spread(total: int, count: int) -> np.ndarray:
    """At most `count` rising numbers below `total`: one from each equal stretch, in no rhythm."""
    if total <= count:
        return np.arange(total)
    edges = np.array([n * total // count for n in range(count + 1)])
    fractions = np.arange(1, count + 1) * _GOLDEN % 1
    return edges[:-1] + (fractions * np.diff(edges)).astype(np.int64)


def sample_windows(shape: Triple, size: Triple, count: int) -> list[Region]:
    """At most `count` windows of `size`, spread over the image without overlap; for `Engine.each`.

    They are smaller only where the image is.
    """
    size = triple(map(min, size, shape))
    windows_per_axis = [length // side for length, side in zip(shape, size, strict=True)]
    chosen = spread(math.prod(windows_per_axis), count)
    corners = np.stack(np.unravel_index(chosen, windows_per_axis), 1) * size
    return [Region(triple(corner), triple(corner + size)) for corner in corners]


def sample_pixels(engine: Engine, name: str, raster: Raster, count: int) -> np.ndarray:
    """At most `count` pixels spread over the raster, as (channel, n) in raster order."""
    chosen = spread(math.prod(raster.shape), count)
    pick = partial(_pixels_in_tile, chosen, raster.shape)
    sample = np.zeros((raster.channels, len(chosen)), raster.dtype)
    for _, (ranks, values) in engine.gather(name, pick, [raster], where=raster.touches):
        sample[:, ranks] = values
    return sample


def _pixels_in_tile(
    chosen: np.ndarray, shape: Triple, tile: Tile, block: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which of the `chosen` flat indices lie in this tile, and their pixels."""
    first = np.ravel_multi_index(tile.write.start, shape)
    last = np.ravel_multi_index([stop - 1 for stop in tile.write.stop], shape)
    low, high = np.searchsorted(chosen, [first, last + 1])
    places = np.stack(np.unravel_index(chosen[low:high], shape), 1) - tile.write.start
    inside = ((places >= 0) & (places < tile.write.shape)).all(1)
    return low + np.flatnonzero(inside), block[:, *places[inside].T]
