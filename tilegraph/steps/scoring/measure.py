"""`measure`: the slide's label images, its tables of nuclei and regions, outlines and figures."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, model_validator

from tilegraph.engine.sizing import Needs
from tilegraph.io.documents.annotations import write_features
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.solvers.scoring.grades import checked_thresholds
from tilegraph.steps.base import InputFile, Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.histology.brightfield import ASSUMED_MPP
from tilegraph.steps.histology.found_nuclei import Nuclei
from tilegraph.steps.histology.found_tissue import Tissue
from tilegraph.steps.histology.pieces import Pieces, find_pieces
from tilegraph.steps.histology.search_area import SearchArea
from tilegraph.steps.inputs.label_images import label_meta
from tilegraph.steps.objects.outlines import Corners, shelve_corners
from tilegraph.steps.scoring import outlines, rescoring
from tilegraph.steps.scoring.classes import CLASSES, paint_labels
from tilegraph.steps.scoring.figures import Figures, Reckoner, write_region_table
from tilegraph.steps.scoring.intensities import Growth, measure_intensities
from tilegraph.steps.scoring.lattice import Lattice, Spread, survey_lattice
from tilegraph.steps.scoring.numbering import number_nuclei
from tilegraph.steps.scoring.readout import readout_of
from tilegraph.steps.scoring.region_files import Outlined
from tilegraph.steps.scoring.regions import Regions, open_regions, tissue_to_search
from tilegraph.steps.scoring.rescoring import Measurements
from tilegraph.steps.scoring.scores import (
    Compartment,
    Counts,
    Grades,
    Scorer,
    score_nuclei,
    write_nuclei,
)

_CLASSES = "classes.ome.zarr"
_TILE_OVERHEAD = 1_000_000  # pixels; each tile meets four passes of many short calls
_FINEST_MPP = 0.05  # micrometres; a finer pixel size is not believed


class MeasureParams(Params):
    earlier_defaults: ClassVar = {"0.1.0": {"ring_um": 0}}

    regions: InputFile | None = Field(
        None, description="Annotations or a label image: find nuclei within them, and score each."
    )
    dab: Annotated[tuple[float, ...] | None, BeforeValidator(checked_thresholds)] = Field(
        None,
        description="T, the optical density of DAB from which a cell is positive; or T1,T2,T3 for "
        "1+, 2+ and 3+. Default: 0.15,0.4,0.6, and more DAB than half the haematoxylin.",
    )
    compartment: Compartment = Field(
        "nucleus",
        description="Where DAB is judged: the nucleus, the ring round it, or both. The last two "
        "imply --no-nuclear-dab.",
    )
    ring_um: float = Field(3, ge=0, le=20, description="How far a cell reaches past its nucleus.")
    hotspot_nuclei: int = Field(
        500, ge=1, le=1_000_000, description="The fewest nuclei in the field of the hotspot."
    )
    outlines: bool = Field(False, description="Put each nucleus's outline in the GeoJSON too.")

    @model_validator(mode="after")
    def _check_ring(self) -> Self:
        if self.compartment == "ring" and not self.ring_um:
            raise ValueError("--compartment ring needs a --ring-um above 0")
        return self

    def implied(self) -> dict[str, dict[str, Any]]:
        # A finder that follows the DAB takes brown cytoplasm for nuclei.
        return {} if self.compartment == "nucleus" else {"nuclei": {"nuclear_dab": False}}


@dataclass(frozen=True)
class Measured:
    """What the report shows."""

    classes: Image
    measurements: Measurements
    scorer: Scorer
    growth: Growth
    grades: Grades
    counts: Counts
    spread: Spread
    regions: list[Outlined]
    region_figures: list[Figures]  # the rows of regions.csv


@dataclass(frozen=True)
class _Start:
    """What is settled before the nuclei are sought."""

    regions: Regions | None
    outlines: list[Outlined]  # of the regions
    made_from: str
    recalled: Measurements | None
    summary_keys: set[str]  # those that there are so far
    warning_count: int


@dataclass(frozen=True)
class _Scored:
    """What the summary and the outlines are made from."""

    found: Measurements
    scorer: Scorer
    counts: Counts
    lattice: Lattice
    pieces: Pieces
    corners: Corners  # of the pieces
    regions: list[Outlined]


def prepare(context: Context, params: MeasureParams) -> bool:
    """Before the step `nuclei`: confine it to the regions. True if it need not run at all."""
    products = context.findings.products
    if Tissue not in products or Nuclei in products:
        return False
    start = _start(context, params, recall=True)
    context.provide(start)
    if start.recalled:
        context.summary.update(start.recalled.summary)
        for warning in start.recalled.warnings:
            context.warn(warning)
    elif start.regions:
        tissue = products[Tissue]
        context.provide(SearchArea(tissue_to_search(context.engine, tissue, start.regions)))
    return start.recalled is not None


def measure(context: Context, params: MeasureParams) -> None:
    engine, meta = context.engine, context.meta
    tissue = context.require(Tissue, "tissue")
    start = context.findings.products.pop(_Start, None) or _start(context, params, recall=False)
    pieces = tissue.pieces or find_pieces(engine, "pieces", tissue.mask, tissue.level, meta.shape)
    growth = Growth.of(params.ring_um, tissue, meta)
    trace = partial(shelve_corners, engine, "trace", pieces.ids, pieces.factor, meta.shape)
    with engine.meanwhile(trace) as corners:
        measurements = start.recalled or _measure_nuclei(context, start, pieces, growth)
    rescoring.remember(context, measurements, start.made_from)

    scorer = _scorer(context, params, measurements, start.regions)
    lattice = Lattice.over(meta, tissue.mpp, engine.shelf("lattice"))
    grades, counts, texts = score_nuclei(engine, scorer, lattice, len(pieces.areas))
    scored = _Scored(
        measurements, scorer, counts, lattice, pieces, corners.result(), start.outlines
    )
    with (
        engine.meanwhile(partial(write_nuclei, context.file("nuclei.csv"), scorer, texts)),
        engine.meanwhile(partial(_describe, context, params, scored)) as described,
    ):
        classes = _save_images(context, growth.mask, measurements, grades)
    spread, by_region = described.result()
    context.provide(
        Measured(
            classes, measurements, scorer, growth, grades, counts, spread, start.outlines, by_region
        )
    )


def _start(context: Context, params: MeasureParams, *, recall: bool) -> _Start:
    regions, drawn = open_regions(context, params.regions) if params.regions else (None, [])
    made_from = rescoring.made_from(
        context, ring_um=float(params.ring_um), places=regions.digest() if regions else None
    )
    recalled = rescoring.recall(context, made_from) if recall else None
    warning_count = len(context.findings.warnings)
    return _Start(regions, drawn, made_from, recalled, set(context.summary), warning_count)


def _measure_nuclei(
    context: Context, start: _Start, pieces: Pieces, growth: Growth
) -> Measurements:
    engine = context.engine
    nuclei = context.require(Nuclei, "nuclei")
    readout = readout_of(context)
    numbered = number_nuclei(engine, nuclei, start.regions, pieces, context.meta, growth.halo)
    table = measure_intensities(engine, numbered, readout, growth, rescoring.table_shelf(context))
    summary = {
        key: value for key, value in context.summary.items() if key not in start.summary_keys
    }
    warnings = context.findings.warnings[start.warning_count :]
    return Measurements(numbered.ids, table, nuclei.marks is not None, summary, warnings)


def _scorer(
    context: Context, params: MeasureParams, measurements: Measurements, regions: Regions | None
) -> Scorer:
    tissue = context.require(Tissue, "tissue")
    mpp = tissue.mpp if tissue.mpp_known else None
    scorer = Scorer(measurements.table, regions, params.dab, params.compartment, mpp, context.meta)
    if not scorer.graded and (params.dab or params.compartment != "nucleus"):
        context.warn(
            "No DAB was recognised, so no cell is graded. If the slide has DAB, give --stain ihc."
        )
    return scorer


def _save_images(context: Context, mask: Raster, found: Measurements, grades: Grades) -> Image:
    """Save the ids and the classes; returns the classes."""
    ids_meta = label_meta(context.meta, {})
    classes_meta = label_meta(context.meta, CLASSES)
    outs = context.out(ids_meta, rescoring.IDS), context.out(classes_meta, _CLASSES)
    ids, classes = paint_labels(context.engine, mask, found.ids, grades, *outs)
    context.save(rescoring.IDS, Image(ids_meta, (ids,)))
    return context.save(_CLASSES, Image(classes_meta, (classes,)))


def _describe(
    context: Context, params: MeasureParams, scored: _Scored
) -> tuple[Spread, list[Figures]]:
    """Fill the summary, and write the regions and outlines. Also returns the rows of regions.csv."""
    scorer = scored.scorer
    hotspot_nuclei = params.hotspot_nuclei if scorer.graded else None
    strips = list(scorer.table.strips)
    spread = survey_lattice(context.engine, scored.lattice, strips, hotspot_nuclei)
    reckoner = Reckoner(scored.found.searched, scorer.graded, scorer.mpp, context.meta.frames)
    _summarise(context, reckoner, scored.counts, scored.pieces, spread)
    by_region = _write_regions(context, reckoner, scored.counts, scored.regions, scored.corners)
    _write_annotations(context, params, scored, spread, by_region)
    return spread, by_region


def _summarise(
    context: Context, reckoner: Reckoner, counts: Counts, pieces: Pieces, spread: Spread
) -> None:
    summary, meta = context.summary, context.meta
    summary.update(reckoner.of_slide(counts, pieces.areas))
    summary["hotspot"] = spread.hotspot.figures(meta.origin) if spread.hotspot else None
    if meta.frames > 1:
        summary["nuclei_by_frame"] = counts.by_plane.reshape(meta.frames, -1).sum(1).tolist()


def _write_regions(
    context: Context,
    reckoner: Reckoner,
    counts: Counts,
    regions: list[Outlined],
    tissue: Corners,
) -> list[Figures]:
    """Write regions.csv, if there are regions; returns its rows."""
    if not regions:
        return []
    rows = reckoner.of_regions(context.engine, counts, regions, tissue)
    write_region_table(context.file("regions.csv"), rows)
    return rows


def _write_annotations(
    context: Context,
    params: MeasureParams,
    scored: _Scored,
    spread: Spread,
    by_region: list[Figures],
) -> None:
    summary, place = context.summary, context.meta.place
    fields = list(zip(scored.regions, by_region, strict=False))  # not the classes
    if hotspot := spread.hotspot:
        fields.append((outlines.hotspot_outline(hotspot.place), summary["hotspot"]))
    pieces = outlines.piece_features(context.engine, scored.corners, summary["pieces"], place)
    lines = outlines.annotation_features(fields, place, scored=True)
    nuclei: Iterable[str] = ()
    if params.outlines and context.meta.shape[0] > 1:
        context.warn("--outlines is for single planes. The nuclei are in nuclei.ome.zarr.")
    elif params.outlines:
        nuclei = outlines.nucleus_features(context.engine, scored.scorer, scored.found.ids)
    write_features(context.file("annotations.geojson"), itertools.chain(pieces, lines, nuclei))


def needs(meta: Meta, params: MeasureParams) -> Needs:
    mpp = min(meta.mpp) if meta.mpp else ASSUMED_MPP
    reach = math.ceil(params.ring_um / max(mpp, _FINEST_MPP))
    planes = int(params.ring_um / meta.slice_um) if meta.slices > 1 and meta.slice_um else 0
    memory = 60 + 3 * meta.channels * meta.dtype.itemsize
    halo = planes, reach, reach
    return Needs(halo, memory, output=5, scratch=0.3, arrays=4, overhead=_TILE_OVERHEAD)


STEP = Step(
    MeasureParams, measure, needs, kind="analysis", folder=True, prepare=prepare, gil_bound=True
)
