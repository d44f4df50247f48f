"""The features of annotations.geojson: the pieces of tissue, and each nucleus if asked."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilegraph.engine import Engine, Shelf
from tilegraph.io.documents.annotations import features
from tilegraph.io.image import LabelClass
from tilegraph.region import Region
from tilegraph.solvers.objects.components import AREA, BOTTOM, LEFT, RIGHT, TOP
from tilegraph.solvers.objects.outlines import find_corners, polygons
from tilegraph.steps.scoring.classes import CLASSES, NUCLEUS, POSITIVE, TISSUE
from tilegraph.steps.scoring.id_runs import IdRuns
from tilegraph.steps.scoring.nucleus_table import Rows
from tilegraph.steps.scoring.scores import Scorer

_NEGATIVE = LabelClass("Negative", CLASSES[NUCLEUS].color)
_TRACED_AT_ONCE = 4096  # columns of a strip


def tissue_features(outlines: np.ndarray, pieces: Sequence[Mapping[str, Any]]) -> list[str]:
    """Each piece of tissue as an annotation, with its figures."""
    extras = [
        {"name": f"Piece {piece['id']}", "measurements": _measurements(piece, but=("id",))}
        for piece in pieces
    ]
    return features(outlines, "annotation", [CLASSES[TISSUE]] * len(pieces), extras)


def _measurements(figures: Mapping[str, Any], but: Sequence[str]) -> dict[str, Any]:
    return {key: value for key, value in figures.items() if value is not None and key not in but}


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
            lines[groups == group] = self._features(rows.where(groups == group))
        self.texts.put(strip, ",\n".join(lines))

    def _features(self, rows: Rows) -> list[str]:
        negative = _NEGATIVE if self.scorer.table.quantities.has_dab else CLASSES[NUCLEUS]
        classes = [CLASSES[POSITIVE] if yes else negative for yes in self.scorer.positive(rows)]
        extras = [
            {"measurements": {"id": number, "area": area}}
            for number, area in zip(rows.ids.tolist(), rows.shapes[:, AREA].tolist(), strict=True)
        ]
        return features(self._polygons(rows), "detection", classes, extras)

    def _polygons(self, rows: Rows) -> np.ndarray:
        top, left = (rows.shapes[:, [TOP, LEFT]].min(0) - 1).tolist()
        bottom, right = (rows.shapes[:, [BOTTOM, RIGHT]].max(0) + 1).tolist()
        framed = Region((0, top, left), (1, bottom, right))  # with a rim of zeros
        runs = self.ids.runs_in(framed & Region.of(self.ids.shape))
        runs = runs.where(np.isin(runs.ids, rows.ids))
        return polygons(find_corners(runs.paint(runs.ids, framed)[0], (top, left)))[1]
