"""`measure`: the slide's label images, its table of nuclei, its outlines and its figures."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from tilegraph.engine import Engine, Shelf, Tile
from tilegraph.engine.sizing import Needs
from tilegraph.io.documents.annotations import features, write_features
from tilegraph.io.documents.tables import csv_lines, write_csv
from tilegraph.io.image import Image, LabelClass, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Constant
from tilegraph.region import Region
from tilegraph.solvers.objects.components import AREA, BOTTOM, FIRST, LEFT, RIGHT, SUMS, TOP
from tilegraph.solvers.objects.outlines import find_corners, polygons
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.histology.found_nuclei import Nuclei
from tilegraph.steps.histology.found_tissue import Tissue, full_pixels
from tilegraph.steps.histology.nucleus_table import DIGITS, NucleusTable
from tilegraph.steps.inputs.label_images import label_meta
from tilegraph.steps.objects.components import find_components, summing
from tilegraph.steps.objects.outlines import trace

CLASSES = {
    0: LabelClass("Background", (0, 0, 0)),
    1: LabelClass("Tissue", (0, 170, 120)),
    2: LabelClass("Nucleus", (0, 90, 255)),
    3: LabelClass("Positive", (255, 40, 40)),
}
_NEGATIVE = LabelClass("Negative", CLASSES[2].color)
_DENSITY_CELLS, _DENSITY_UM = 160, 50  # at most this many cells across, of at least this size


class MeasureParams(Params):
    outlines: bool = Field(False, description="Put each nucleus's outline in the GeoJSON too.")


@dataclass(frozen=True)
class Measured:
    """What the report shows."""

    classes: Image
    ids: Image
    density: np.ndarray  # nuclei in each square cell
    cell: int  # its side in pixels


def measure(context: Context, params: MeasureParams) -> None:
    engine, meta = context.engine, context.meta
    tissue, nuclei = context.require(Tissue, "tissue"), context.require(Nuclei, "nuclei")
    pieces, areas = _pieces(engine, tissue, meta)
    marks = nuclei.marks or Constant(meta.shape, 0, np.uint16)
    rows = NucleusTable(
        tissue.slide.level(0), nuclei.stains, tissue.mpp if tissue.mpp_known else None
    )
    least = nuclei.least_area
    found = find_components(
        engine, "nuclei", marks, rows.measure, lambda table: table[:, AREA] >= least
    )
    resolver, shelf = found.resolver, engine.shelf("rows")
    mask, factor = tissue.mask_at(0), 2**tissue.level
    cell = math.ceil(max(max(meta.shape) / _DENSITY_CELLS, _DENSITY_UM / tissue.mpp))
    cells = math.ceil(meta.height / cell), math.ceil(meta.width / cell)

    def paint(tile: Tile, classes: np.ndarray) -> tuple[list[np.ndarray | None], Any]:
        if tile.given is None:
            return [classes, None], None
        local = resolver(tile, marks.read(tile.write))
        positive = rows.positive(local.table)
        local.objects.paint((positive + np.uint8(2)) * (local.ids > 0), classes[0, 0])
        table, positive = local.table[local.owned], positive[local.owned]
        y, x = np.divmod(table[:, FIRST], meta.width)
        under = tile.write.coarser(factor)
        piece = pieces.read(under)[0, 0, y // factor - under.start[1], x // factor - under.start[2]]
        shelf.put(tile.index, (local.ids[local.owned], table, piece))
        keys = np.stack([piece, positive, y // cell, x // cell], 1)
        return [classes, local.paint(local.ids)], np.unique(keys, axis=0, return_counts=True)

    class_meta, id_meta = label_meta(meta, CLASSES), label_meta(meta, {})
    outs = [context.out(class_meta, "classes.ome.zarr"), context.out(id_meta, "nuclei.ome.zarr")]
    (classes, ids), notes = engine.map_many(
        "paint", paint, [mask], outs, where=mask.touches, given=found.given
    )
    counts, density = np.zeros((len(areas) + 1, 2), int), np.zeros(cells, int)
    for keys, number in notes.values():
        np.add.at(counts, (keys[:, 0], keys[:, 1]), number)
        np.add.at(density, (keys[:, 2], keys[:, 3]), number)
    ihc = nuclei.stains.kind == "ihc"

    def figures(split: np.ndarray) -> dict[str, Any]:
        total, positive = int(split.sum()), int(split[1])
        return {
            "nuclei": total if nuclei.marks else None,
            "positive": positive if ihc and nuclei.marks else None,
            "positive_fraction": positive / total if ihc and total else None,
        }

    about = [
        {"id": piece, "area": area, "tissue_mm2": tissue.mm2(area), **figures(counts[piece])}
        for piece, area in enumerate(areas, 1)
    ]
    context.summary.update(figures(counts.sum(0)), pieces=about)
    across = engine.grid(meta.shape).counts[2]
    bands = [list(band) for _, band in itertools.groupby(notes, lambda index: index // across)]
    write_csv(context.file("nuclei.csv"), rows.header, _csv(engine, rows, shelf, bands))
    lines = _tissue_features(trace(engine, "trace", pieces, factor, meta.shape)[1], about)
    detections = _detections(engine, rows, shelf, bands, ids) if params.outlines else ()
    write_features(context.file("annotations.geojson"), itertools.chain(lines, detections))
    saved = (
        context.save("classes.ome.zarr", Image(class_meta, (classes,))),
        context.save("nuclei.ome.zarr", Image(id_meta, (ids,))),
    )
    context.provide(Measured(*saved, density, cell))


def _pieces(engine: Engine, tissue: Tissue, meta: Meta) -> tuple[Raster, list[int]]:
    """The pieces of tissue, numbered on the mask's level, and their full-resolution areas."""
    area = summing(partial(full_pixels, level=tissue.level, shape=meta.shape))
    ids, table = find_components(engine, "pieces", tissue.mask, area).number(engine, "piece-ids")
    return ids, table[:, SUMS:].sum(1).tolist()


