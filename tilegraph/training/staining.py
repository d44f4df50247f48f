"""Random changes of staining, so that a few labelled slides stand for many.

Signals here are optical densities of red, green and blue, in units of the slide's stain strength.
"""

import imagecodecs
import numpy as np

from tilegraph.solvers.histology.stains import EOSIN, HAEMATOXYLIN
from tilegraph.training.examples import Patch
from tilegraph.training.immunostaining import as_ihc
from tilegraph.training.optics import add_noise, blurred, dye, refocus, texture

Random = np.random.Generator
_VARIED = 0.25  # the share of patches whose nuclei are made paler, darker or hollow
# The shares of the H&E patches that get each change.
_INKED = 0.08
_BLOODY = 0.1
_FADED = 0.36
_GREY = 0.025

_USUAL = np.array([HAEMATOXYLIN, EOSIN, np.cross(HAEMATOXYLIN, EOSIN)]).T
_UNMIX = np.linalg.inv(_USUAL).astype(np.float32)
_INKS = (1, 1, 1), (1, 0.5, 0.15), (1, 0.45, 0.6), (0.75, 0.9, 1)  # black, blue, green, pigment


def restain(patch: Patch, random: Random, *, ihc: bool = False) -> np.ndarray:
    """The patch's densities under another lab's stains, with its artefacts and its scanner."""
    if random.random() < _VARIED:
        _vary_nuclei(patch, random)
    if ihc:
        return rescan(as_ihc(patch, random), random)
    choice = random.random()
    if choice < _BLOODY:
        density = _as_other_he(_with_red_cells(patch, random), random, faded=False)
    else:
        density = _as_other_he(patch.signal, random, faded=choice < _BLOODY + _FADED)
    if random.random() < _INKED:
        density = _with_ink(density, patch, random)
    if choice > 1 - _GREY:
        density[:] = density.mean(0)
    return rescan(density, random)


def restain_lightly(patch: Patch, random: Random) -> np.ndarray:
    """The patch's densities as on another slide of the same lab."""
    if random.random() < _VARIED:
        _vary_nuclei(patch, random)
    if random.random() < 0.5:
        return rescan(_as_other_he(patch.signal, random, faded=False), random)
    return rescan(_mix(np.eye(3) + random.normal(0, 0.04, (3, 3)), patch.signal), random)


def rescan(density: np.ndarray, random: Random) -> np.ndarray:
    """Densities with another focus, strength, noise and compression."""
    density = refocus(density, random) * np.float32(1.5 ** random.triangular(-1, 0, 1))
    density += random.normal(0, 0.02, (3, 1, 1)).astype(np.float32)  # the glass was misjudged
    add_noise(density, 0.06, random)
    if random.random() < 0.25:
        density = _compressed(density, random)
    return np.maximum(density, 0)


def _mix(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix.astype(np.float32), planes, 1)


def _vary_nuclei(patch: Patch, random: Random) -> None:
    """Make each nucleus paler or darker, and clear the middle of some, as in vesicular nuclei."""
    count = len(patch.joined)
    inside = (patch.labels > 0).astype(np.float32)
    gain = random.normal(-0.05, 0.15, count).astype(np.float32)[patch.labels] * inside
    hollow = (random.uniform(0, 0.9) * random.uniform(0.3, 1, count) * ~patch.joined).astype(
        np.float32
    )[patch.labels]
    middle = np.clip(5 * blurred(inside, 1.5) - 4, 0, 1) * _away_from_borders(patch.labels)
    chromatin = np.clip(1 + 0.5 * texture(inside.shape, 0.8, random), 0, 1.3)
    patch.signal *= 1 + blurred(gain - hollow * middle * chromatin, 0.6)


