"""One level of the pyramid of `coarse_to_fine`: how it is stored, and how a tile of it is denoised."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from tilegraph.engine import Out, Tile
from tilegraph.io.formats.zarr.tile_array import Layout
from tilegraph.io.image import Meta
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region, Triple, triple
from tilegraph.solvers.basics.colour import OPPONENT, mix
from tilegraph.solvers.noise.blocks import RING
from tilegraph.solvers.noise.curve import mean_curve
from tilegraph.solvers.noise.halving import take_coarse, with_coarse_colour
from tilegraph.solvers.noise.means import lost_means
from tilegraph.solvers.noise.model import NoiseModel
from tilegraph.solvers.noise.stabilise import Stabiliser
from tilegraph.solvers.smoothing.gaps import FILL_REACH, filled
from tilegraph.steps.smoothing.level_solvers import LevelSolver, brightness_solver, level_solver
from tilegraph.steps.smoothing.neighbourhood import DenoiseParams
from tilegraph.steps.smoothing.noise import strength
from tilegraph.steps.smoothing.noise.fitted import FittedNoise, Scale, can_have_gaps

MARGIN = 5  # pixels that are solved round a tile, for `take_coarse`
_SLAB = 400_000  # pixels of a few planes, which stay in the cache from one stage to the next
_STEPS = 64  # to one value of an 8-bit input: as many as let 16 bits hold twice its range
_GREY = np.full((1, 3), 1 / 3)


@dataclass(frozen=True)
class Storage:
    """How levels are kept between passes: as floats, or in 16 bits for 8-bit video and volumes."""

    channels: int
    layout: Layout
    whole: Scale | None  # from the whole numbers that are stored, if they are

    @classmethod
    def of(cls, meta: Meta, scale: Scale) -> "Storage":
        compact = meta.dtype.itemsize == 1 and meta.shape[0] > 1
        whole = Scale(0 * scale.origin, _STEPS * scale.unit) if compact else None
        return cls(meta.channels, "raw" if meta.video else "scratch", whole)

    @property
    def out(self) -> Out:
        return Out(np.int16 if self.whole else np.float32, self.channels, layout=self.layout)

    def packed(self, planes: np.ndarray) -> np.ndarray:
        return self.whole.rounded(planes, np.dtype(np.int16)) if self.whole else planes

    def unpacked(self, block: np.ndarray) -> np.ndarray:
        return self.whole(block) if self.whole else block


@dataclass(frozen=True)
class Level:
    """Denoises a tile of one level, whose values come out on the noise's `Scale`."""

    solver: LevelSolver
    stabiliser: Stabiliser
    removed: float  # the variance of the level's stabilised noise
    basis: np.ndarray  # from stabilised channels to the solver's
    gaps: bool  # whether pixels can be missing
    load: Callable[[np.ndarray], np.ndarray]  # from a block as it was read, to that scale
    storage: Storage
    coarser: Raster | None  # the result of the next level
    margin: int  # the reach of `take_coarse`, or without `coarser` that of the means
    grey: bool = False  # only brightness is denoised, and the colour is the next level's

    @classmethod
    def of(
        cls,
        meta: Meta,
        params: DenoiseParams,
        noise: FittedNoise,
        number: int,
        coarser: Raster | None,
    ) -> "Level":
        model, storage = noise.model, Storage.of(meta, noise.scale)
        solver = level_solver(meta, params, model, number)
        level = cls(
            solver=solver,
            stabiliser=Stabiliser(model.curves, pooled=4**number),
            removed=float(model.spectrum[number][:, RING].mean()),
            basis=solver.gains[:, None] * (OPPONENT if model.colour else np.eye(meta.channels)),
            gaps=can_have_gaps(meta.dtype),
            load=storage.unpacked if number else noise.scale,
            storage=storage,
            coarser=coarser,
            margin=strength.means_reach(model) if coarser is None else MARGIN,
        )
        coarser_has_the_colour = noise.subsampled and number == 0 and coarser is not None
        if coarser_has_the_colour and params.uses_squares(meta):
            return level._in_grey(meta, params, model)
        return level

    def _in_grey(self, meta: Meta, params: DenoiseParams, model: NoiseModel) -> "Level":
        solver = brightness_solver(meta, params, model)
        return replace(
            self,
            solver=solver,
            stabiliser=Stabiliser([mean_curve(model.curves)]),
            removed=float(model.spectrum[0][0, RING].mean()) / 3,
            basis=np.diag(solver.gains),
            grey=True,
        )

    @property
    def halo(self) -> Triple:
        extra = self.margin + 1 + FILL_REACH * self.gaps
        return triple(np.add(self.solver.halo, (0, extra, extra)))

    def __call__(self, tile: Tile, block: np.ndarray) -> np.ndarray:
        """`tile.write`, as it is stored."""
        out = np.empty((len(block), *tile.write.shape), self.storage.out.dtype)
        for slab, result in self.slabs(tile, block):
            out[:, *slab.within(tile.write)] = self.storage.packed(result)
        return out

    def slabs(self, tile: Tile, block: np.ndarray) -> Iterator[tuple[Region, np.ndarray]]:
        """`tile.write` in parts of a few planes, each with its denoised pixels."""
        # Whole 2 x 2 squares, so that halving them gives the pixels of the next level.
        under = (tile.write.grown((0, self.margin, self.margin)) & tile.bounds).coarser(2)
        solved = under.finer(2) & tile.bounds
        even = self.solver(replace(tile, write=solved), self._stabilised(tile.read, block))
        coarse = None if self.coarser is None else self.coarser.read(under)
        for slab in slabs_of(solved):
            planes = slab.within(solved)[0]
            given = block[:, *slab.within(tile.read)]
            result = self.stabiliser.inverse(even[:, planes], self.removed, self.basis)
            if self.gaps:
                result[np.isnan(self.load(given))] = np.nan
            if coarse is None:
                brightness = self.stabiliser(result)
                result += lost_means(
                    result, self.load(given), brightness, self.removed, self.margin
                )
            else:
                result = self._joined(result, self.storage.unpacked(coarse[:, planes]))
            wanted = slab & tile.write
            yield wanted, result[:, *wanted.within(slab)]

    def _stabilised(self, held: Region, block: np.ndarray) -> np.ndarray:
        """As the solver takes it."""
        pixels = np.empty((len(self.basis), *held.shape), np.float32)
        for slab in slabs_of(held):
            planes = slab.within(held)[0]
            noisy = self.load(block[:, planes])
            if self.gaps:
                noisy = filled(noisy)
            if self.grey:
                noisy = mix(_GREY, noisy)
            pixels[:, planes] = self.stabiliser(noisy, self.basis)
        return pixels

    def _joined(self, result: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        """`result` with what the next level knows better."""
        if not self.grey:
            take_coarse(result, coarse)
            return result
        brightness = mix(_GREY, coarse)
        take_coarse(result, brightness)
        return with_coarse_colour(result[0], coarse - brightness)


def slabs_of(region: Region) -> Iterator[Region]:
    """A region cut into runs of whole planes."""
    _, height, width = region.shape
    depth = max(_SLAB // (height * width), 1)
    return region.pieces((depth, *region.stop[1:]))
