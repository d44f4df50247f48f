"""Labelled images as training holds them, and random patches of them."""

from dataclasses import dataclass

import numpy as np
import PIL.Image
from scipy import ndimage
from skimage import measure, morphology, segmentation

from tilegraph.jit import kernel
from tilegraph.solvers.histology.glass import fit_glass
from tilegraph.solvers.histology.network import NETWORK_MPP, fit_input
from tilegraph.solvers.histology.stains import fit_stains

_GLASS_PIXEL = 4  # pixels of the network in one of those from which the glass is fitted
_SAMPLE = 30_000  # pixels from which the strength is fitted
_SOLID = 0.9  # an object that fills this share of its convex hull is taken for one nucleus
_NECK = 1.0  # pixels; a neck is this much narrower, in radius, than the bodies that it joins


@dataclass(frozen=True)
class Example:
    """One labelled image."""

    pixels: np.ndarray
    """uint8 (y, x, channels)."""
    table: np.ndarray
    """float32 (channels, 256): the signal, such as optical density, that each value stands for."""
    labels: np.ndarray
    """(y, x): 0 outside nuclei, and otherwise 1..N."""
    joined: np.ndarray
    """bool (N + 1): the labels that may hold several nuclei. They teach no shape."""
    zoom: float
    """How many of its pixels span one pixel of the network's input."""


@dataclass
class Patch:
    """A square cut from an example, at the network's pixel size."""

    signal: np.ndarray  # float32 (channels, y, x)
    labels: np.ndarray
    joined: np.ndarray


def brightfield_example(
    rgb: np.ndarray, labels: np.ndarray, joined: np.ndarray, mpp: float
) -> Example:
    """From uint8 (3, y, x), with its glass and its stain's strength fitted as `segment` fits them."""
    zoom = NETWORK_MPP / mpp
    picture = PIL.Image.fromarray(np.moveaxis(rgb, 0, -1))
    coarse, fine = (
        np.asarray(picture.reduce(max(1, round(zoom * factor)))).reshape(-1, 3).T
        for factor in (_GLASS_PIXEL, 1)
    )
    sample = fine[:, :: 1 + fine.shape[1] // _SAMPLE]
    table = fit_input(sample, fit_stains(sample, fit_glass(coarse).colour)).table
    step = max(
        1, int(zoom / 2)
    )  # a patch takes every pixel or every second, and must not skip more
    pixels = np.array(picture.reduce(step))
    labels = labels[::step, ::step].astype(np.min_scalar_type(max(len(joined), 256)))
    return Example(pixels, table, labels, joined, zoom / step)


def cut_patch(
    example: Example, side: int, random: np.random.Generator, zoom: float, stretch: float
) -> Patch:
    """A patch at a random place and angle. Beyond the example's edge there is no signal.

    Nuclei shrink or grow by a factor of up to `zoom`, and lengthen by one of up to `stretch`.
    """
    size = example.zoom * zoom ** random.triangular(-1, 0, 1)
    length = stretch ** (random.random() ** 2 / 2)
    mirror = random.choice((-1, 1))
    axes = np.diag([size * length, mirror * size / length])
    matrix = rotation(random.uniform(0, 2 * np.pi)) @ axes @ rotation(random.uniform(0, np.pi))
    shape = np.array(example.labels.shape)
    margin = np.minimum(0.4 * side * abs(matrix).sum(1), shape / 2)
    centre = random.uniform(margin, shape - margin)
    signal = np.zeros((len(example.table), side, side), np.float32)
    labels = np.zeros((side, side), np.int32)
    corner = centre - matrix @ (side / 2, side / 2)
    _warp(example.pixels, example.table, example.labels, matrix, corner, signal, labels)
    return Patch(signal, labels, example.joined)


def rotation(angle: float) -> np.ndarray:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


@kernel
def _warp(
    pixels: np.ndarray,
    table: np.ndarray,
    labels: np.ndarray,
    matrix: np.ndarray,
    corner: np.ndarray,
    out: np.ndarray,
    out_labels: np.ndarray,
) -> None:
    """An affine warp: bilinear for the signal, and nearest for the labels."""
    height, width = labels.shape
    for row in range(out.shape[1]):
        for column in range(out.shape[2]):
            y = corner[0] + matrix[0, 0] * row + matrix[0, 1] * column
            x = corner[1] + matrix[1, 0] * row + matrix[1, 1] * column
            if not (0 <= y < height - 1 and 0 <= x < width - 1):
                continue
            out_labels[row, column] = labels[int(y + 0.5), int(x + 0.5)]
            top, left = int(y), int(x)
            down, right = y - top, x - left
            for channel in range(len(table)):
                signal = table[channel]
                upper = signal[pixels[top, left, channel]] * (1 - right)
                upper += signal[pixels[top, left + 1, channel]] * right
                lower = signal[pixels[top + 1, left, channel]] * (1 - right)
                lower += signal[pixels[top + 1, left + 1, channel]] * right
                out[channel, row, column] = upper * (1 - down) + lower * down


def split_mask(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Labels for a binary mask, cut at its necks, and which of them may still be several nuclei."""
    labels = np.zeros(mask.shape, np.int32)
    joined = [False]
    for clump in measure.regionprops(measure.label(mask, connectivity=1)):
        pieces = _cut_at_necks(clump.image)
        count = pieces.max()
        solid = [clump] if count == 1 else measure.regionprops(pieces)
        labels[clump.slice][clump.image] = pieces[clump.image] + len(joined) - 1
        joined += [piece.solidity < _SOLID for piece in solid]
    return labels, np.array(joined)


def _cut_at_necks(clump: np.ndarray) -> np.ndarray:
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(np.pad(clump, 1)), 1)[1:-1, 1:-1]
    summits = morphology.local_maxima(morphology.reconstruction(depth - _NECK, depth)) & clump
    seeds, count = ndimage.label(summits, np.ones((3, 3)))
    if count < 2:
        return clump.astype(np.int32)
    return segmentation.watershed(-depth, seeds, mask=clump)
