"""Denoising down a pyramid, for noise that is uneven, correlated or very strong.

Each level of 2 x 2 means is stabilised and denoised on its own, and then takes its low frequencies
from the coarser level's result. Small patches thus reach blotches and faint shapes four times their
size. The coarsest level keeps the input's local means, and hands them down to the others.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tilegraph.engine import Tile
from tilegraph.engine.sizing import Needs
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import halved_shape
from tilegraph.region import Region, Triple, triple
from tilegraph.solvers.noise.blocks import SIDE
from tilegraph.solvers.noise.halving import halved
from tilegraph.solvers.noise.model import white_model
from tilegraph.solvers.noise.spectrum import LEVELS
from tilegraph.solvers.noise.spots import SPOTS_REACH
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.levels import is_colour
from tilegraph.steps.smoothing.level import MARGIN, Level, Storage, slabs_of
from tilegraph.steps.smoothing.level_solvers import GraphSolver
from tilegraph.steps.smoothing.neighbourhood import DenoiseParams
from tilegraph.steps.smoothing.noise.fitted import FittedNoise, Scale

_AMENDED = 0, SPOTS_REACH, SPOTS_REACH  # pixels that are solved round a tile of the finest level
# A level is halved in pieces of these sizes, to keep memory low. The input's are larger, since
# each read of it may decode more than it needs.
_PIECES = (4, 512, 512), (8, 256, 256)


def coarse_to_fine(context: Context, params: DenoiseParams, noise: FittedNoise) -> Image:
    meta, engine = context.meta, context.engine
    storage = Storage.of(meta, noise.scale)
    levels = _pyramid(context, noise.scale, storage)
    coarser = None
    for number in range(len(levels) - 1, 0, -1):
        level = Level.of(meta, params, noise, number, coarser)
        inputs = [levels[number]]
        coarser = engine.map(f"level-{number}", level, inputs, storage.out, halo=level.halo)
    level = Level.of(meta, params, noise, 0, coarser)
    if isinstance(level.solver, GraphSolver):
        context.summary["lam"] = params.file_lam(level.solver.smoother.model, noise.sigma)
    finest = _Finest(level, noise, meta)
    stored = engine.map("level-0", finest, [context.raster], context.out(meta), halo=finest.halo)
    return Image(meta, (stored,))


def coarse_to_fine_needs(meta: Meta, params: DenoiseParams) -> Needs:
    ones = np.ones(meta.channels)
    model = white_model(meta.channels, colour=is_colour(meta))
    noise = FittedNoise(model, Scale(ones, ones), ones[:, None])
    level = replace(Level.of(meta, params, noise, 0, None), margin=MARGIN)
    memory = 20 + 52 * meta.channels + level.solver.graph_bytes
    output = meta.channels * meta.dtype.itemsize
    stored = meta.channels * np.dtype(level.storage.out.dtype).itemsize
    scratch = stored * (1 / 4 + 1 / 4 + 1 / 16)
    return Needs(_Finest(level, noise, meta).halo, memory, output, scratch, arrays=2)


@dataclass(frozen=True)
class _Finest:
    """Denoises a tile of the image itself, and gives it in the file's units and dtype."""

    level: Level
    noise: FittedNoise
    meta: Meta

    @property
    def halo(self) -> Triple:
        return triple(np.add(self.level.halo, _AMENDED))

    def __call__(self, tile: Tile, block: np.ndarray) -> np.ndarray:
        out = np.empty((len(block), *tile.write.shape), self.meta.dtype)
        around = tile.write.grown(_AMENDED) & tile.bounds
        for slab, result in self.level.slabs(replace(tile, write=around), block):
            self.noise.amend(result, self.noise.scale(block[:, *slab.within(tile.read)]))
            part = replace(tile, write=slab & tile.write)
            wanted = result[:, *part.write.within(slab)]
            out[:, *part.write.within(tile.write)] = self.noise.undo(wanted, self.meta, part, block)
        return out


def _pyramid(context: Context, scale: Scale, storage: Storage) -> list[Raster]:
    """The levels that hold a patch. The second is stored, which spares reading the input again."""
    levels = [context.raster]
    while len(levels) < LEVELS and min(halved_shape(levels[-1].shape)[1:]) >= SIDE:
        if len(levels) == 1:
            means = _Means(levels[-1], scale, storage, _PIECES[0])
            levels.append(context.engine.map("halve", lambda _, block: block, [means], storage.out))
        else:
            levels.append(_Means(levels[-1], storage.unpacked, storage, _PIECES[1]))
    return levels


class _Means(Raster):
    """The means of 2 x 2 pixels, as `storage` keeps them. `load` makes floats of the `base`."""

    def __init__(
        self,
        base: Raster,
        load: Callable[[np.ndarray], np.ndarray],
        storage: Storage,
        piece: Triple,
    ) -> None:
        self.shape, self.channels = halved_shape(base.shape), base.channels
        self.dtype = np.dtype(storage.out.dtype)
        self._base = base
        self._load = load
        self._storage = storage
        self._piece = piece

    def read(self, region: Region) -> np.ndarray:
        out = np.empty((self.channels, *region.shape), self.dtype)
        for piece in region.pieces(self._piece):
            under = piece.finer(2) & Region.of(self._base.shape)
            block = self._base.read(under)
            for slab in slabs_of(under):
                means = halved(self._load(block[:, slab.within(under)[0]]))
                out[:, *slab.coarser(2).within(region)] = self._storage.packed(means)
        return out
