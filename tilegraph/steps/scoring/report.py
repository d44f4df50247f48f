"""`report`: one offline page with which to check a slide's result by eye."""

from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np
from PIL import Image as Picture

from tilegraph.engine.sizing import Needs
from tilegraph.io.documents.pages import data_url, render
from tilegraph.io.image import Meta
from tilegraph.io.storage.paths import write_whole
from tilegraph.region import Region
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.histology.found_tissue import Tissue
from tilegraph.steps.scoring import pictures
from tilegraph.steps.scoring.classes import CLASSES
from tilegraph.steps.scoring.measure import Measured
from tilegraph.steps.scoring.scores import Scores

_OVERVIEW = 1600  # the most pixels along a side of the overview
_MAP = 800  # the same for the map of density
_CROP = 384  # pixels along a side of a crop: three fit across the page
_CROPS = 6
_HEAT = np.array([(255, 250, 225), (253, 190, 100), (225, 80, 70), (120, 20, 110), (20, 10, 60)])


class ReportParams(Params):
    pass


def report(context: Context, params: ReportParams) -> None:
    tissue = context.require(Tissue, "tissue")
    measured = context.require(Measured, "measure")
    meta = context.meta
    mpp = tissue.mpp if tissue.mpp_known else None
    places = _places_to_crop(measured.scores, meta)
    overview, *crops = _draw(context, tissue, measured, places)
    page = render(
        "report.html",
        name=PurePath(context.findings.input_name).name,
        meta=meta,
        findings=context.findings,
        summary=context.summary,
        classes=CLASSES,
        overview=overview,
        bar=pictures.scale_bar(meta.width, mpp),
        crops=[
            {
                "pictures": layers,
                "place": place,
                "box": _percentages(place, meta),
                "bar": pictures.scale_bar(place.shape[2], mpp),
            }
            for place, layers in zip(places, crops, strict=True)
        ],
        density=_density_map(measured.scores, meta, mpp),
    )
    write_whole(context.file("report.html"), page)


def _draw(
    context: Context, tissue: Tissue, measured: Measured, places: list[Region]
) -> list[pictures.Layers]:
    """The overview and then each crop, drawn by the workers."""
    slide, classes = tissue.slide, measured.classes.levels
    level = slide.level_within(_OVERVIEW)
    drawings = [partial(pictures.overview, slide.level(level), classes[level])]
    for place in places:
        drawings.append(
            partial(pictures.crop, place, slide.level(0), classes[0], measured.ids.levels[0])
        )
    numbers = range(len(drawings))
    return list(context.engine.each("pictures", lambda n: drawings[n](), numbers))


def _places_to_crop(scores: Scores, meta: Meta) -> list[Region]:
    """Crops that do not overlap, from the most crowded place down to sparse ones."""
    counts = scores.density.ravel()
    ranked = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    places: list[Region] = []
    for number in range(_CROPS):
        for cell in ranked[number * len(ranked) // _CROPS :]:
            row, column = divmod(int(cell), scores.density.shape[1])
            place = _crop_around((row + 0.5) * scores.cell, (column + 0.5) * scores.cell, meta)
            if not any((place & other).size for other in places):
                places.append(place)
                break
    return places


def _crop_around(y: float, x: float, meta: Meta) -> Region:
    """The crop centred there, or the nearest that lies within the image."""
    height = min(_CROP, meta.height)
    width = min(_CROP, meta.width)
    top = int(np.clip(y - height // 2, 0, meta.height - height))
    left = int(np.clip(x - width // 2, 0, meta.width - width))
    return Region((0, top, left), (1, top + height, left + width))


def _percentages(place: Region, meta: Meta) -> dict[str, float]:
    """Where a place lies on a picture of the whole image, as CSS has it."""
    return {
        "left": 100 * place.start[2] / meta.width,
        "top": 100 * place.start[1] / meta.height,
        "width": 100 * place.shape[2] / meta.width,
        "height": 100 * place.shape[1] / meta.height,
    }


def _density_map(scores: Scores, meta: Meta, mpp: float | None) -> dict[str, Any] | None:
    counts, cell = scores.density, scores.cell
    if not counts.any():
        return None
    stops = np.linspace(0, counts.max(), len(_HEAT))
    heat = np.stack([np.interp(counts, stops, channel) for channel in _HEAT.T], -1)
    heat[counts == 0] = 255
    scale = min(1, _MAP / max(meta.shape))
    size = max(1, round(meta.width * scale)), max(1, round(meta.height * scale))
    box = 0, 0, meta.width / cell, meta.height / cell  # the last cells overhang the image
    picture = Picture.fromarray(heat.astype(np.uint8)).resize(size, Picture.Resampling.NEAREST, box)
    return {
        "picture": data_url(picture, "png"),
        "colours": _HEAT.tolist(),
        "top": counts.max() / (cell * (mpp or 1)) ** 2 * 1e6,
        "unit": "mm²" if mpp else "million pixels",
    }


def needs(meta: Meta, params: ReportParams) -> Needs:
    return Needs(arrays=0)


STEP = Step(ReportParams, report, needs, kind="analysis", folder=True)
