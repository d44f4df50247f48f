"""Synthetic H&E, for what the labelled images lack: crowds of nuclei, and things that mimic them.

Each picture starts from a real patch. Lengths are in pixels of 0.25 micrometres.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from tilegraph.training.examples import Example, Patch, rotation
from tilegraph.training.optics import blurred, texture

Random = np.random.Generator
_SIDE = 384
_ZOOM = 2.6  # pixels to one of the network's, as for the real images
_STEP = 1 / 80  # the signal that one 8-bit value stands for


@dataclass(frozen=True)
class Population:
    """What the nuclei of one picture have in common."""

    radius: float
    elongation: float
    disorder: float  # the deviation of their angles, in radians
    overlap: float  # the share of a nucleus that may lie on others
    density: float  # over that of the cytoplasm
    clearing: float  # the share of the cytoplasm's density that is missing inside a nucleus
    rim: float  # the nuclear membrane's density
    grain: float  # the chromatin's contrast

    @classmethod
    def draw(cls, random: Random) -> "Population":
        elongation = random.choice((1.2, 1.5, 2.4, 4), p=(0.3, 0.3, 0.25, 0.15))
        vesicular = random.random() < 0.35
        return cls(
            radius=random.uniform(11, 25) if vesicular else random.uniform(8, 17),
            elongation=elongation,
            disorder=random.uniform(0.05, 0.3) if elongation > 2 else random.uniform(0.2, 1.5),
            overlap=random.uniform(0.03, 0.25),
            density=random.uniform(-0.1, 0.3) if vesicular else random.uniform(0.25, 0.8),
            clearing=random.uniform(0.1, 0.8) if vesicular else 0.2,
            rim=random.uniform(0.25, 0.6) if vesicular else random.uniform(0, 0.25),
            grain=random.uniform(0.05, 0.22),
        )


def crowd(sources: Sequence[Example], random: Random) -> Example:
    """Touching nuclei, pasted from the sources or drawn, in a sheet of cytoplasm."""
    patch = _ground(sources, random)
    shape = patch.labels.shape
    population = Population.draw(random)
    sheet = texture(shape, 40, random) > random.uniform(-1, 0.3)
    hue = _nuclear_hue(patch)
    cytoplasm = random.uniform(0, 0.35) * (1 + 0.25 * texture(shape, 3, random))
    cytoplasm += random.uniform(0, 0.06) * texture(shape, 1.2, random)
    patch.signal += (hue * cytoplasm * blurred(sheet.astype(np.float32), 4)).astype(np.float32)
    ground = patch.signal[:, sheet].mean(1)[:, None, None] if sheet.any() else hue / 2
    angles = random.uniform(0, np.pi) + 0.5 * texture(shape, 40, random)
    donors = _donors(sources, random) if random.random() < 0.5 else []
    joined = list(patch.joined)
    for y, x in random.integers(_SIDE, size=(random.integers(200, 1500), 2)):
        if not sheet[y, x] or patch.labels[y, x]:
            continue
        box, radial, offsets = _outline((y, x), angles[y, x], population, random)
        inside = radial < 1
        if (patch.labels[box][inside] > 0).mean() > population.overlap:
            continue
        if donors:
            nucleus = _pasted(donors[random.integers(len(donors))], offsets)
        else:
            nucleus = _drawn(radial, offsets, population, random) * hue
            nucleus += (1 - population.clearing * np.clip(4 * (0.95 - radial), 0, 1)) * ground
        cover = np.clip((1 - radial) * population.radius / 2 + 0.5, 0, 1)
        cover *= np.where(patch.labels[box] > 0, 0.7, 0.9)
        under = patch.signal[:, *box]
        under += cover * (np.maximum(nucleus, 0.05) - under)
        patch.labels[box][inside] = len(joined)
        joined.append(False)
    return _as_example(blurred(patch.signal, random.uniform(0.4, 1)), patch.labels, joined)


def mimics(sources: Sequence[Example], random: Random) -> Example:
    """Real tissue with red cells, keratin or a fold, none of which is labelled."""
    patch = _ground(sources, random)
    add = _add_red_cells if random.random() < 0.4 else _add_strands
    add(patch, random)
    return _as_example(patch.signal, patch.labels, list(patch.joined))


def _add_red_cells(patch: Patch, random: Random) -> None:
    cells = Population(random.uniform(8, 12), random.uniform(1.1, 1.8), 2, 0.3, 0, 0, 0, 0)
    colour = np.array([random.uniform(0.15, 0.6), 1.6, random.uniform(0.7, 1.2)])[:, None, None]
    colour *= random.uniform(0.4, 1.2)
    rim = random.uniform(0, 0.5)  # red cells refract, so their edges are dark in every colour
    vessel = texture(patch.labels.shape, 40, random) > random.uniform(-0.5, 0.8)
    free = 1 - blurred((patch.labels > 0).astype(np.float32), 1)
    patch.signal *= 1 - random.random() * free * blurred(vessel.astype(np.float32), 2)
    for y, x in random.integers(_SIDE, size=(random.integers(200, 1000), 2)):
        box, radial, _ = _outline((y, x), 0, cells, random)
        if vessel[y, x] and not patch.labels[box][radial < 1].any():
            cover = np.clip((1 - radial) * 4 + 0.5, 0, 0.9) * free[box]
            cell = colour * random.uniform(0.8, 1.2) * (1 - random.uniform(0, 0.6) * (1 - radial))
            cell += rim * np.exp(-40 * (radial - 0.9) ** 2)
            cell *= 1 + 0.15 * texture(radial.shape, 3, random)
            patch.signal[:, *box] += cover * (cell - patch.signal[:, *box])


def _add_strands(patch: Patch, random: Random) -> None:
    """A band of long, wavy, dark layers: a fold, dense keratin, or keratin that has flaked apart."""
    shape = patch.labels.shape
    y, x = np.indices(shape)
    across = y + random.uniform(8, 30) * texture(shape, 40, random)
    across += random.uniform(0, 5) * texture(shape, 12, random)
    noise = texture(shape, random.choice((2, 3, 6)), random)
    along = x / random.uniform(4, 12)
    layers = ndimage.map_coordinates(noise, (across, along), order=1, mode="mirror")
    amount = random.uniform(0.4, 1.5) + random.uniform(0.15, 0.5) * layers
    amount += random.uniform(0, 0.2) * texture(shape, 2, random)
    if random.random() < 0.5:
        edge = layers - random.uniform(-0.7, 0.7)
        amount = 0.7 * amount * (edge > 0) + random.uniform(0.2, 1.2) * np.exp(-20 * edge**2)
    inward = random.uniform(20, 130) - abs(across - _SIDE / 2)
    # The granular layer under keratin is as dark and as blue as a row of nuclei.
    granules = np.exp(-(((inward - 12) / random.uniform(8, 20)) ** 2)) * random.uniform(0, 1.2)
    granules *= 1 + 0.3 * texture(shape, 2, random)
    colour = np.array([random.uniform(0.5, 1.1), 1.3, random.uniform(0.7, 0.95)])[:, None, None]
    strands = colour * blurred(np.maximum(amount, 0.02), 0.8) + _nuclear_hue(patch) * granules
    cover = np.clip(inward / random.uniform(2, 12), 0, 1)
    patch.signal += cover * (strands - patch.signal)
    patch.labels[cover > 0.5] = 0


def _ground(sources: Sequence[Example], random: Random) -> Patch:
    """A piece of a source, at the source's own pixel size."""
    source = sources[int(random.integers(len(sources)))]
    top, left = random.integers(np.array(source.labels.shape) - _SIDE + 1)
    box = np.s_[top : top + _SIDE, left : left + _SIDE]
    return Patch(_signal(source, box), source.labels[box].astype(np.int32), source.joined)


