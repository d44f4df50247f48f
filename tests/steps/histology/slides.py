"""Synthetic slides whose tissue and nuclei are known."""

from functools import cache

import numpy as np
from scipy import ndimage

from tilegraph.solvers.histology.stains import DAB, EOSIN, HAEMATOXYLIN

GLASS = 240
SPACING, RADIUS = 26, 7  # of the nuclei, in pixels of 0.5 um


@cache
def layout(shape=(320, 400)):
    """The tissue, an ellipse; and its nuclei, numbered in raster order."""
    y, x = np.indices(shape)
    reach = np.hypot(y / shape[0] - 0.5, x / shape[1] - 0.42)
    centres = (y % SPACING == 9) & ((x + y // SPACING * 11) % SPACING == 0) & (reach < 0.28)
    return reach < 0.34, ndimage.label(ndimage.distance_transform_edt(~centres) <= RADIUS)[0]


def slide(kind="he", *, strength=1.0, hue=0.0, shape=(320, 400), nuclei=True):
    """In IHC every fourth nucleus is positive."""
    tissue, ids = layout(shape)
    ids = ids * nuclei
    positive = (ids > 0) & (ids % 4 == 0) & (kind == "ihc")
    rng = np.random.default_rng(0)
    grain = 1 + 0.6 * ndimage.gaussian_filter(rng.normal(size=shape), 2)
    amounts = [
        0.06 * tissue + 0.6 * (ids > 0) * ~positive,
        0.3 * tissue * (kind == "he"),
        0.7 * positive,
    ]
    stains = np.array([HAEMATOXYLIN, EOSIN, DAB]) + hue * np.array([-1, 0, 1])
    density = np.tensordot([ndimage.gaussian_filter(a * grain, 1) for a in amounts], stains, (0, 0))
    light = GLASS * 10 ** (-strength * density.clip(0)) + rng.normal(0, 1.5, density.shape)
    return np.rint(light).clip(0, 255).astype(np.uint8)
