"""Fluorescence for training: labelled planes and volumes as examples, and other exposures of them."""

import numpy as np
from scipy import ndimage
from skimage import measure

from tilegraph.solvers.fluorescence.brightness import fit_brightness
from tilegraph.solvers.fluorescence.finder import (
    NETWORK_DIAMETER,
    resize_plane,
    resize_volume,
    sections,
)
from tilegraph.training.examples import Example, Patch
from tilegraph.training.optics import blurred, texture

# An example holds its signal in bytes, which are finest near the ground.
_TABLE = (np.sinh(np.linspace(-2.5, 6.5, 256)) / 8).astype(np.float32)
_FINER = 1.25  # an example keeps this many pixels for each of the network's, to be enlarged from
_SLICE_STEP = 3  # pixels of the network between the slices that are taken from a volume


def typical_diameter(labels: np.ndarray, aspect: float = 1) -> float:
    """In pixels along x, of labels (depth, y, x) whose slices lie `aspect` pixels apart."""
    sizes = np.bincount(labels.ravel())[1:]
    size = float(np.median(sizes[sizes > 0]))
    return 2 * (size / np.pi) ** 0.5 if len(labels) == 1 else (6 * size * aspect / np.pi) ** (1 / 3)


def examples_of(
    pixels: np.ndarray, labels: np.ndarray, diameter: float, aspect: float = 1
) -> list[Example]:
    """One for a plane (1, y, x); for a volume, slices along each of its axes that hold nuclei."""
    signal = fit_brightness(pixels).signal(pixels)
    if len(labels) == 1:
        shape = _scaled(labels.shape[1:], _FINER * NETWORK_DIAMETER / diameter)
        return [_example(resize_plane(signal[0], shape), _nearest(labels[0], shape), _FINER)]
    zoom = NETWORK_DIAMETER / diameter
    plane = _scaled(labels.shape[1:], zoom)
    depth = max(1, round(len(labels) * zoom * aspect))
    volume = resize_volume(signal, depth, plane)
    labels = _nearest(labels, volume.shape)
    return [
        _example(section, outlined, 1)
        for axis in range(3)
        for section, outlined in zip(
            sections(volume, axis)[::_SLICE_STEP],
            np.moveaxis(labels, axis, 0)[::_SLICE_STEP],
            strict=True,
        )
        if outlined.any() or section.max() > 0.5
    ]


def crowded(first: Patch, second: Patch, random: np.random.Generator) -> Patch:
    """The first patch, with those nuclei of the second that fit between or against its own."""
    sizes = np.bincount(second.labels.ravel(), minlength=len(second.joined))
    hidden = np.bincount(second.labels[first.labels > 0], minlength=len(sizes))
    added = np.where((hidden < 0.25 * sizes)[second.labels], second.labels, 0)
    glow = blurred(ndimage.maximum_filter(added > 0, 3).astype(np.float32), 0.7)
    light = second.signal * glow * np.float32(2 ** random.uniform(-2.5, 1))
    signal = np.maximum(first.signal, light) + np.float32(0.3) * np.minimum(first.signal, light)
    new = (added > 0) & (first.labels == 0)
    labels = np.where(new, added + len(first.joined), first.labels)
    return Patch(signal, labels, np.concatenate([first.joined, second.joined]))


def expose(patch: Patch, random: np.random.Generator) -> np.ndarray:
    """The patch's signal as another microscope might give it."""
    signal = patch.signal[0]
    shape = signal.shape
    if random.random() < 0.3:  # nuclei of unequal brightness
        gains = np.append(0, random.normal(0, 0.6, len(patch.joined))).astype(np.float32)
        signal = signal * np.exp(blurred(gains[patch.labels], 1))
    if random.random() < 0.3:  # chromatin and nucleoli
        grain = texture(shape, float(random.choice((0.7, 1.4))), random)
        signal = signal * np.exp(np.float32(random.uniform(0, 0.35)) * grain)
    if random.random() < 0.3:  # light from out of focus, or from the cytoplasm
        signal = signal + np.float32(random.uniform(0, 0.8)) * blurred(signal, random.uniform(3, 8))
    if random.random() < 0.25:
        signal = blurred(signal, random.uniform(0.5, 1.5))
    if random.random() < 0.1:  # saturated
        signal = np.minimum(signal, np.float32(random.uniform(0.6, 2)))
    signal = signal * np.float32(2 ** random.triangular(-2.5, 0, 2.5))
    level = np.float32(signal[patch.labels > 0].mean() if patch.labels.any() else 1)
    if random.random() < 0.4:  # uneven light, on a ground that is not the image's darkest
        light = 1 + np.float32(0.2) * texture(shape, 24, random)
        signal = (signal + level * np.float32(2 * random.random() ** 2)) * light
    noise = texture(shape, float(random.choice((0, 0, 0.7, 1.4))), random)
    signal = signal + noise * min(level, 1) * np.float32(0.4 * random.random() ** 3)
    if random.random() < 0.15:  # hot pixels
        signal[random.integers(shape[0], size=4), random.integers(shape[1], size=4)] += 5 * level
    return signal[None]


def empty_field(side: int, random: np.random.Generator) -> Patch:
    """Noise alone, as strong as `fit_brightness` leaves it where there is nothing else."""
    noise = texture((side, side), float(random.choice((0, 0, 0.7, 1.0))), random)
    light = random.uniform(0, 1.5) * (1 + 0.3 * texture((side, side), 24, random))
    signal = (light + random.uniform(0.02, 0.45) * noise).astype(np.float32)
    return Patch(signal[None], np.zeros((side, side), np.int32), np.zeros(1, bool))


def _example(signal: np.ndarray, labels: np.ndarray, zoom: float) -> Example:
    labels, count = measure.label(labels, return_num=True)
    pixels = np.searchsorted((_TABLE[1:] + _TABLE[:-1]) / 2, signal).astype(np.uint8)
    joined = np.zeros(count + 1, bool)
    return Example(pixels[..., None], _TABLE[None], labels.astype(np.uint16), joined, zoom)


def _scaled(shape: tuple[int, ...], zoom: float) -> tuple[int, int]:
    return max(2, round(shape[0] * zoom)), max(2, round(shape[1] * zoom))


def _nearest(labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    pairs = zip(labels.shape, shape, strict=True)
    return labels[np.ix_(*(((np.arange(new) + 0.5) * old / new).astype(int) for old, new in pairs))]