def _with_red_cells(patch: Patch, random: Random) -> np.ndarray:
    """Some nuclei in the colour of red cells, and without labels: only colour tells them apart."""
    chosen = random.random(len(patch.joined)) < random.uniform(0.3, 0.9)
    chosen[0] = False
    cells = chosen[patch.labels]
    patch.labels[cells] = 0
    cover = np.minimum(2.5 * blurred(cells.astype(np.float32), 0.8), 1) * (patch.labels == 0)
    colour = random.uniform(0.3, 0.6), 1.5, random.uniform(0.75, 1.3)
    amount = patch.signal.mean(0) * np.float32(random.uniform(0.7, 1.3))
    return patch.signal + cover * (dye(colour, amount, random) - patch.signal)


def _away_from_borders(labels: np.ndarray) -> np.ndarray:
    padded = np.pad(labels, 1, "edge")
    vertical = (padded[:-2, 1:-1] == labels) & (padded[2:, 1:-1] == labels)
    return vertical & (padded[1:-1, :-2] == labels) & (padded[1:-1, 2:] == labels)


def _as_other_he(density: np.ndarray, random: Random, *, faded: bool) -> np.ndarray:
    """Other amounts and hues of haematoxylin and eosin, and another contrast."""
    stains = _USUAL * np.exp(random.normal(0, (0.15, 0.3, 0.3)))
    stains[:, :2] += random.normal(0, 0.07, (3, 2))
    matrix: np.ndarray = stains @ _UNMIX
    if faded:  # stains that differ little in hue, as on old or faded slides
        hue = np.array([0.75, 1.3, 0.95]) * np.exp(random.normal(0, 0.12, 3))
        share = random.uniform(0.2, 0.9)
        matrix = (1 - share) * matrix + share * np.outer(hue, (0.55, 0.25, 0.2)) @ matrix
    palest = np.sort(density[:, ::4, ::4].reshape(3, -1))[:, density[0].size // 500, None, None]
    mixed = _mix(matrix, density - np.float32(random.uniform(0, 0.9)) * palest)
    grey = np.maximum(mixed.mean(0), 0.02)
    gamma = np.float32(np.exp(random.uniform(-0.3, 0.7)))
    mixed *= np.minimum(grey / np.float32(max(_strength(grey), 0.5)), 1.5) ** (gamma - 1)
    return mixed * np.float32(
        max(_strength(density.mean(0)), 0.3) / max(_strength(mixed.mean(0)), 0.3)
    )


def _strength(grey: np.ndarray) -> float:
    values = np.sort(grey[::4, ::4], axis=None)
    return float(values[int(0.95 * len(values))])


def _with_ink(density: np.ndarray, patch: Patch, random: Random) -> np.ndarray:
    """Ragged patches of marking ink or pigment. Nuclei that they hide lose their labels."""
    shape = patch.labels.shape
    field = texture(shape, random.choice((4, 12)), random) + 0.4 * texture(shape, 1.5, random)
    field += 0.25 * texture(shape, 0.8, random)
    cover = np.clip(random.uniform(0.5, 4) * (field - random.uniform(-1, 1.3)), 0, 1)
    cover = cover.astype(np.float32)
    amount = np.float32(random.uniform(0.6, 2.2)) * (
        1 + np.float32(random.uniform(0, 0.35)) * texture(shape, 1.5, random)
    )
    patch.labels[cover > 0.7] = 0
    return density * (1 - cover) + dye(_INKS[random.integers(len(_INKS))], cover * amount, random)


def _compressed(density: np.ndarray, random: Random) -> np.ndarray:
    # The natural-log density of a unit of signal. The darkest DAB must still let light through.
    strength = np.float32(min(random.uniform(0.5, 1.5), 4 / max(density.max(), 1)))
    light = 240 * np.exp(-strength * np.maximum(density, 0)) + 0.5
    rgb = np.ascontiguousarray(np.moveaxis(light, 0, -1), np.uint8)
    rgb = imagecodecs.jpeg8_decode(imagecodecs.jpeg8_encode(rgb, int(random.integers(40, 95))))
    return -np.log(np.maximum(np.moveaxis(rgb, -1, 0), 4) / np.float32(240)) / strength
