"""Synthetic IHC from a patch of H&E, since no labelled IHC has a licence that allows any use.

Signals are optical densities of red, green and blue, in units of the slide's stain strength.
Lengths are in pixels of the network.
"""

import numpy as np
from scipy import ndimage

from tilegraph.training.examples import Patch
from tilegraph.training.optics import blurred, dye, texture

Random = np.random.Generator
_NUCLEAR = 0.6  # the share of patches with DAB in nuclei
_BOTH = 0.1, 0.03  # of those, the shares with DAB in cytoplasm too, and on membranes
_ELSEWHERE = 0.5, 0.45  # the same of the other patches
_BLOODY = 0.25  # the share with unstained red cells
_DENSE = 1  # an amount of DAB that hides the counterstain
_CROSS = ndimage.generate_binary_structure(2, 1)

# The densities of red, green and blue at the two ends of each stain's range of hues.
_COUNTERSTAINS = np.array([(1.05, 1.15, 0.8), (1.5, 1.05, 0.45)])  # violet, sky blue
_BROWNS = np.array([(0.42, 1.05, 1.53), (0.75, 1.03, 1.22)])  # rusty, dull


def as_ihc(patch: Patch, random: Random) -> np.ndarray:
    """The patch without eosin, and with DAB in some nuclei, in cytoplasm or on membranes.

    The labels of densely stained nuclei grow by a pixel.
    """
    nuclear_marker = random.random() < _NUCLEAR
    amounts = _nuclear_amounts(patch, random) if nuclear_marker else np.zeros(len(patch.joined))
    _widen(patch.labels, amounts > _DENSE * random.uniform(0.5, 2))
    inside = blurred((patch.labels > 0).astype(np.float32), 0.7)
    red, green, _ = np.maximum(patch.signal, 0)
    counterstain = red * (1 - random.uniform(0.1, 0.8) * (1 - inside)) * random.uniform(0.35, 1.1)
    dab = random.uniform(0, 0.12) * green * (1 - inside)  # the background of a poor wash
    if nuclear_marker:
        nuclear = _in_nuclei(patch.labels, amounts, red, random)
        counterstain *= 1 - np.minimum(nuclear, random.uniform(0.2, 0.9))
        dab += nuclear
    cytoplasmic, on_membranes = random.random(2) < (_BOTH if nuclear_marker else _ELSEWHERE)
    if cytoplasmic or on_membranes:
        cells = _positive_cells(patch, random)
        # A nucleus is thinner than the section, so some stained cytoplasm lies over it.
        exposed = 1 - inside * random.uniform(0.55, 1)
        if cytoplasmic:
            dab += exposed * _in_cytoplasm(cells, green, random)
        if on_membranes:
            dab += exposed * _on_membranes(cells, random)
    density = dye(_between(_COUNTERSTAINS, random), counterstain, random, 0.05)
    density += dye(_between(_BROWNS, random), dab, random, 0.05)
    if random.random() < _BLOODY:
        density = _with_unstained_red_cells(density, inside, random)
    return _with_flare(density, random).astype(np.float32)


def _between(ends: np.ndarray, random: Random) -> np.ndarray:
    return ends[0] + random.random() * (ends[1] - ends[0])


def _nuclear_amounts(patch: Patch, random: Random) -> np.ndarray:
    """For each label: from a few brown specks to ten times the counterstain, as with Ki-67."""
    count = len(patch.joined)
    positive = random.random(count) < random.uniform(0.05, 1)
    positive[0] = False
    logs = random.uniform(-0.2, 2) + random.normal(0, random.uniform(0.3, 1), count)
    return positive * np.exp(np.minimum(logs, 2.6))


def _widen(labels: np.ndarray, chosen: np.ndarray) -> None:
    """Dense DAB spreads, and shows the thin rim of a nucleus that haematoxylin leaves unseen."""
    grown = ndimage.grey_dilation(labels * chosen[labels], footprint=_CROSS)
    np.copyto(labels, grown, where=labels == 0)


def _in_nuclei(
    labels: np.ndarray, amounts: np.ndarray, chromatin: np.ndarray, random: Random
) -> np.ndarray:
    """Each nucleus's amount of DAB, in specks, in blotches, or evenly."""
    count = len(amounts)
    shape = labels.shape
    amount = amounts[labels]
    grain = texture(shape, random.choice((0.8, 1.5, 2.5)), random)
    uneven = random.uniform(0.05, 0.7, count)[labels] * np.minimum(grain, 2)
    uneven += random.uniform(0, 0.6, count)[labels] * texture(shape, 6, random)
    amount *= np.exp(uneven) * np.maximum(chromatin, 0.2) ** random.uniform(0.1, 0.8)
    # A nucleus thins towards its edge. People draw that edge where even dense DAB has faded.
    depth = ndimage.distance_transform_edt(amount > 0)
    amount = np.minimum(amount, random.uniform(0.3, 1.5) * depth**2)
    return blurred(amount, 0.6) + random.uniform(0, 0.05) * blurred(amount, 2.5)


