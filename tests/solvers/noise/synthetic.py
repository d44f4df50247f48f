"""Synthetic scenes and sensors, with seeded noise."""

import numpy as np
from scipy import ndimage


def cells(shape=(192, 192), dim=2.0, bright=40.0):
    """Soft blobs on a dark ground, in photons; `shape` may have planes, which differ little."""
    field = np.random.default_rng(1).normal(size=shape)
    field = ndimage.gaussian_filter(field, 7)
    return dim + (bright - dim) * ndimage.gaussian_filter(np.clip(field / field.std(), 0, 1), 1.5)


def expose(photons, gain=4.0, offset=100.0, read=2.0):
    """The clean image and one exposure of it."""
    rng = np.random.default_rng(2)
    noisy = gain * rng.poisson(photons) + rng.normal(offset, read, photons.shape)
    return gain * photons + offset, noisy


def blurred_noise(shape, sigma, width=0.8):
    """Of (..., y, x)."""
    noise = ndimage.gaussian_filter(
        np.random.default_rng(3).normal(size=shape), width, axes=(-2, -1)
    )
    return sigma * noise / noise.std()


def error(result, clean):
    return float(np.sqrt(np.mean((np.float64(result) - clean) ** 2)))
