"""Denoising down a pyramid, for noise that is uneven, correlated or very strong.

Each level of 2 x 2 means is stabilised and denoised on its own, and then takes its low frequencies
from the coarser level's result. Small patches thus reach blotches and faint shapes four times their
size. The coarsest level keeps the input's local means, and hands them down to the others.
"""

from dataclasses import dataclass, replace

import numpy as np

from tilegraph.engine import Out, Tile
from tilegraph.engine.sizing import Needs
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Mapped, halved_shape
from tilegraph.region import Region, Triple, triple
from tilegraph.solvers.basics.colour import OPPONENT
from tilegraph.solvers.noise.blocks import RING, SIDE
from tilegraph.solvers.noise.halving import halved, take_coarse
from tilegraph.solvers.noise.means import lost_means
from tilegraph.solvers.noise.model import NoiseModel, white_model
from tilegraph.solvers.noise.spectrum import LEVELS
from tilegraph.solvers.noise.spots import SPOTS_REACH
from tilegraph.solvers.noise.stabilise import Stabiliser
from tilegraph.solvers.smoothing.gaps import FILL_REACH, filled
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.levels import is_colour
from tilegraph.steps.smoothing.level_solvers import GraphSolver, LevelSolver, level_solver
from tilegraph.steps.smoothing.neighbourhood import DenoiseParams
from tilegraph.steps.smoothing.noise import strength
from tilegraph.steps.smoothing.noise.fitted import FittedNoise, can_have_gaps

_MARGIN = 5  # pixels that are solved round a tile, for `take_coarse`
_AMENDED = 0, SPOTS_REACH, SPOTS_REACH  # and these many more on the finest level
# A level is halved in pieces of these sizes, to keep memory low. The input's are larger, since
# each read of it may decode more than it needs.
_PIECES = (1, 512, 512), (1, 256, 256)


def coarse_to_fine(context: Context, params: DenoiseParams, noise: FittedNoise) -> Image:
    meta, engine = context.meta, context.engine
    floats = Out(np.float32, meta.channels)
    levels = _pyramid(context, Mapped(context.raster, noise.scale, dtype=np.float32))
    coarser = None
    for number in range(len(levels) - 1, 0, -1):
        level = _Level.of(meta, params, noise.model, number, coarser)
        coarser = engine.map(f"level-{number}", level, [levels[number]], floats, halo=level.halo)
    finest = _Level.of(meta, params, noise.model, 0, coarser)
    if isinstance(finest.solver, GraphSolver):
        context.summary["lam"] = params.file_lam(finest.solver.smoother.model, noise.sigma)

    def solve(tile: Tile, block: np.ndarray) -> np.ndarray:
        noisy = noise.scale(block)
        around = tile.write.grown(_AMENDED) & tile.bounds
        result = finest(replace(tile, write=around), noisy)
        noise.amend(result, noisy[:, *around.within(tile.read)])
        return noise.undo(result[:, *tile.write.within(around)], meta, tile, block)

    halo = triple(np.add(finest.halo, _AMENDED))
    stored = engine.map("level-0", solve, [context.raster], context.out(meta), halo=halo)
    return Image(meta, (stored,))


def coarse_to_fine_needs(meta: Meta, params: DenoiseParams) -> Needs:
    model = white_model(meta.channels, colour=is_colour(meta))
    level = replace(_Level.of(meta, params, model, 0, None), margin=_MARGIN)
    memory = 20 + 52 * meta.channels + level.solver.graph_bytes
    output = meta.channels * meta.dtype.itemsize
    scratch = 4 * meta.channels * (1 / 4 + 1 / 4 + 1 / 16)
    return Needs(triple(np.add(level.halo, _AMENDED)), memory, output, scratch, arrays=2)


@dataclass(frozen=True)
class _Level:
    """Denoises a tile of one level."""

    solver: LevelSolver
    stabiliser: Stabiliser
    removed: float  # the variance of the level's stabilised noise
    colour: bool
    gaps: bool  # whether pixels can be missing
    coarser: Raster | None  # the result of the next level
    margin: int  # the reach of `take_coarse`, or without `coarser` that of the means

    @classmethod
    def of(
        cls,
        meta: Meta,
        params: DenoiseParams,
        model: NoiseModel,
        number: int,
        coarser: Raster | None,
    ) -> "_Level":
        return cls(
            solver=level_solver(meta, params, model, number),
            stabiliser=Stabiliser(model.curves, pooled=4**number),
            removed=float(model.spectrum[number][:, RING].mean()),
            colour=model.colour,
            gaps=can_have_gaps(meta.dtype),
            coarser=coarser,
            margin=strength.means_reach(model) if coarser is None else _MARGIN,
        )

    @property
    def halo(self) -> Triple:
        extra = self.margin + 1 + FILL_REACH * self.gaps
        return triple(np.add(self.solver.halo, (0, extra, extra)))

    def __call__(self, tile: Tile, block: np.ndarray) -> np.ndarray:
        # Whole 2 x 2 squares, so that halving them gives the pixels of the next level.
        under = (tile.write.grown((0, self.margin, self.margin)) & tile.bounds).coarser(2)
        solved = under.finer(2) & tile.bounds
        noisy = block[:, *solved.within(tile.read)]
        result = self._denoised(replace(tile, write=solved), block)
        if self.gaps:
            result[np.isnan(noisy)] = np.nan
        if self.coarser is None:
            result += lost_means(result, noisy, self.stabiliser(result), self.removed, self.margin)
        else:
            take_coarse(result, self.coarser.read(under))
        return result[:, *tile.write.within(solved)]

    def _denoised(self, tile: Tile, block: np.ndarray) -> np.ndarray:
        basis = self.solver.gains[:, None] * (OPPONENT if self.colour else np.eye(len(block)))
        pixels = self.stabiliser(filled(block) if self.gaps else block, basis)
        return self.stabiliser.inverse(self.solver(tile, pixels), self.removed, basis)


def _pyramid(context: Context, finest: Raster) -> list[Raster]:
    """The levels that hold a patch. The second is stored, which spares reading the input again."""
    levels = [finest]
    while len(levels) < LEVELS and min(halved_shape(levels[-1].shape)[1:]) >= SIDE:
        level: Raster = _Means(levels[-1], _PIECES[len(levels) - 1])
        if len(levels) == 1:
            floats = Out(np.float32, level.channels)
            level = context.engine.map("halve", lambda _, block: block, [level], floats)
        levels.append(level)
    return levels


class _Means(Raster):
    """The means of 2 x 2 pixels of a float32 raster."""

    def __init__(self, base: Raster, piece: Triple) -> None:
        self.shape, self.channels, self.dtype = halved_shape(base.shape), base.channels, base.dtype
        self._base = base
        self._piece = piece

    def read(self, region: Region) -> np.ndarray:
        out = np.empty((self.channels, *region.shape), np.float32)
        for piece in region.pieces(self._piece):
            under = piece.finer(2) & Region.of(self._base.shape)
            out[:, *piece.within(region)] = halved(self._base.read(under))
        return out
