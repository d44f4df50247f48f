"""`measure`: the slide's label images, its table of nuclei, its outlines and its figures."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field

from tilegraph.engine.sizing import Needs
from tilegraph.io.documents.annotations import write_features
from tilegraph.io.image import Image, Meta
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.histology.found_nuclei import Nuclei
from tilegraph.steps.histology.found_tissue import Tissue
from tilegraph.steps.inputs.label_images import label_meta
from tilegraph.steps.objects.outlines import trace
from tilegraph.steps.scoring.classes import CLASSES, paint_classes
from tilegraph.steps.scoring.intensities import measure_intensities
from tilegraph.steps.scoring.numbering import number_nuclei
from tilegraph.steps.scoring.outlines import nucleus_features, tissue_features
from tilegraph.steps.scoring.pieces import Pieces, find_pieces
from tilegraph.steps.scoring.readout import stain_readout
from tilegraph.steps.scoring.scores import Scorer, Scores, score_nuclei

_IDS = "nuclei.ome.zarr"
_CLASSES = "classes.ome.zarr"


class MeasureParams(Params):
    outlines: bool = Field(False, description="Put each nucleus's outline in the GeoJSON too.")


@dataclass(frozen=True)
class Measured:
    """What the report shows."""

    classes: Image
    ids: Image
    scores: Scores


def measure(context: Context, params: MeasureParams) -> None:
    engine, meta = context.engine, context.meta
    tissue = context.require(Tissue, "tissue")
    nuclei = context.require(Nuclei, "nuclei")
    id_meta = label_meta(meta, {})
    class_meta = label_meta(meta, CLASSES)

    pieces = find_pieces(engine, tissue, meta.shape)
    numbered = number_nuclei(engine, nuclei, pieces, meta.shape, context.out(id_meta, _IDS))
    readout = stain_readout(tissue, nuclei)
    table = measure_intensities(engine, numbered, readout, engine.shelf("table"))
    scorer = Scorer(table, nuclei.stains, tissue.mpp if tissue.mpp_known else None)
    scores = score_nuclei(
        engine, scorer, meta, tissue.mpp, len(pieces.areas), context.file("nuclei.csv")
    )
    context.summary.update(_summary(scores, pieces, tissue, nuclei))

    _, outlines = trace(engine, "trace", pieces.ids, pieces.factor, meta.shape)
    annotations = tissue_features(outlines, context.summary["pieces"])
    detections = nucleus_features(engine, scorer, numbered.runs) if params.outlines else ()
    write_features(context.file("annotations.geojson"), itertools.chain(annotations, detections))

    out = context.out(class_meta, _CLASSES)
    painted = paint_classes(engine, tissue.mask_at(0), numbered.runs, scores.verdicts, out)
    classes = context.save(_CLASSES, Image(class_meta, (painted,)))
    ids = context.save(_IDS, Image(id_meta, (numbered.ids,)))
    context.provide(Measured(classes, ids, scores))


def _summary(scores: Scores, pieces: Pieces, tissue: Tissue, nuclei: Nuclei) -> dict[str, Any]:
    by_piece = [
        {
            "id": piece,
            "area": area,
            "tissue_mm2": tissue.mm2(area),
            **_figures(scores.by_piece[piece], nuclei),
        }
        for piece, area in enumerate(pieces.areas, 1)
    ]
    return {**_figures(scores.by_piece.sum(0), nuclei), "pieces": by_piece}


def _figures(counts: np.ndarray, nuclei: Nuclei) -> dict[str, Any]:
    """From the numbers of negative and of positive nuclei; None for what does not apply."""
    total = int(counts.sum())
    positive = int(counts[1])
    ihc = nuclei.stains.kind == "ihc"
    return {
        "nuclei": total if nuclei.marks else None,
        "positive": positive if ihc and nuclei.marks else None,
        "positive_fraction": positive / total if ihc and total else None,
    }


def needs(meta: Meta, params: MeasureParams) -> Needs:
    return Needs(memory=70, output=5, scratch=0.2, arrays=4)


STEP = Step(MeasureParams, measure, needs, kind="analysis", folder=True)
