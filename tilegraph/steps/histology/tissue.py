"""`tissue`: glass from tissue on a coarse level, with the border settled on the way down."""

import math
import operator
from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import Field

from tilegraph.engine import Engine, Out, Pyramid, Tile, descend, sample_pixels
from tilegraph.engine.sizing import Needs
from tilegraph.errors import InputError
from tilegraph.io.image import Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Constant, OnePlane
from tilegraph.region import Triple
from tilegraph.solvers.histology.glass import Glass, fit_glass, is_dark_field
from tilegraph.solvers.histology.tissue import (
    REFINE_REACH,
    TissueFinder,
    needed_by_refine,
    refine,
)
from tilegraph.steps.base import InputFile, Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.fluorescence.channels import Channels
from tilegraph.steps.fluorescence.recognition import asked_for, recognise
from tilegraph.steps.histology import brightfield
from tilegraph.steps.histology.coarse_tissue import LEAST_STAINED, CoarseLevel
from tilegraph.steps.histology.found_tissue import Tissue, read_where
from tilegraph.steps.histology.pieces import find_pieces, full_area
from tilegraph.steps.inputs.masks import open_mask

_SAMPLE = 100_000  # pixels from which the glass and the pens are fitted
_TILE = 1024  # pixels; the levels used here are small, and must still be shared among the workers
_OVERVIEW = 1024  # pixels; a small image starts finer than `coarse_um`, to show about this many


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
    engine = _with_small_tiles(context.engine)
    found = None
    channels = recognise(context)
    if not channels:
        found = _on_glass(context, engine, params)
    if not found:
        # `recognise` may have sampled the channels already, and no two passes share a name.
        channels = channels or Channels.of(replace(context, engine=context.engine.scoped("dark")))
        found = _whole_field(context, engine, channels, params)
    context.provide(found)
    _summarise(context, engine, found)
    if not context.summary["tissue_fraction"]:
        context.warn("The mask marks no tissue." if params.mask else "No tissue was found.")


def _on_glass(context: Context, engine: Engine, params: TissueParams) -> Tissue | None:
    """The tissue of a brightfield slide; None if its overview turns out to be fluorescence."""
    meta = context.meta
    try:
        brightfield.check_brightfield(meta)
    except InputError as error:
        raise context.refuse(str(error)) from error
    mpp, known = brightfield.pixel_size(context)
    slide = Pyramid(engine, brightfield.as_rgb(context))
    coarse, fine = _levels(slide, mpp, known, params)

    colours = engine.map("overview", lambda _, rgb: rgb, [slide.level(coarse)], Out(np.uint8, 3))
    sample = sample_pixels(engine, "sample", colours, _SAMPLE)
    if is_dark_field(sample):
        if asked_for(context) == "brightfield":
            raise context.refuse(f"has a dark background. {brightfield.AS_FLUORESCENCE}")
        return None
    glass = fit_glass(sample, grey=meta.channels == 1)

    if params.mask:
        fine = _level_of_given_mask(slide, fine)
        mask = _given_mask(engine, params.mask, meta, fine)
        return Tissue(slide, mask, fine, glass.colour, mpp, known)

    finder = TissueFinder(glass, mpp * 2**coarse, params.gap_um)
    level = CoarseLevel(engine, context.engine, colours, finder)
    bits = level.judge(sample)
    rough = level.tissue(bits, params.hole_um2, params.piece_um2)
    finer = [slide.level(number) for number in reversed(range(fine, coarse))]
    least = min(params.piece_um2 / mpp**2, LEAST_STAINED * meta.height * meta.width) / 4**fine
    with engine.meanwhile(partial(level.ink, bits, rough)) as ink:
        halo = 0, REFINE_REACH, REFINE_REACH
        settled = descend(engine, "border", partial(_refine, glass), rough, finer, halo=halo)
        # Labelling is so quick that it is better done in the step's larger tiles.
        pieces = find_pieces(context.engine, "crumbs", settled, fine, meta.shape, least)
    return Tissue(slide, pieces.mask, fine, glass.colour, mpp, known, ink.result(), coarse, pieces)


