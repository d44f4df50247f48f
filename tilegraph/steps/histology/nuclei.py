"""`nuclei`: the slide's stains, and the nuclei within its tissue."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from tilegraph.engine import Engine, Out, Tile, descend
from tilegraph.engine.sample import spread
from tilegraph.engine.sizing import Needs
from tilegraph.io.image import Meta
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region
from tilegraph.solvers.basics.filters import dilate
from tilegraph.solvers.histology.nuclear_signal import fit_signal
from tilegraph.solvers.histology.nuclei import SETTLE_REACH, NucleusFinder, settle
from tilegraph.solvers.histology.stains import fit_stains
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.histology.brightfield import level_near
from tilegraph.steps.histology.found_nuclei import Nuclei
from tilegraph.steps.histology.found_tissue import Tissue, read_where

_WORKING_MPP, _COARSEST_MPP = 0.5, 1.5
_WINDOW, _WINDOWS = 64, 128
_MOST_REACH = 215  # at 0.35 um, the finest that is worked on


def _plain(name: Any) -> str:
    return str(name).lower().replace("&", "")


class NucleiParams(Params):
    stain: Annotated[Literal["auto", "he", "ihc"], BeforeValidator(_plain)] = Field(
        "auto", description="H&E, or IHC with DAB and haematoxylin; auto tells them apart."
    )
    threshold: float = Field(
        0.35, gt=0, le=2, description="The least local contrast; a typical nucleus has 1."
    )
    nuclear_dab: bool = Field(
        True,
        description="The DAB marks nuclei, as in Ki-67. If not, haematoxylin alone finds them.",
    )
    area_um2: float = Field(8, ge=0, description="The smallest nucleus.")


def nuclei(context: Context, params: NucleiParams) -> None:
    engine, tissue = context.engine, context.require(Tissue, "tissue")
    level = level_near(_WORKING_MPP, tissue.mpp)
    mpp, image, mask = tissue.mpp * 2**level, tissue.slide.level(level), tissue.mask_at(level)
    windows, inside = _sample(engine, tissue, level)
    kind = None if params.stain == "auto" else params.stain
    if windows.size and (windows == windows[0]).all():
        context.warn("The image has no colour, so stains cannot be told apart: dark spots count.")
        kind = "he"
    stains = fit_stains(windows[:, inside], tissue.glass, kind)
    vectors = dict(zip(stains.names, map(list, (stains.haematoxylin, stains.other)), strict=True))
    context.summary.update(stain=stains.kind, stain_vectors=vectors)
    if mpp > _COARSEST_MPP:
        context.warn(f"At {mpp:.3g} um per pixel the image is too coarse for nuclei: tissue only.")
        context.provide(Nuclei(None, stains))
        return
    signal = fit_signal(windows, inside, stains, mpp, nuclear_dab=params.nuclear_dab)
    finder = NucleusFinder(signal, mpp, params.threshold)
    reach = finder.reach

    def find(tile: Tile, block: np.ndarray) -> np.ndarray | None:
        own = tile.crop(block)[0, 0]
        if not own.any():
            return None
        part = _trimmed(tile, own, reach)
        held = block[0, 0][part.read.within(tile.read)[1:]] > 0
        rgb = part.mirrored(read_where(image, part.read, held)[:, 0], reach)
        origin = part.write.start[1] - reach, part.write.start[2] - reach
        marks = np.zeros(tile.write.shape, np.uint16)
        found = finder.marks(rgb, part.mirrored(held, reach), origin)
        marks[part.write.within(tile.write)] = found[reach:-reach, reach:-reach]
        return marks

    def refine(tile: Tile, carried: np.ndarray, finer: Raster) -> np.ndarray:
        marks = carried[0, 0]
        rgb = read_where(finer, tile.read, dilate(marks > 0, 2))[:, 0]
        within = masks[tile.given].read(tile.read)[0]
        return settle(marks, signal(rgb)) * (within > 0)

    marks: Raster = engine.map(
        "find", find, [mask], Out(np.uint16), halo=(0, reach, reach), where=mask.touches
    )
    levels = range(level - 1, -1, -1)
    masks, images = [tissue.mask_at(k) for k in levels], [tissue.slide.level(k) for k in levels]
    marks = descend(engine, "settle", refine, marks, images, halo=(0, SETTLE_REACH, SETTLE_REACH))
    context.provide(Nuclei(marks, stains, params.area_um2 / tissue.mpp**2))


def _trimmed(tile: Tile, tissue: np.ndarray, reach: int) -> Tile:
    """The tile cut down to the box round its tissue."""
    (_, top, left), (ys, xs) = (
        tile.write.start,
        (np.flatnonzero(tissue.any(a)).tolist() for a in (1, 0)),
    )
    write = Region((0, top + ys[0], left + xs[0]), (1, top + ys[-1] + 1, left + xs[-1] + 1))
    return Tile(tile.index, write, write.grown((0, reach, reach)) & tile.bounds, tile.bounds)


def _sample(engine: Engine, tissue: Tissue, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Windows spread evenly over the tissue, as (3, window, y, x), and their pixels of tissue."""
    image, mask, scale = (
        tissue.slide.level(level),
        tissue.mask_at(level),
        2.0 ** (tissue.level - level),
    )
    size = np.minimum(image.shape[1:], _WINDOW)
    stride, across = max(1, int(_WINDOW / 4 / scale)), image.shape[2]

    def cells(tile: Tile, block: np.ndarray) -> np.ndarray:
        start = np.array(tile.write.start[1:])
        y, x = skip = -start % stride
        places = np.argwhere(block[0, 0, y::stride, x::stride]) * stride + start + skip
        return np.unique((places * scale // _WINDOW).astype(np.int64) @ (across, 1))

    parts = engine.gather("cells", cells, [tissue.mask], where=tissue.mask.touches)
    found = np.unique(np.concatenate([np.zeros(0, np.int64), *(part for _, part in parts)]))
    chosen = found[spread(len(found), _WINDOWS)]
    corners = np.minimum(np.stack(np.divmod(chosen, across), 1) * _WINDOW, image.shape[1:] - size)
    regions = [Region((0, *corner.tolist()), (1, *(corner + size).tolist())) for corner in corners]
    read = engine.each("windows", lambda r: np.concatenate([image.read(r), mask.read(r)]), regions)
    windows = np.concatenate([np.zeros((4, 0, *size), np.uint8), *read], 1)
    return windows[:3], windows[3] > 0


def needs(meta: Meta, params: NucleiParams) -> Needs:
    return Needs((0, _MOST_REACH, _MOST_REACH), memory=70, scratch=2.5)


STEP = Step(NucleiParams, nuclei, needs, kind="analysis")
