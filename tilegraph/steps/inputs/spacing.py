"""The shape of an image's voxels, and the weights that it gives the edges of a grid."""

import numpy as np

from tilegraph.io.image import Meta


def spacing(meta: Meta) -> np.ndarray:
    """The size of a voxel along (depth, y, x), its narrower side in the plane being 1."""
    y, x = meta.mpp or (1, 1)
    depth = meta.slice_um if meta.mpp and meta.slice_um and meta.slices > 1 else min(y, x)
    return np.round(np.array([depth, y, x]) / min(y, x), 1)  # scanners' pixels are nearly square


def grid_weights(meta: Meta, *, deep: bool) -> tuple[float, ...]:
    """The weights along x, y and, if planes are joined, depth."""
    return tuple((1 / spacing(meta)[::-1] ** 2).tolist()[: 2 + deep])
