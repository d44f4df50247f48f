"""`report`: one offline page with which to check a slide's result by eye."""

from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np

from tilegraph.engine.sizing import Needs
from tilegraph.io.documents.pages import render
from tilegraph.io.image import LabelClass, Meta
from tilegraph.io.storage.paths import write_whole
from tilegraph.region import Region
from tilegraph.solvers.scoring.grades import thresholds_for
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.histology.found_tissue import Tissue
from tilegraph.steps.report import charts, pictures
from tilegraph.steps.scoring.classes import CLASSES, GRADE_CLASSES, NUCLEUS, POSITIVE, TISSUE
from tilegraph.steps.scoring.lattice import Spread
from tilegraph.steps.scoring.measure import Measured
from tilegraph.steps.scoring.outlines import HOTSPOT, hotspot_outline
from tilegraph.steps.scoring.region_files import Outlined

_OVERVIEW = 1600  # the most pixels along a side of the overview
_CROP = 384  # pixels along a side of a crop: three fit across the page
_CROPS = 6
_HOTSPOT_CROP = 1536  # the most pixels along a side of the hotspot's picture
_HOTSPOT_MARGIN = 24  # pixels
_CROWD = 48  # pixels; how crowded a place is, is judged on squares of about this side or more


class ReportParams(Params):
    pass


def report(context: Context, params: ReportParams) -> None:
    tissue = context.require(Tissue, "tissue")
    measured = context.require(Measured, "measure")
    meta, scorer, spread = context.meta, measured.scorer, measured.spread
    outlines = [*measured.regions]
    places = _places_to_crop(spread, meta)
    if spread.hotspot:
        outlines.append(hotspot_outline(spread.hotspot.place))
        places.append(_hotspot_crop(spread.hotspot.place, meta))
    painter = _crop_painter(tissue, measured)
    plane = int(measured.counts.by_plane.sum(1).argmax())  # the one with the most nuclei
    overview, *drawn = _draw(context, tissue, measured, painter, places, plane)
    crops = [
        _view(place, outlines, meta, measured) | {"layers": layers}
        for place, layers in zip(places, drawn, strict=True)
    ]
    hotspot = crops.pop() if spread.hotspot else None
    maps = charts.Maps(spread, scorer.regions, meta, tissue.mpp) if spread.counts.any() else None
    thresholds = thresholds_for(scorer.thresholds)
    page = render(
        "report.html",
        name=PurePath(context.findings.input_name).name,
        meta=meta,
        findings=context.findings,
        summary=context.summary,
        scorer=scorer,
        plane=divmod(plane, meta.slices),
        whole=_view(Region.of(meta.shape), outlines, meta, measured) | {"layers": overview},
        hotspot=hotspot,
        crops=crops,
        legends=_legends(measured, painter, inked=bool(context.summary.get("ink_fraction"))),
        density=maps.density(mpp_known=tissue.mpp_known) if maps else None,
        fraction=maps.positive_fraction() if maps and scorer.graded else None,
        histogram=charts.dab_histogram(measured.counts.by_dab, thresholds),
        by_grade=list(zip(GRADE_CLASSES, measured.counts.by_piece.sum(0).tolist(), strict=True)),
        regions=measured.region_figures,
    )
    write_whole(context.file("report.html"), page)


def _crop_painter(tissue: Tissue, measured: Measured) -> pictures.CropPainter:
    scorer = measured.scorer
    return pictures.CropPainter(
        tissue.slide.level(0),
        measured.measurements.ids,
        measured.grades,
        measured.growth,
        graded=scorer.graded,
        with_cells=scorer.compartment != "nucleus",
    )


def _draw(
    context: Context,
    tissue: Tissue,
    measured: Measured,
    painter: pictures.CropPainter,
    places: list[Region],
    plane: int,
) -> list[pictures.Layers]:
    """The overview and then each crop, drawn by the workers."""
    level = tissue.slide.level_within(_OVERVIEW)
    rasters = tissue.slide.level(level), measured.classes.levels[level], tissue.ink_at(level)
    overview = partial(pictures.overview, *rasters)

    def draw(place: Region | None) -> pictures.Layers:
        if place is None:
            return overview(plane)
        return painter(Region((plane, *place.start[1:]), (plane + 1, *place.stop[1:])))

    return list(context.engine.each("pictures", draw, [None, *places]))


def _legends(
    measured: Measured, painter: pictures.CropPainter, *, inked: bool
) -> dict[str, list[LabelClass]]:
    graded = measured.scorer.graded
    nuclei = [GRADE_CLASSES[0], CLASSES[POSITIVE]] if graded else [CLASSES[NUCLEUS]]
    regions = measured.scorer.regions.classes if measured.scorer.regions else []
    return {
        "overview": [CLASSES[TISSUE], *nuclei, *[pictures.INK] * inked],
        "crops": painter.legend,
        "outlines": [*[HOTSPOT] * bool(measured.spread.hotspot), *regions],
    }


def _view(
    place: Region, outlines: list[Outlined], meta: Meta, measured: Measured
) -> dict[str, Any]:
    """What the page needs to show a picture of `place`, and to mark it on the overview."""
    _, top, left = place.start
    _, height, width = place.shape
    x = left + meta.origin.x
    y = top + meta.origin.y
    return {
        "caption": f"x {x} to {x + width}, y {y} to {y + height}",
        "box": (left, top, width, height),
        "percentages": {
            "left": 100 * left / meta.width,
            "top": 100 * top / meta.height,
            "width": 100 * width / meta.width,
            "height": 100 * height / meta.height,
        },
        "bar": pictures.scale_bar(width, measured.scorer.mpp),
        "outlines": charts.outline_paths(outlines, place),
    }


def _places_to_crop(spread: Spread, meta: Meta) -> list[Region]:
    """Crops that do not overlap, from the most crowded place down to sparse ones."""
    coarse = spread.coarser(-(-_CROWD // spread.side))
    counts = coarse.counts[0].ravel()
    ranked = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    places: list[Region] = []
    for number in range(_CROPS):
        for square in ranked[number * len(ranked) // _CROPS :].tolist():
            row, column = divmod(square, coarse.counts.shape[2])
            place = _crop_around(
                (row + 0.5) * coarse.side, (column + 0.5) * coarse.side, _CROP, meta
            )
            if not any((place & other).size for other in places):
                places.append(place)
                break
    return places


def _hotspot_crop(field: Region, meta: Meta) -> Region:
    (_, top, left), (_, bottom, right) = field.start, field.stop
    side = min(max(field.shape) + 2 * _HOTSPOT_MARGIN, _HOTSPOT_CROP)
    return _crop_around((top + bottom) / 2, (left + right) / 2, side, meta)


def _crop_around(y: float, x: float, side: int, meta: Meta) -> Region:
    """The square centred there, or the nearest that lies within the image."""
    height = min(side, meta.height)
    width = min(side, meta.width)
    top = int(np.clip(y - height // 2, 0, meta.height - height))
    left = int(np.clip(x - width // 2, 0, meta.width - width))
    return Region((0, top, left), (1, top + height, left + width))


def needs(meta: Meta, params: ReportParams) -> Needs:
    return Needs(arrays=0)


STEP = Step(ReportParams, report, needs, kind="analysis", folder=True)
