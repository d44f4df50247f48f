"""Synthetic fluorescence whose nuclei are known."""

import numpy as np
from scipy import ndimage


def lattice(shape, diameter, aspect=1):
    """Labels (depth, y, x) of balls that nearly touch; slices lie `aspect` pixels apart."""
    z, y, x = np.indices(shape) + 0.5
    pitch = 1.4 * diameter
    squares = (y % pitch - pitch / 2) ** 2 + (x % pitch - pitch / 2) ** 2
    whole = (y < shape[1] // pitch * pitch) & (x < shape[2] // pitch * pitch)
    if shape[0] > 1:
        squares += (z * aspect % pitch - pitch / 2) ** 2
        whole &= z * aspect < shape[0] * aspect // pitch * pitch
    return ndimage.label(whole & (squares < diameter**2 / 4))[0]


def exposure(labels, *, gains=None, light=1.0, ground=100, peak=900, seed=0):
    """As a 12-bit camera would see them."""
    random = np.random.default_rng(seed)
    gains = np.ones(labels.max()) if gains is None else gains
    grain = 1 + ndimage.gaussian_filter(random.normal(0, 0.5, labels.shape), (0, 1.5, 1.5))
    glow = ndimage.gaussian_filter(np.append(0, gains)[labels] * grain, (0, 1, 1))
    return random.poisson((ground + peak * glow) * light).astype(np.uint16)
