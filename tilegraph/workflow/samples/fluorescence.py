"""Synthetic fluorescence, whose true nuclei are known. Brightness is in photons to a pixel."""

import numpy as np
from scipy import ndimage

MPP, SLICE_UM = 0.5, 1.5  # the voxel, in micrometres
CHANNELS = ("DAPI", "GFP")
_STACK = (16, 160, 160)
_NUCLEI, _ACTIVE = 30, 10  # in the stack; an active cell has its GFP in the nucleus
_FIELD = (192, 192)
_FIELD_NUCLEI, _FIELD_DEBRIS = 30, 15
_RADIUS_UM = 4.0
_APART_UM = 8.5  # between centres, so that some nuclei touch
_CYTOPLASM_UM = 4  # how far a cell reaches past its nucleus
_BLUR_UM = 0.35  # the deviation of the microscope's blur
_GROUND = 1.0
_DAPI = 9.0
_GFP_HIGH, _GFP_LOW = 10.0, 3.0
_LAMIN, _DEBRIS = 30.0, 14.0
_GAIN, _OFFSET = 20, 100  # the camera's counts for one photon, and in the dark


def stack() -> np.ndarray:
    """A dim (channel, z, y, x) volume of DAPI, and of GFP that is either nuclear or cytoplasmic."""
    random = np.random.default_rng(0)
    spacing = np.array([SLICE_UM, MPP, MPP])
    labels = _scattered_nuclei(_STACK, spacing, _NUCLEI, random)
    inside = labels > 0
    brightness = _DAPI * random.uniform(0.7, 1.3, _NUCLEI + 1)
    dapi = inside * brightness[labels] * _mottle(_STACK, random)

    distance, nearest = ndimage.distance_transform_edt(~inside, spacing, return_indices=True)
    active = labels[tuple(nearest)] <= _ACTIVE
    gfp = np.where(active == inside, _GFP_HIGH, _GFP_LOW) * (distance < _CYTOPLASM_UM)
    return np.stack([_photographed(channel, spacing, random) for channel in (dapi, gfp)])


def envelopes(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A (y, x) field of glowing nuclear envelopes among solid debris; and its nuclei's labels."""
    random = np.random.default_rng(seed)
    spacing = np.array([MPP, MPP])
    bodies = _scattered_nuclei(_FIELD, spacing, _FIELD_NUCLEI + _FIELD_DEBRIS, random)
    debris = bodies > _FIELD_NUCLEI
    labels = bodies * ~debris
    rim = (labels > 0) & (ndimage.minimum_filter(labels, 3) != ndimage.maximum_filter(labels, 3))
    light = (_LAMIN * rim + _DEBRIS * debris) * _mottle(_FIELD, random)
    return _photographed(light, spacing, random), labels


def _scattered_nuclei(
    shape: tuple[int, ...], spacing: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Ellipsoids with ids from 1 to `count`, all of them within the image."""
    margin = 1.3 * _RADIUS_UM
    centres: list[np.ndarray] = []
    while len(centres) < count:
        centre = random.uniform(margin, spacing * shape - margin)
        if all(np.linalg.norm(centre - other) > _APART_UM for other in centres):
            centres.append(centre)
    places = np.moveaxis(np.indices(shape), 0, -1) * spacing
    labels = np.zeros(shape, np.uint16)
    for label, centre in enumerate(centres, 1):
        turn = np.linalg.qr(random.normal(size=(len(shape), len(shape)))).Q
        radii = _RADIUS_UM * random.uniform(0.8, 1.2, len(shape))
        labels[np.linalg.norm((places - centre) @ turn / radii, axis=-1) < 1] = label
    return labels


def _mottle(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """A smooth factor near 1, for uneven staining."""
    field = ndimage.gaussian_filter(random.normal(size=shape), 1.5)
    return np.exp(0.15 * field / field.std())


def _photographed(
    light: np.ndarray, spacing: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    blurred = ndimage.gaussian_filter(light, _BLUR_UM / spacing)
    counts = _GAIN * random.poisson(blurred + _GROUND) + random.normal(_OFFSET, 4, light.shape)
    return np.rint(counts).astype(np.uint16)
