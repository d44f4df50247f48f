"""The image of classes: background, tissue, nucleus and positive nucleus."""

from functools import partial

import numpy as np

from tilegraph.engine import Engine, Out, Tile
from tilegraph.io.image import LabelClass
from tilegraph.io.image.raster import Raster
from tilegraph.steps.scoring.id_runs import IdRuns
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


def paint_classes(engine: Engine, mask: Raster, ids: IdRuns, grades: Grades, out: Out) -> Raster:
    """`mask` is the tissue at full resolution."""
    return engine.map(
        "classes",
        partial(_paint, ids, grades),
        [mask],
        out,
        where=lambda region: mask.touches(region) or ids.touches(region),
    )


def _paint(ids: IdRuns, grades: Grades, tile: Tile, mask: np.ndarray) -> np.ndarray:
    runs = ids.runs_in(tile.write)
    classes = np.where(grades.of(runs.ids), POSITIVE, NUCLEUS)
    return runs.paint(classes, tile.write, onto=mask[0])
