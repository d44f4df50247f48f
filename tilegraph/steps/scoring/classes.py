"""The image of classes: background, tissue, nucleus and positive nucleus."""

from dataclasses import replace
from functools import partial

import numpy as np

from tilegraph.engine import Engine, Out, Stored, Tile
from tilegraph.io.image import LabelClass
from tilegraph.io.image.raster import Raster
from tilegraph.steps.scoring.id_runs import HalvedIds, IdRuns
from tilegraph.steps.scoring.scores import Grades

BACKGROUND, TISSUE, NUCLEUS, POSITIVE = range(4)
CLASSES = {
    BACKGROUND: LabelClass("Background", (0, 0, 0)),
    TISSUE: LabelClass("Tissue", (0, 170, 120)),
    NUCLEUS: LabelClass("Nucleus", (0, 90, 255)),
    POSITIVE: LabelClass("Positive", (255, 40, 40)),
}
GRADE_CLASSES = [
    LabelClass("Negative", CLASSES[NUCLEUS].color),
    LabelClass("1+", (255, 215, 0)),
    LabelClass("2+", (255, 130, 0)),
    LabelClass("3+", (225, 0, 30)),
]


def paint_labels(
    engine: Engine, mask: Raster, ids: IdRuns, grades: Grades, ids_out: Out, classes_out: Out
) -> list[Stored]:
    """The images of ids and of classes, in one pass. `mask` is the tissue at full resolution."""
    if ids_out.pyramid:
        ids_out = replace(ids_out, pyramid=replace(ids_out.pyramid, half=HalvedIds(ids)))
    images, _ = engine.map_many(
        "labels",
        partial(_paint, ids, grades),
        [mask],
        [ids_out, classes_out],
        where=lambda region: mask.touches(region) or ids.touches(region),
    )
    return images


def _paint(
    ids: IdRuns, grades: Grades, tile: Tile, mask: np.ndarray
) -> tuple[list[np.ndarray | None], None]:
    runs = ids.runs_in(tile.write)
    numbered = runs.paint(runs.ids, tile.write) if len(runs.ids) else None
    classes = np.where(grades.of(runs.ids), POSITIVE, NUCLEUS)
    return [numbered, runs.paint(classes, tile.write, onto=mask[0])], None
