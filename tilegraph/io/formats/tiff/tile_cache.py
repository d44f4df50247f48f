"""The tiles that this process decoded last, which the halo of the next region is likely to need."""

import threading
from collections import OrderedDict
from collections.abc import Hashable

import numpy as np

_CAPACITY = 2**25  # bytes


class RecentTiles:
    def __init__(self) -> None:
        self._tiles: OrderedDict[Hashable, np.ndarray] = OrderedDict()
        self._lock, self._bytes = threading.Lock(), 0

    def get(self, key: Hashable) -> np.ndarray | None:
        with self._lock:
            if key in self._tiles:
                self._tiles.move_to_end(key)
            return self._tiles.get(key)

    def put(self, key: Hashable, tile: np.ndarray) -> None:
        with self._lock:
            if key not in self._tiles:
                self._tiles[key] = tile
                self._bytes += _cost(tile)
            while self._bytes > _CAPACITY:
                self._bytes -= _cost(self._tiles.popitem(last=False)[1])


def _cost(tile: np.ndarray) -> int:
    return tile.nbytes + 512  # and the objects that hold it