def _whole_field(
    context: Context, engine: Engine, channels: Channels, params: TissueParams
) -> Tissue:
    """Fluorescence shows no tissue apart from what is stained, so all of the image counts."""
    meta = context.meta
    mpp, known = brightfield.pixel_size(context)
    slide = Pyramid(engine.scoped("composite"), channels.composite())
    level = slide.level_within(_OVERVIEW)
    mask: Raster = Constant(slide.shape(level), 1, np.uint8)
    if params.mask:
        level = _level_of_given_mask(slide, brightfield.level_near(params.fine_um, mpp))
        plane = _given_mask(engine, params.mask, meta, level)
        if plane.shape[0] > 1:
            raise InputError(
                f"{params.mask.name}: has several planes. The mask of `segment` is one plane, which "
                "holds for every slice and frame; choose those with --crop."
            )
        mask = OnePlane(plane, meta.shape[0])
    context.provide(channels)
    legend = zip(channels.titles, channels.colours, strict=True)
    context.summary["channels"] = [{"name": name, "color": colour} for name, colour in legend]
    return Tissue(slide, mask, level, (0, 0, 0), mpp, known)


def _with_small_tiles(engine: Engine) -> Engine:
    depth, height, width = engine.tile
    return replace(engine, tile=(depth, min(height, _TILE), min(width, _TILE)))


def _levels(slide: Pyramid, mpp: float, known: bool, params: TissueParams) -> tuple[int, int]:
    """The level on which tissue is found, and the one on which its border ends."""
    coarsest = brightfield.level_near(params.coarse_um, mpp)
    fine = min(brightfield.level_near(params.fine_um, mpp), coarsest)
    # An image with no pixel size may itself be an overview, so it is shrunk no more than it must be.
    finest_start = fine + 1 if known else fine
    return min(coarsest, max(slide.level_within(_OVERVIEW), finest_start)), fine


def _level_of_given_mask(slide: Pyramid, fine: int) -> int:
    """A given mask is followed more closely than a found one, and exactly on a small image."""
    return max(fine - 1, 0) if slide.level_within(4 * _OVERVIEW) else 0


def _given_mask(engine: Engine, file: InputFile, meta: Meta, level: int) -> Raster:
    given = open_mask(engine, file, meta, level, lines=False)
    return engine.map("given", lambda _, block: block, [given], Out(np.uint8), where=given.touches)


def _summarise(context: Context, engine: Engine, found: Tissue) -> None:
    shape = context.meta.shape
    pixels = shape[1] * shape[2]
    if found.pieces:
        area = sum(found.pieces.areas)
    else:
        area = _area(engine, "area", found.mask, found.level, shape)
    inked = _area(engine, "ink", found.ink, found.ink_level, shape) if found.ink else None
    context.summary.update(
        mpp=round(found.mpp, 6) if found.mpp_known else None,
        tissue_fraction=area / pixels,
        tissue_mm2=found.mm2(area),
        ink_fraction=None if inked is None else inked / pixels,
        ink_mm2=None if inked is None else found.mm2(inked),
        glass_color=list(found.glass),
    )


def _area(engine: Engine, name: str, mask: Raster, level: int, shape: Triple) -> int:
    """Of a mask on a pyramid level, in full-resolution pixels."""
    count = partial(full_area, level, shape)
    return engine.reduce(name, count, [mask], operator.add, where=mask.touches) or 0


def _refine(glass: Glass, tile: Tile, carried: np.ndarray, image: Raster) -> np.ndarray:
    rgb = read_where(image, tile.read, needed_by_refine(carried[0, 0]))
    return refine(carried[0], rgb, glass)


def needs(meta: Meta, params: TissueParams) -> Needs:
    reach = 2 * REFINE_REACH + 5 * math.ceil(params.gap_um / params.fine_um)
    return Needs((0, reach, reach), memory=110, scratch=0.3, arrays=1)


STEP = Step(TissueParams, tissue, needs, kind="analysis")
