"""Kernels for runs in an image's own coordinates.

Their *places* are int32 (4, run): plane, row, first column, and the column after the last. In numpy
each of these would be a dozen short steps, and threads would queue for the GIL after every one.
"""

import numpy as np

from tilegraph.jit import inline, kernel
from tilegraph.region import Triple

_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)  # odd, and with evenly mixed bits


@kernel
def to_places(runs: np.ndarray, origin: Triple, height: int) -> np.ndarray:
    """From the runs of a block that lies at `origin`, and has `height` rows in a plane."""
    front, top, left = origin
    places = np.empty((4, len(runs)), np.int32)
    for n in range(len(runs)):
        plane = np.uint32(runs[n, 0]) // np.uint32(height)
        places[0, n] = front + plane
        places[1, n] = top + runs[n, 0] - plane * height
        places[2, n] = left + runs[n, 1]
        places[3, n] = left + runs[n, 2]
    return places


@kernel
def from_places(places: np.ndarray, origin: Triple, height: int) -> np.ndarray:
    """The reverse of `to_places`, for a block that holds the runs."""
    front, top, left = origin
    runs = np.empty((places.shape[1], 3), np.int32)
    for n in range(len(runs)):
        runs[n, 0] = (places[0, n] - front) * height + places[1, n] - top
        runs[n, 1] = places[2, n] - left
        runs[n, 2] = places[3, n] - left
    return runs


@kernel
def cut_runs(
    places: np.ndarray, ids: np.ndarray, start: Triple, stop: Triple
) -> tuple[np.ndarray, np.ndarray]:
    """The places and ids of what lies in a box."""
    chosen = np.empty(len(ids), np.int64)
    count = 0
    for n in range(len(ids)):
        chosen[count] = n
        in_a_row = start[0] <= places[0, n] < stop[0] and start[1] <= places[1, n] < stop[1]
        count += in_a_row and max(places[2, n], start[2]) < min(places[3, n], stop[2])
    cut = np.empty((4, count), np.int32)
    cut_ids = np.empty(count, ids.dtype)
    for n in range(count):
        cut[0, n] = places[0, chosen[n]]
        cut[1, n] = places[1, chosen[n]]
        cut[2, n] = max(places[2, chosen[n]], start[2])
        cut[3, n] = min(places[3, chosen[n]], stop[2])
        cut_ids[n] = ids[chosen[n]]
    return cut, cut_ids


@kernel
def checksum_of(places: np.ndarray, ids: np.ndarray) -> np.uint64:
    """Each run adds a hash of its end and takes away one of its start, so cuts cancel out."""
    total = np.uint64(0)
    for n in range(len(ids)):
        line = _hashed(_hashed(_hashed(np.uint64(0), ids[n]), places[0, n]), places[1, n])
        total += _hashed(line, places[3, n]) - _hashed(line, places[2, n])
    return total


@inline
def _hashed(earlier: np.uint64, number: int) -> np.uint64:
    value = earlier + np.uint64(number)
    for _ in range(2):
        value *= _SCRAMBLE
        value ^= value >> np.uint64(32)
    return value