def _streamed(
    engine: Engine, name: str, text_of: Callable[[list[int]], str], bands: list[list[int]]
) -> Iterator[str]:
    """The text of each row of tiles, in order. Workers make it, and it goes through storage."""
    texts = engine.shelf(name)
    jobs = list(enumerate(bands))
    list(engine.each(name, lambda job: texts.put(job[0], text_of(job[1])), jobs))
    return (texts.get(number) for number in range(len(bands)))


def _csv(engine: Engine, rows: NucleusTable, shelf: Shelf, bands: list[list[int]]) -> Iterator[str]:
    def text_of(band: list[int]) -> str:
        ids, table, pieces = map(np.concatenate, zip(*map(shelf.get, band), strict=True))
        order = np.argsort(ids)
        return csv_lines(rows.columns(ids[order], table[order], pieces[order]), DIGITS)

    return _streamed(engine, "csv", text_of, bands)


def _tissue_features(outlines: np.ndarray, pieces: list[dict[str, Any]]) -> list[str]:
    extras = (
        {
            "name": f"Piece {piece['id']}",
            "measurements": {k: v for k, v in piece.items() if v is not None and k != "id"},
        }
        for piece in pieces
    )
    return features(outlines, "annotation", [CLASSES[1]] * len(pieces), extras)


def _detections(
    engine: Engine, rows: NucleusTable, shelf: Shelf, bands: list[list[int]], image: Raster
) -> Iterator[str]:
    plain = _NEGATIVE if rows.stains.kind == "ihc" else CLASSES[2]

    def of_tile(index: int) -> Iterator[tuple[int, str]]:
        ids, table, _ = shelf.get(index)
        if not len(ids):
            return iter(())
        top, left = table[:, [TOP, LEFT]].min(0).tolist()
        block = image.read(Region((0, top, left), (1, *table[:, [BOTTOM, RIGHT]].max(0).tolist())))
        corners = find_corners(np.pad(block[0, 0], 1), (top - 1, left - 1))
        _, outlines = polygons(corners[np.isin(corners[:, 0], ids)])
        classes = [CLASSES[3] if positive else plain for positive in rows.positive(table)]
        numbers = zip(ids.tolist(), table[:, AREA].tolist(), strict=True)
        extras = ({"measurements": {"id": number, "area": area}} for number, area in numbers)
        return zip(ids.tolist(), features(outlines, "detection", classes, extras), strict=True)

    def text_of(band: list[int]) -> str:
        return ",\n".join(line for _, line in sorted(itertools.chain(*map(of_tile, band))))

    return _streamed(engine, "outlines", text_of, bands)


def needs(meta: Meta, params: MeasureParams) -> Needs:
    return Needs(memory=70, output=5, scratch=0.2, arrays=4)


STEP = Step(MeasureParams, measure, needs, kind="analysis", folder=True)
