"""The report's pictures of the slide, as data URLs: the overview, and crops with outlines."""

import math
from typing import Any

import numpy as np
from PIL import Image as Picture

from tilegraph.io.documents.pages import data_url
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region
from tilegraph.steps.scoring.classes import CLASSES, NUCLEUS, POSITIVE, TISSUE

# Overlays hold the classes, and these two besides.
_TISSUE_BORDER = POSITIVE + 1
_NUCLEUS_OUTLINE = POSITIVE + 2
_PALETTE = [
    *(entry.color for entry in CLASSES.values()),
    CLASSES[TISSUE].color,
    (255, 235, 0),  # the class's own blue would not show on haematoxylin
]
_OVERVIEW_OPACITY = 0, 45, 200, 220, 255  # of each entry of the palette, from 0 to 255
_CROP_OPACITY = 0, 0, 0, 255, 255, 255
_JPEG_QUALITY = 88
_LONGEST_BAR = 0.25  # of the picture's width


Layers = tuple[str, str]  # a photograph, and what is laid over it


def overview(slide: Raster, classes: Raster) -> Layers:
    """The whole of one coarse level, tinted by class."""
    tints = classes.read_all()[0, 0]
    tints[_rims(tints > 0)] = _TISSUE_BORDER
    return _photo(slide.read_all()), _overlay(tints, _OVERVIEW_OPACITY)


def crop(place: Region, slide: Raster, classes: Raster, ids: Raster) -> Layers:
    """One place at full resolution, with the outlines of its nuclei and its tissue."""
    labels = classes.read(place)[0, 0]
    borders = _TISSUE_BORDER * _rims(labels > 0)
    lines = np.where(_rims(ids.read(place)[0, 0]), labels, borders)
    lines[lines == NUCLEUS] = _NUCLEUS_OUTLINE
    return _photo(slide.read(place)), _overlay(lines, _CROP_OPACITY)


def scale_bar(width: int, mpp: float | None) -> dict[str, Any]:
    """A bar of a round length for a picture `width` pixels wide: its text and its percentage."""
    whole = width * (mpp or 1)
    longest = _LONGEST_BAR * whole
    power = 10 ** math.floor(math.log10(longest))
    length = max(n * power for n in (1, 2, 5) if n * power <= longest)
    if not mpp:
        text = f"{length:g} px"
    elif length >= 1000:
        text = f"{length / 1000:g} mm"
    else:
        text = f"{length:g} µm"
    return {"share": 100 * length / whole, "text": text}


def _rims(labels: np.ndarray) -> np.ndarray:
    """The outermost pixels of each object."""
    around = np.pad(labels, 1, mode="edge")
    neighbours = around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:]
    return (labels > 0) & np.any([neighbour != labels for neighbour in neighbours], 0)


def _photo(block: np.ndarray) -> str:
    picture = Picture.fromarray(np.moveaxis(block[:, 0], 0, -1))
    return data_url(picture, "jpeg", quality=_JPEG_QUALITY)


def _overlay(indices: np.ndarray, opacity: tuple[int, ...]) -> str:
    picture = Picture.fromarray(indices.astype(np.uint8))
    picture.putpalette(np.array(_PALETTE, np.uint8).tobytes())
    return data_url(picture, "png", transparency=bytes(opacity))
