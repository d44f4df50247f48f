"""An image at every zoom: the file's own levels, and the rest halved from them on demand."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future

import numpy as np

from tilegraph.engine.pyramid import stored_levels
from tilegraph.io.image import Image
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Halved
from tilegraph.region import Region

TILE = 512  # pixels along the side of a tile, in the cache and in the browser
_COSTLY = 3  # halvings: such a tile stands for 64 of the file's


class Cache:
    """The arrays that were used last, up to `capacity` bytes. Each is made by one thread alone."""

    def __init__(self, capacity: int) -> None:
        self._free = capacity
        self._arrays: OrderedDict[Hashable, np.ndarray] = OrderedDict()
        self._pending: dict[Hashable, Future[np.ndarray]] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], np.ndarray]) -> np.ndarray:
        mine: Future[np.ndarray] = Future()
        with self._lock:
            if key in self._arrays:
                self._arrays.move_to_end(key)
                return self._arrays[key]
            future = self._pending.setdefault(key, mine)
        if future is mine:
            try:
                mine.set_result(self._keep(key, make()))
            except Exception as error:
                mine.set_exception(error)
            with self._lock:
                del self._pending[key]
        return future.result()

    def _keep(self, key: Hashable, array: np.ndarray) -> np.ndarray:
        with self._lock:
            self._arrays[key] = array
            self._free -= array.nbytes
            while self._free < 0:
                self._free += self._arrays.popitem(last=False)[1].nbytes
        return array


# Two caches, or the many tiles that are read to make one costly tile would push out the others.
_RECENT_TILES = Cache(384 * 2**20)
_COSTLY_TILES = Cache(256 * 2**20)


class Cached(Raster):
    """A raster that is read in whole tiles, which are kept for a while."""

    def __init__(self, base: Raster, cache: Cache) -> None:
        self.shape = base.shape
        self.channels = base.channels
        self.dtype = base.dtype
        self._base = base
        self._cache = cache
        self._name = object()  # a key that does not keep this raster alive

    def read(self, region: Region) -> np.ndarray:
        out = np.empty((self.channels, *region.shape), self.dtype)
        for piece in region.pieces((1, TILE, TILE)):
            tile = piece.coarser(TILE).finer(TILE) & Region.of(self.shape)
            out[:, *piece.within(region)] = self._tile(tile)[:, *piece.within(tile)]
        return out

    def _tile(self, tile: Region) -> np.ndarray:
        return self._cache.get((self._name, tile), lambda: self._base.read(tile))


def all_levels(image: Image, *, labels: bool) -> list[Raster]:
    """Level k has 2**k times fewer pixels along y and x, and the last one fits in a tile."""
    stored = stored_levels(image)
    levels: list[Raster] = []
    halvings = 0
    while not levels or max(levels[-1].shape[1:]) > TILE:
        raster = stored.get(len(levels))
        halvings = 0 if raster else halvings + 1
        cache = _COSTLY_TILES if halvings >= _COSTLY else _RECENT_TILES
        levels.append(Cached(raster or Halved(levels[-1], labels=labels), cache))
    return levels