def _signal(source: Example, box: tuple[slice, ...]) -> np.ndarray:
    return np.stack([table[source.pixels[box][..., n]] for n, table in enumerate(source.table)])


def _nuclear_hue(patch: Patch) -> np.ndarray:
    usual = np.array([1.1, 1.25, 0.65])
    own = patch.signal[:, patch.labels > 0].sum(1) + usual
    return ((own / own.mean() + usual) / 2)[:, None, None]


def _outline(
    centre: tuple[int, int], angle: float, population: Population, random: Random
) -> tuple[tuple[slice, slice], np.ndarray, np.ndarray]:
    """A dented ellipse: its box, each pixel's distance in radii, and its (2, y, x) place in radii."""
    radius = population.radius * np.exp(random.normal(0, 0.18))
    length = np.sqrt(population.elongation * np.exp(random.normal(0, 0.18)))
    reach = int(1.3 * radius * max(length, 1 / length)) + 2
    rows, columns = (slice(max(at - reach, 0), min(at + reach, _SIDE)) for at in centre)
    offsets = np.mgrid[rows, columns] - np.reshape(centre, (2, 1, 1))
    turn = rotation(angle + random.normal(0, population.disorder))
    offsets = np.tensordot(np.diag([1 / length, length]) @ turn / radius, offsets, 1)
    radial = np.hypot(*offsets)
    radial *= 1 + 0.05 * texture(radial.shape, 6, random)
    return (rows, columns), radial, offsets


