"""A layer's values, as its kernels hold them: float32 (y, x, channel) within a frame of zeros.

The frame is a convolution's padding, and lets a kernel work on whole groups of pixels at the far
edges. Channels come in whole vectors, but for those of the network's input.
"""

import numpy as np

from tilegraph.jit import inline, kernel
from tilegraph.solvers.basics.lanes import LINE, load, store

FRAME = 1  # pixels above and to the left
_BELOW = 4  # pixels: the rest of a patch, and its padding
_RIGHT = 12  # pixels: the rest of a group at a stride of 2, and its padding


@inline
def size_of(features: np.ndarray) -> tuple[int, int]:
    """Its height and width, without the frame."""
    return features.shape[0] - FRAME - _BELOW, features.shape[1] - FRAME - _RIGHT


@inline
def place_of(features: np.ndarray, y: int, x: int) -> int:
    """The flat index of a pixel's first channel."""
    return ((y + FRAME) * features.shape[1] + x + FRAME) * features.shape[2]


@kernel
def unset_features(height: int, width: int, channels: int) -> np.ndarray:
    """It starts on a cache line. Fill it, and then call `clear_frame`."""
    rows = FRAME + height + _BELOW
    columns = FRAME + width + _RIGHT
    return unset_floats(rows * columns * channels).reshape(rows, columns, channels)


@kernel
def unset_floats(count: int) -> np.ndarray:
    room = np.empty(count + LINE, np.float32)
    start = -np.int64(room.ctypes.data) // room.itemsize % LINE
    return room[start : start + count]


@kernel
def clear_frame(features: np.ndarray) -> None:
    rows, columns, channels = features.shape
    for y in range(rows):
        line = features[y].reshape(-1)
        if FRAME <= y < rows - _BELOW:
            line[: FRAME * channels] = 0
            line[(columns - _RIGHT) * channels :] = 0
        else:
            line[:] = 0


def from_planes(planes: np.ndarray) -> np.ndarray:
    """Of float32 (channel, y, x). It is quickest if a pixel's channels lie side by side."""
    channels, height, width = planes.shape
    shape = FRAME + height + _BELOW, FRAME + width + _RIGHT, channels
    features = np.zeros(shape, np.float32)
    features[FRAME:-_BELOW, FRAME:-_RIGHT] = np.moveaxis(planes, 0, -1)
    return features


@kernel
def to_planes(squares: np.ndarray, count: int) -> np.ndarray:
    """`count` planes, twice as wide and high: four channels in a row are 2 x 2 pixels of one."""
    height, width = size_of(squares)
    planes = np.empty((count, 2 * height, 2 * width), np.float32)
    for y in range(2 * height):
        for plane in range(count):
            first = place_of(squares, y // 2, 0) + 4 * plane + 2 * (y % 2)
            start = (plane * 2 * height + y) * 2 * width
            for x in range(width):
                store(planes, start + 2 * x, load(squares, first + x * squares.shape[2], 2))
    return planes


@kernel
def add_doubled(fine: np.ndarray, coarse: np.ndarray) -> None:
    """Add each coarse pixel to the 2 x 2 fine ones under it."""
    height, width = size_of(fine)
    for y in range(height):
        for channel in range(0, fine.shape[2], LINE):
            for x in range(width):
                at = place_of(fine, y, x) + channel
                above = load(coarse, place_of(coarse, y >> 1, x >> 1) + channel, LINE)
                store(fine, at, load(fine, at, LINE) + above)