def _positive_cells(patch: Patch, random: Random) -> np.ndarray:
    """Each pixel's amount of a marker, which is one value for each cell and 0 between cells.

    A cell is the ground nearest to its nucleus. Some cells have theirs outside the section.
    """
    shape = patch.labels.shape
    count = len(patch.joined)
    seeds = patch.labels.copy()
    for label, (y, x) in enumerate(random.integers(shape, size=(random.integers(1, 12), 2)), count):
        seeds[y, x] = seeds[y, x] or label
    distance, nearest = ndimage.distance_transform_edt(seeds == 0, return_indices=True)
    reach = np.exp(random.uniform(0.7, 3.2)) * (1 + 0.3 * texture(shape, 4, random))
    positive = random.random(count + 12) < random.uniform(0.15, 1.5)
    amounts = positive * np.exp(random.normal(0, random.uniform(0.05, 0.5), count + 12))
    return amounts[seeds[*nearest]] * (distance <= reach)


def _in_cytoplasm(cells: np.ndarray, eosin: np.ndarray, random: Random) -> np.ndarray:
    """Smooth or granular, and streaked as the eosin was."""
    streaks = (eosin + 0.1) / (eosin.mean() + 0.1)
    grain = texture(cells.shape, random.choice((0.8, 1.5, 4)), random)
    amount = blurred(cells, random.uniform(0.7, 2.5)) * streaks ** random.uniform(0, 1.2)
    return np.exp(random.uniform(-1.3, 1.2) + random.uniform(0.05, 0.4) * grain) * amount


def _on_membranes(cells: np.ndarray, random: Random) -> np.ndarray:
    """Lines of uneven width and strength round each positive cell."""
    highest = ndimage.maximum_filter(cells, 2)
    lines = highest * (highest != ndimage.minimum_filter(cells, 2))
    uneven = np.exp(random.uniform(0.2, 0.8) * texture(cells.shape, 4, random))
    width = random.uniform(0.6, 1.8)
    return np.exp(random.uniform(0, 1.5)) * width * blurred(lines * uneven, width)


def _with_unstained_red_cells(
    density: np.ndarray, inside: np.ndarray, random: Random
) -> np.ndarray:
    """Without eosin, a red cell shows only as a thin grey outline, where it bends the light."""
    shape = inside.shape
    y, x = np.indices(shape, np.float32) + random.uniform(0.3, 1.2) * np.stack(
        [texture(shape, 3, random), texture(shape, 3, random)]
    )
    radial = np.full(shape, np.inf, np.float32)  # in radii of the nearest cell
    for row, column in random.integers(shape, size=(int(np.exp(random.uniform(2, 5))), 2)):
        box = np.s_[max(row - 9, 0) : row + 10, max(column - 9, 0) : column + 10]
        height, width = random.uniform(3, 7, 2)
        own = np.hypot((y[box] - row) / height, (x[box] - column) / width)
        radial[box] = np.where(radial[box] < 1, radial[box], np.minimum(radial[box], own))
    free = 1 - np.minimum(3 * blurred(inside, 1), 1)
    body = blurred((radial < 1).astype(np.float32), 0.5) * free
    outline = np.exp(-(((radial - 1) / random.uniform(0.1, 0.2)) ** 2)) * free
    outline *= np.maximum(1 + random.uniform(0.3, 0.9) * texture(shape, 2, random), 0)
    grey = random.uniform(0.15, 0.7) * outline + random.uniform(0, 0.12) * body
    return density * (1 - random.uniform(0.5, 1) * body) + dye((1, 1, 0.97), grey, random, 0.04)


def _with_flare(density: np.ndarray, random: Random) -> np.ndarray:
    """Stray light limits each channel's density, so the darkest DAB turns from brown to black."""
    strength = np.exp(random.uniform(np.log(0.12), np.log(0.5)))  # in optical density
    flare = 10 ** -(random.uniform(0.9, 1.8) + random.normal(0, 0.12, (3, 1, 1)))
    return -np.log10(flare + (1 - flare) * 10 ** (-strength * density)) / strength
