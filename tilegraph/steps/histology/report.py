"""`report`: one offline page with which to check a slide's result by eye."""

import math
from pathlib import PurePath
from typing import Any

import numpy as np
from PIL import Image as Picture

from tilegraph.engine.sizing import Needs
from tilegraph.io.documents.pages import data_url, render
from tilegraph.io.image import Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.storage.paths import write_whole
from tilegraph.region import Region
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.histology.found_tissue import Tissue
from tilegraph.steps.histology.measure import CLASSES, Measured

_OVERVIEW, _CROP, _CROPS = 1600, 384, 6
_HEAT = np.array([(255, 250, 225), (253, 190, 100), (225, 80, 70), (120, 20, 110), (20, 10, 60)])


class ReportParams(Params):
    pass


def report(context: Context, params: ReportParams) -> None:
    tissue, measured = context.require(Tissue, "tissue"), context.require(Measured, "measure")
    meta, findings = context.meta, context.findings
    level = tissue.slide.level_within(_OVERVIEW)
    full = tissue.slide.level(0), measured.classes.levels[0], measured.ids.levels[0]
    small = tissue.slide.level(level), measured.classes.levels[level]
    places = _places(measured, meta) if context.summary["tissue_fraction"] else []

    def draw(place: Region | None) -> tuple[str, str]:
        return _crop(place, *full) if place else _overview(*small)

    overview, *drawn = context.engine.each("pictures", draw, [None, *places])
    mpp = tissue.mpp if tissue.mpp_known else None

    def shares(region: Region) -> dict[str, float]:
        (_, y, x), (_, height, width) = region.start, region.shape
        sizes = (x, meta.width), (y, meta.height), (width, meta.width), (height, meta.height)
        values = (100 * part / whole for part, whole in sizes)
        return dict(zip(("left", "top", "width", "height"), values, strict=True))

    crops = [
        {
            "pictures": pictures,
            "place": place,
            "box": shares(place),
            "bar": _bar(place.shape[2], mpp),
        }
        for place, pictures in zip(places, drawn, strict=True)
    ]
    page = render(
        "report.html",
        name=PurePath(findings.input_name).name,
        meta=meta,
        findings=findings,
        summary=context.summary,
        classes=CLASSES,
        overview=overview,
        bar=_bar(meta.width, mpp),
        crops=crops,
        density=_density(measured, meta, mpp),
    )
    write_whole(context.file("report.html"), page)


def _places(measured: Measured, meta: Meta) -> list[Region]:
    """Crops that do not overlap, from the most crowded place down to sparse ones."""
    counts = measured.density.ravel()
    ranked = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    size = np.minimum((meta.height, meta.width), _CROP)
    places: list[Region] = []
    for start in range(_CROPS):
        for cell in ranked[start * len(ranked) // _CROPS :]:
            centre = (
                np.array(np.unravel_index(cell, measured.density.shape)) + 0.5
            ) * measured.cell
            y, x = (
                np.clip(centre - size // 2, 0, (meta.height, meta.width) - size)
                .astype(int)
                .tolist()
            )
            place = Region((0, y, x), (1, y + int(size[0]), x + int(size[1])))
            if not any((place & other).size for other in places):
                places.append(place)
                break
    return places


def _overview(slide: Raster, classes: Raster) -> tuple[str, str]:
    labels = classes.read_all()[0, 0]
    tints = labels.copy()
    tints[_rims(labels > 0)] = 4
    return _photo(slide.read_all()), _overlay(tints, (0, 45, 200, 220, 255))


def _crop(place: Region, slide: Raster, classes: Raster, ids: Raster) -> tuple[str, str]:
    labels = classes.read(place)[0, 0]
    lines = np.where(_rims(ids.read(place)[0, 0]), labels, 4 * _rims(labels > 0))
    lines[lines == 2] = 5  # blue would not show on haematoxylin
    return _photo(slide.read(place)), _overlay(lines, (0, 0, 0, 255, 255, 255))


def _rims(labels: np.ndarray) -> np.ndarray:
    """The outermost pixels of each object."""
    around = np.pad(labels, 1, mode="edge")
    sides = around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:]
    return (labels > 0) & np.any([side != labels for side in sides], 0)


def _photo(block: np.ndarray) -> str:
    return data_url(Picture.fromarray(np.moveaxis(block[:, 0], 0, -1)), "jpeg", quality=88)


def _overlay(indices: np.ndarray, opacity: tuple[int, ...]) -> str:
    colours = [*(entry.color for entry in CLASSES.values()), CLASSES[1].color, (255, 235, 0)]
    picture = Picture.fromarray(indices.astype(np.uint8))
    picture.putpalette(np.array(colours, np.uint8).tobytes())
    return data_url(picture, "png", transparency=bytes(opacity))


def _bar(width: int, mpp: float | None) -> dict[str, Any]:
    """A scale bar of a round length, up to a quarter of the picture."""
    most = width * (mpp or 1) / 4
    power = 10 ** math.floor(math.log10(most))
    length = max(n * power for n in (1, 2, 5) if n * power <= most)
    text = f"{length / 1000:g} mm" if length >= 1000 else f"{length:g} µm"
    return {"share": 25 * length / most, "text": text if mpp else f"{length:g} px"}


def _density(measured: Measured, meta: Meta, mpp: float | None) -> dict[str, Any] | None:
    counts, cell = measured.density, measured.cell
    if not counts.any():
        return None
    stops = np.linspace(0, counts.max(), len(_HEAT))
    heat = np.stack([np.interp(counts, stops, channel) for channel in _HEAT.T], -1)
    heat[counts == 0] = 255
    # The last cells overhang the image.
    scale = min(1, 800 / max(meta.shape))
    size = max(1, round(meta.width * scale)), max(1, round(meta.height * scale))
    box = 0, 0, meta.width / cell, meta.height / cell
    picture = Picture.fromarray(heat.astype(np.uint8)).resize(size, Picture.Resampling.NEAREST, box)
    return {
        "picture": data_url(picture, "png"),
        "colours": _HEAT.tolist(),
        "top": counts.max() / (cell * (mpp or 1)) ** 2 * 1e6,
        "unit": "mm²" if mpp else "million pixels",
    }


STEP = Step(
    ReportParams, report, lambda meta, params: Needs(arrays=0), kind="analysis", folder=True
)