def _drawn(
    radial: np.ndarray, offsets: np.ndarray, population: Population, random: Random
) -> np.ndarray:
    """A nucleus's density of haematoxylin: chromatin, a membrane and up to two nucleoli."""
    shape = radial.shape
    amount: Any = population.density + random.normal(0, 0.08)
    amount += population.grain * texture(shape, random.choice((1.2, 1.5, 2)), random)
    membrane = np.exp(-(((1 - radial) * population.radius - 1.5) ** 2) / 5)
    amount += population.rim * membrane * (1 + 0.4 * texture(shape, 3, random))
    for _ in range(random.integers(3)):
        away = offsets - random.uniform(-0.45, 0.45, (2, 1, 1))
        amount += 1.6 * population.rim * np.exp(-(away**2).sum(0) / random.uniform(0.01, 0.07))
    return amount


def _donors(sources: Sequence[Example], random: Random) -> list[tuple[np.ndarray, ...]]:
    """The single nuclei of one source: the signal round each, its centre, and its axes."""
    source = sources[int(random.integers(len(sources)))]
    donors: list[tuple[np.ndarray, ...]] = []
    for label, box in enumerate(ndimage.find_objects(source.labels), 1):
        if box is None or source.joined[label]:
            continue
        box = tuple(slice(max(side.start - 4, 0), side.stop + 4) for side in box)
        places = np.argwhere(source.labels[box] == label)
        if len(places) > 200:
            variances, directions = np.linalg.eigh(np.cov(places.T))
            axes = (directions * 2 * np.sqrt(variances))[:, ::-1]
            donors.append((_signal(source, box), places.mean(0), axes))
    return donors


def _pasted(donor: tuple[np.ndarray, ...], offsets: np.ndarray) -> np.ndarray:
    signal, centre, axes = donor
    places = np.tensordot(axes, offsets, 1) + centre[:, None, None]
    return np.stack([ndimage.map_coordinates(p, places, order=1, mode="nearest") for p in signal])


def _as_example(signal: np.ndarray, labels: np.ndarray, joined: list[bool]) -> Example:
    strength = max(np.quantile(signal.mean(0), 0.95), 0.5)
    pixels = np.moveaxis(np.rint(signal / strength / _STEP).clip(0, 255), 0, -1)
    table = np.tile(np.arange(256, dtype=np.float32) * _STEP, (3, 1))
    return Example(
        np.ascontiguousarray(pixels, np.uint8),
        table,
        labels.astype(np.uint16),
        np.array(joined),
        _ZOOM,
    )
