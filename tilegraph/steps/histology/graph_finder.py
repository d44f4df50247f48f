"""The graph finder on a slide: nuclei on one level, and their borders settled on each finer one."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from tilegraph.engine import Engine, Out, Tile, descend
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region
from tilegraph.solvers.basics.filters import dilate
from tilegraph.solvers.histology.nuclear_signal import Signal
from tilegraph.solvers.histology.nuclei import SETTLE_REACH, NucleusFinder, settle
from tilegraph.solvers.objects.runs import runs_of
from tilegraph.steps.histology.found_tissue import Tissue, read_under, read_where


def find_by_graph(engine: Engine, tissue: Tissue, level: int, finder: NucleusFinder) -> Raster:
    """Marks at full resolution, as `Nuclei` holds them. `finder` is made for the pyramid's `level`."""
    mask = tissue.mask_at(level)
    marks = engine.map(
        "find",
        partial(_find, finder, tissue.slide.level(level)),
        [mask],
        Out(np.uint16),
        halo=(0, finder.reach, finder.reach),
        where=mask.touches,
    )
    finer = range(level - 1, -1, -1)
    masks = [tissue.mask_at(number) for number in finer]
    images = [tissue.slide.level(number) for number in finer]
    refine = partial(_settle, finder.signal, masks)
    return descend(engine, "settle", refine, marks, images, halo=(0, SETTLE_REACH, SETTLE_REACH))


def _find(finder: NucleusFinder, image: Raster, tile: Tile, mask: np.ndarray) -> np.ndarray | None:
    own_tissue = tile.crop(mask)[0, 0]
    if not own_tissue.max():
        return None
    reach = finder.reach
    part = _trimmed(tile, own_tissue, reach)
    tissue = mask[0, 0][part.read.within(tile.read)[1:]] > 0
    rgb = read_under(image, part.read, runs_of(tissue))[:, 0]
    origin = part.write.start[1] - reach, part.write.start[2] - reach
    if part.read != part.write.grown((0, reach, reach)):
        rgb = part.mirrored(rgb, reach)
        tissue = part.mirrored(tissue, reach)
    found = finder.marks(rgb, tissue, origin)
    marks = np.zeros(tile.write.shape, np.uint16)
    marks[part.write.within(tile.write)] = found[reach:-reach, reach:-reach]
    return marks


def _trimmed(tile: Tile, tissue: np.ndarray, reach: int) -> Tile:
    """The tile cut down to the box round its tissue."""
    _, top, left = tile.write.start
    rows = np.flatnonzero(tissue.max(1)).tolist()
    columns = np.flatnonzero(tissue.max(0)).tolist()
    start = 0, top + rows[0], left + columns[0]
    write = Region(start, (1, top + rows[-1] + 1, left + columns[-1] + 1))
    return Tile(tile.index, write, write.grown((0, reach, reach)) & tile.bounds, tile.bounds)


def _settle(
    signal: Signal, masks: Sequence[Raster], tile: Tile, carried: np.ndarray, image: Raster
) -> np.ndarray:
    marks = carried[0, 0]
    rgb = read_where(image, tile.read, dilate(marks > 0, 2))[:, 0]
    in_tissue = masks[tile.given].read(tile.read)[0] > 0
    return settle(marks, signal(rgb)) * in_tissue
