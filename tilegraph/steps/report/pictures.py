"""The report's pictures of the slide, as data URLs: the overview, and crops with outlines."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image as Picture

from tilegraph.engine import Tile
from tilegraph.io.documents.pages import data_url
from tilegraph.io.image import LabelClass
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region
from tilegraph.steps.scoring.classes import CLASSES, GRADE_CLASSES, TISSUE
from tilegraph.steps.scoring.id_runs import IdRuns
from tilegraph.steps.scoring.intensities import Growth
from tilegraph.steps.scoring.scores import Grades

Layers = tuple[str, str]  # a photograph, and what is laid over it

_TISSUE_BORDER = len(CLASSES)  # in the overview's palette, after the classes
INK = LabelClass("Pen and other marks", (255, 170, 0))  # next in that palette
_OVERVIEW_OPACITY = 0, 45, 200, 220, 255, 150  # of each entry of that palette, from 0 to 255
# The classes' own blue would not show on haematoxylin.
_NUCLEUS_LINE = LabelClass("Nucleus", (255, 235, 0))
_NEGATIVE_LINE = LabelClass(GRADE_CLASSES[0].name, (0, 215, 255))
_CELL_LINE = LabelClass("Cell", (70, 70, 70))
_SHOWN_SIDE = 400  # pixels; the page shrinks a larger crop, so its lines are drawn wider
_JPEG_QUALITY = 88
_LONGEST_BAR = 0.25  # of the picture's width


def overview(slide: Raster, classes: Raster, ink: Raster, plane: int) -> Layers:
    """A whole plane of one coarse level, tinted by class."""
    whole = Region((plane, 0, 0), (plane + 1, *slide.shape[1:]))
    tints = classes.read(whole)[0, 0]
    tints[_rims(tints > 0)] = _TISSUE_BORDER
    tints[(ink.read(whole)[0, 0] > 0) & (tints == 0)] = _TISSUE_BORDER + 1
    palette = [*CLASSES.values(), CLASSES[TISSUE], INK]
    return _photo(slide.read(whole)), _overlay(tints, palette, _OVERVIEW_OPACITY)


@dataclass(frozen=True)
class CropPainter:
    """Draws places at full resolution, with their nuclei outlined in the colours of their grades."""

    slide: Raster  # 8-bit RGB
    ids: IdRuns
    grades: Grades
    growth: Growth
    graded: bool
    with_cells: bool

    @property
    def legend(self) -> list[LabelClass]:
        """The colours of the lines. A line's value is its position here, from 1."""
        nuclei = [_NEGATIVE_LINE, *GRADE_CLASSES[1:]] if self.graded else [_NUCLEUS_LINE]
        return [*nuclei, *[_CELL_LINE] * self.with_cells, CLASSES[TISSUE]]

    def __call__(self, place: Region) -> Layers:
        _, height, width = self.ids.shape
        whole = Region((place.start[0], 0, 0), (place.stop[0], height, width))
        tile = Tile(0, place, place.grown(self.growth.halo) & whole, whole)
        nuclei, rings = self.growth.cells(self.ids, tile)
        ids = nuclei.paint(nuclei.ids, place)
        colours = nuclei.paint(1 + self.grades.of(nuclei.ids), place)[0]
        tissue = self.growth.mask.read(place)[0, 0] > 0
        legend = self.legend
        lines = len(legend) * _rims(tissue)
        if self.with_cells:
            cells = rings.paint(rings.ids, place, onto=ids.copy())
            lines[_rims(cells[0])] = legend.index(_CELL_LINE) + 1
        rims = _rims(ids[0], width=math.ceil(max(place.shape) / _SHOWN_SIDE))
        lines[rims] = colours[rims]
        return _photo(self.slide.read(place)), _overlay(lines, [CLASSES[0], *legend], (0,))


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


def _rims(labels: np.ndarray, width: int = 1) -> np.ndarray:
    """The outermost pixels of each object."""
    around = np.pad(labels, width, mode="edge")
    before, same, after = slice(-2 * width), slice(width, -width), slice(2 * width, None)
    neighbours = (
        around[before, same],
        around[after, same],
        around[same, before],
        around[same, after],
    )
    return (labels > 0) & np.any([neighbour != labels for neighbour in neighbours], 0)


def _photo(block: np.ndarray) -> str:
    picture = Picture.fromarray(np.moveaxis(block[:, 0], 0, -1))
    return data_url(picture, "jpeg", quality=_JPEG_QUALITY)


def _overlay(indices: np.ndarray, palette: list[LabelClass], opacity: tuple[int, ...]) -> str:
    """Entries of the palette past the end of `opacity` are opaque."""
    picture = Picture.fromarray(indices.astype(np.uint8))
    picture.putpalette(np.array([entry.color for entry in palette], np.uint8).tobytes())
    return data_url(picture, "png", transparency=bytes(opacity))
