"""The pixels of each nucleus, ready to be summed."""

import numpy as np

from tilegraph.jit import kernel


def labelled_pixels(labels: np.ndarray, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels that are not zero, in raster order, and the block's (channel, pixel) under them."""
    flat = labels.reshape(-1)
    count = np.count_nonzero(flat)
    kept = np.empty(count, labels.dtype)
    pixels = np.empty((len(block), count), block.dtype)
    unsigned = f"u{block.itemsize}"  # fewer types to compile for
    _collect(flat, block.reshape(len(block), -1).view(unsigned), kept, pixels.view(unsigned))
    return kept, pixels


@kernel
def _collect(labels: np.ndarray, block: np.ndarray, kept: np.ndarray, pixels: np.ndarray) -> None:
    count = 0
    for at in range(len(labels)):
        if labels[at]:
            kept[count] = labels[at]
            for channel in range(len(block)):
                pixels[channel, count] = block[channel, at]
            count += 1
