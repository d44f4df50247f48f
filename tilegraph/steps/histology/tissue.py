"""`tissue`: glass from tissue on a coarse level, with the border settled on the way down."""

import math
import operator
from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import Field

from tilegraph.engine import Engine, Out, Pyramid, Tile, descend, sample_pixels
from tilegraph.engine.sizing import Needs
from tilegraph.io.image import Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Mapped
from tilegraph.region import triple
from tilegraph.solvers.histology.glass import Glass, fit_glass, is_dark_field
from tilegraph.solvers.histology.tissue import (
    INK,
    REFINE_REACH,
    SOLID,
    STAINED,
    VOID,
    TissueFinder,
    needed_by_refine,
    refine,
)
from tilegraph.solvers.objects.components import AREA, BOTTOM, LEFT, RIGHT, SUMS, TOP
from tilegraph.steps.base import InputFile, Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.histology import brightfield
from tilegraph.steps.histology.found_tissue import Tissue, full_pixels, read_where
from tilegraph.steps.inputs.masks import open_mask
from tilegraph.steps.objects.components import Measure, find_components, summing

_SAMPLE, _TILE = 100_000, 1024
_OVERVIEW = 1024  # pixels; a small image starts finer than `coarse_um`, to show about this many
_OPEN_HOLE = 0.1  # of the image: the most that a hole may take if the image's edge cuts it
_STAINED = 0.04  # the least stained share of a piece; fat has little more


class TissueParams(Params):
    mask: InputFile | None = Field(
        None, description="Use this for the tissue: an image at any scale, or GeoJSON."
    )
    coarse_um: float = Field(8, ge=1, le=100, description="Pixel size at which tissue is found.")
    fine_um: float = Field(
        2, gt=0, le=100, description="Pixel size at which its border is settled."
    )
    gap_um: float = Field(20, gt=0, le=100, description="Narrower gaps in tissue are closed.")
    hole_um2: float = Field(
        15_000, ge=0, description="Smaller holes, such as fat cells, are filled."
    )
    piece_um2: float = Field(400, ge=0, description="Pieces with less stained area are dropped.")


def tissue(context: Context, params: TissueParams) -> None:
    meta, (depth, *sides) = context.meta, context.engine.tile
    # Its levels are small, and must still be shared among the workers.
    engine = replace(context.engine, tile=triple([depth, *(min(side, _TILE) for side in sides)]))
    mpp, known = brightfield.pixel_size(context)
    slide = Pyramid(engine, brightfield.as_rgb(context))
    coarsest = brightfield.level_near(params.coarse_um, mpp)
    finest = min(brightfield.level_near(params.fine_um, mpp), coarsest)
    top = min(coarsest, max(slide.level_within(_OVERVIEW), finest + known))
    colours = engine.map("overview", lambda _, rgb: rgb, [slide.level(top)], Out(np.uint8, 3))
    sample = sample_pixels(engine, "sample", colours, _SAMPLE)
    if is_dark_field(sample):
        raise context.refuse(
            "has a dark background, as fluorescence does; `segment` needs brightfield. "
            + brightfield.OTHER_COMMANDS
        )
    glass = fit_glass(sample, grey=meta.channels == 1)
    mask: Raster
    if params.mask:
        # A given mask is followed more closely than a found one.
        finest = max(finest - 1, 0) if slide.level_within(4 * _OVERVIEW) else 0
        given = open_mask(engine, params.mask, meta, finest, lines=False)
        mask = engine.map(
            "given", lambda _, block: block, [given], Out(np.uint8), where=given.touches
        )
    else:
        mask = _find(engine, colours, TissueFinder(glass, mpp * 2**top, params.gap_um), params)
        finer = [slide.level(level) for level in reversed(range(finest, top))]
        halo = 0, REFINE_REACH, REFINE_REACH
        mask = descend(engine, "border", partial(_refine, glass), mask, finer, halo=halo)
        least = min(params.piece_um2 / mpp**2, _STAINED * meta.height * meta.width) / 4**finest
        whole = find_components(engine, "crumbs", mask, keep=lambda table: table[:, AREA] >= least)
        mask = whole.paint(engine, "tidy", lambda local: local.ids > 0, Out(np.uint8))
    found = Tissue(slide, mask, finest, glass.colour, mpp, known)

    def count(tile: Tile, block: np.ndarray) -> int:
        return int(full_pixels(tile.write, finest, meta.shape).sum(where=block[0, 0] > 0))

    area = engine.reduce("area", count, [mask], operator.add, where=mask.touches) or 0
    context.provide(found)
    context.summary.update(
        mpp=round(mpp, 6) if known else None,
        tissue_fraction=area / (meta.height * meta.width),
        tissue_mm2=found.mm2(area),
        glass_color=list(glass.colour),
    )
    if not area:
        context.warn("The mask marks no tissue." if params.mask else "No tissue was found.")


def _find(engine: Engine, colours: Raster, finder: TissueFinder, params: TissueParams) -> Raster:
    halo, pixel, (_, height, width) = (0, finder.reach, finder.reach), finder.mpp**2, colours.shape
    bytes_ = Out(np.uint8)
    bits = engine.map(
        "classify", lambda _, rgb: finder.classify(rgb[:, 0])[None], [colours], bytes_, halo=halo
    )

    def counting(bit: int) -> Measure:
        return summing(lambda region: bits.read(region) & bit > 0)

    def is_hole(table: np.ndarray) -> np.ndarray:
        cut = (table[:, [TOP, LEFT, BOTTOM, RIGHT]] == (0, 0, height, width)).any(1)
        area, ink = table[:, AREA], table[:, SUMS]
        small = (area * pixel <= params.hole_um2) & ~(cut & (area > _OPEN_HOLE * height * width))
        return small & (ink * pixel < params.hole_um2 / 10)

    gaps = Mapped(bits, lambda block: block & SOLID == 0)
    holes = find_components(engine, "holes", gaps, counting(INK | VOID), is_hole)
    filled = holes.paint(engine, "fill", lambda local: local.ids > 0, bytes_)
    candidates = engine.map(
        "candidates",
        lambda _, block, hole: finder.candidates((block | hole * np.uint8(SOLID))[0, 0])[None],
        [bits, filled],
        bytes_,
        halo=halo,
        where=lambda region: bits.touches(region) or filled.touches(region),
    )
    least = min(params.piece_um2 / pixel, _STAINED * height * width)

    def is_tissue(table: np.ndarray) -> np.ndarray:
        return table[:, SUMS] >= np.maximum(_STAINED * table[:, AREA], least)

    pieces = find_components(engine, "pieces", candidates, counting(STAINED), is_tissue)
    return pieces.paint(engine, "keep", lambda local: local.ids > 0, bytes_)


def _refine(glass: Glass, tile: Tile, carried: np.ndarray, image: Raster) -> np.ndarray:
    rgb = read_where(image, tile.read, needed_by_refine(carried[0, 0]))
    return refine(carried[0], rgb, glass)


def needs(meta: Meta, params: TissueParams) -> Needs:
    brightfield.check_brightfield(meta)
    reach = 2 * REFINE_REACH + 5 * math.ceil(params.gap_um / params.fine_um)
    return Needs((0, reach, reach), memory=110, scratch=0.3, arrays=1)


STEP = Step(TissueParams, tissue, needs, kind="analysis")
