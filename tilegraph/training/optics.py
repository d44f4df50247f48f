"""Random changes of focus, noise, texture and hue."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

_NOISE_SIDE = 768  # pixels; no smaller than any image that takes a texture


@cache
def _noise(grain: float) -> np.ndarray:
    white = np.random.default_rng(round(100 * grain)).standard_normal((_NOISE_SIDE, _NOISE_SIDE))
    smooth = ndimage.gaussian_filter(white, grain)
    return (smooth / smooth.std()).astype(np.float32)


def texture(shape: tuple[int, ...], grain: float, random: np.random.Generator) -> np.ndarray:
    """A plane of noise with a deviation of 1, smooth over `grain` pixels. Do not write to it."""
    top = random.integers(_NOISE_SIDE - shape[0])
    left = random.integers(_NOISE_SIDE - shape[1])
    return _noise(grain)[top : top + shape[0], left : left + shape[1]]


def blurred(signal: np.ndarray, sigma: float) -> np.ndarray:
    """Blurred along the last two axes."""
    return ndimage.gaussian_filter(signal, sigma, axes=(-2, -1), truncate=2.5)


def dye(
    colour: ArrayLike, amount: np.ndarray, random: np.random.Generator, spread: float = 0.12
) -> np.ndarray:
    """The densities of an amount of a dye, whose colour is within about `spread` of the given one."""
    hue = np.array(colour) * np.exp(random.normal(0, spread, 3))
    return (hue / hue.mean()).astype(np.float32)[:, None, None] * amount


def refocus(signal: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(channels, y, x) as another scanner might give it: softer, sharpened, or as it is."""
    choice = random.random()
    if choice < 0.2:
        return blurred(signal, random.uniform(0.5, 1.5))
    if choice < 0.6:
        return signal + np.float32(random.uniform(0.3, 2)) * (signal - blurred(signal, 1))
    return signal


def add_noise(signal: np.ndarray, most: float, random: np.random.Generator) -> None:
    """Add noise to each channel, with a random deviation of up to `most`."""
    deviation = np.float32(most * random.random() ** 2)
    for plane in signal:
        plane += deviation * texture(plane.shape, 0, random)
