"""The features of annotations.geojson: tissue, regions, the hotspot, and each nucleus if asked."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import shapely

from tilegraph.engine import Engine, Shelf
from tilegraph.io.documents.annotations import SCORED, features
from tilegraph.io.image import LabelClass
from tilegraph.io.image.place import Place
from tilegraph.region import Region
from tilegraph.solvers.objects.components import BOTTOM, LEFT, RIGHT, TOP
from tilegraph.solvers.objects.outlines import find_corners, polygons
from tilegraph.steps.objects.outlines import Corners, smoothed
from tilegraph.steps.scoring.classes import CLASSES, GRADE_CLASSES, NUCLEUS, POSITIVE, TISSUE
from tilegraph.steps.scoring.id_runs import IdRuns
from tilegraph.steps.scoring.nucleus_table import Rows
from tilegraph.steps.scoring.region_files import Outlined
from tilegraph.steps.scoring.scores import Scorer

HOTSPOT = LabelClass("Hotspot", (255, 0, 200))
_TRACED_AT_ONCE = 4096  # columns of a strip
_NOT_MEASUREMENTS = {"x", "y", "class", "piece", "level", "name", "region", "region_class"}

Figures = Mapping[str, Any]


def annotation_features(
    outlines: Sequence[tuple[Outlined, Figures]], place: Place, *, scored: bool = False
) -> list[str]:
    """Each outline as an annotation, with its figures as QuPath's measurements.

    `scored` marks them as regions or a hotspot, so that the file still serves as a mask of tissue.
    """
    shown = [(outline, figures) for outline, figures in outlines if not outline.geometry.is_empty]
    mark = {SCORED: True} if scored else {}
    geometries = np.array([_single(outline.geometry) for outline, _ in shown], object)
    extras = [
        {"name": outline.name, "measurements": _measurements(about, but="id"), **mark}
        for outline, about in shown
    ]
    kinds = [outline.kind for outline, _ in shown]
    return features(place.outward(geometries), "annotation", kinds, extras)


def piece_features(
    engine: Engine, corners: Corners, figures: Sequence[Figures], place: Place
) -> Iterator[str]:
    """The text of the pieces of tissue, smoothed and with their figures. Workers make it."""
    texts = engine.shelf("piece-outlines")
    items = [
        (n, figures[ids.start - 1 : ids.stop - 1]) for n, (ids, _) in enumerate(corners.groups)
    ]
    list(engine.each("piece-outlines", partial(_shelve_pieces, corners, place, texts), items))
    return map(texts.get, range(len(items)))


def _shelve_pieces(
    corners: Corners, place: Place, texts: Shelf, item: tuple[int, Sequence[Figures]]
) -> None:
    group, figures = item
    shapes = smoothed(corners.polygons_of(group), corners.factor)
    pieces = [
        (Outlined(f"Piece {about['id']}", CLASSES[TISSUE], shape), about)
        for shape, about in zip(shapes, figures, strict=True)
    ]
    texts.put(group, ",\n".join(annotation_features(pieces, place)))


def hotspot_outline(place: Region) -> Outlined:
    (_, top, left), (_, bottom, right) = place.start, place.stop
    return Outlined(HOTSPOT.name, HOTSPOT, shapely.box(left, top, right, bottom))


def _single(geometry: shapely.Geometry) -> shapely.Geometry:
    parts = shapely.get_parts(geometry)
    return parts[0] if len(parts) == 1 else geometry


def _measurements(figures: Figures, but: str = "") -> dict[str, Any]:
    """QuPath takes numbers alone, and fails on a null."""
    return {
        key: value
        for key, value in figures.items()
        if key != but
        and key not in _NOT_MEASUREMENTS
        and value is not None
        and math.isfinite(value)
    }


def nucleus_features(engine: Engine, scorer: Scorer, ids: IdRuns) -> Iterator[str]:
    """The text of each strip's nuclei, in order. Workers make it, and it goes through storage."""
    texts = engine.shelf("outlines")
    strips = list(scorer.table.strips)
    list(engine.each("outlines", _Tracer(scorer, ids, texts), strips))
    return map(texts.get, strips)


@dataclass(frozen=True)
class _Tracer:
    scorer: Scorer
    ids: IdRuns
    texts: Shelf

    def __call__(self, strip: int) -> None:
        rows = self.scorer.table.rows(strip)
        groups = rows.shapes[:, LEFT] // _TRACED_AT_ONCE
        lines = np.empty(len(rows.ids), object)
        for group in np.unique(groups):
            some = rows.where(groups == group)
            outlines = self.scorer.meta.place.outward(self._polygons(some))
            lines[groups == group] = features(
                outlines, "detection", self._classes(some), self._extras(some)
            )
        self.texts.put(strip, ",\n".join(lines))

    def _classes(self, rows: Rows) -> list[LabelClass]:
        """With three thresholds they are the grades, from which QuPath works out an H-score."""
        if not self.scorer.graded:
            return [CLASSES[NUCLEUS]] * len(rows.ids)
        by_grade = [GRADE_CLASSES[0], *[CLASSES[POSITIVE]] * 3]
        if len(self.scorer.thresholds or ()) == 3:
            by_grade = GRADE_CLASSES
        return [by_grade[grade] for grade in self.scorer.grades(rows)]

    def _extras(self, rows: Rows) -> Iterator[dict[str, Any]]:
        digits = self.scorer.digits
        columns = {
            name: column.round(digits.get(name, 0)).tolist()
            for name, column in self.scorer.columns(rows).items()
            if name not in _NOT_MEASUREMENTS
        }
        for values in zip(*columns.values(), strict=True):
            yield {"measurements": _measurements(dict(zip(columns, values, strict=True)))}

    def _polygons(self, rows: Rows) -> np.ndarray:
        top, left = (rows.shapes[:, [TOP, LEFT]].min(0) - 1).tolist()
        bottom, right = (rows.shapes[:, [BOTTOM, RIGHT]].max(0) + 1).tolist()
        framed = Region((0, top, left), (1, bottom, right))  # with a rim of zeros
        runs = self.ids.runs_in(framed & Region.of(self.ids.shape))
        runs = runs.where(np.isin(runs.ids, rows.ids))
        return polygons(find_corners(runs.paint(runs.ids, framed)[0], (top, left)))[1]
