"""Regularisation at any size, for `denoise` and `simplify`: in one pass, or in rounds of them."""

import math
from dataclasses import dataclass

import numpy as np

from tilegraph.engine import Tile, iterate
from tilegraph.engine.sizing import Needs
from tilegraph.graphs.builders import gaussian
from tilegraph.graphs.lattice import Lattice, axis_offsets
from tilegraph.graphs.patches import PatchWeights
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region, Triple, triple
from tilegraph.solvers.smoothing.local_tv import local_tv
from tilegraph.solvers.smoothing.nonlocal_means import nonlocal_means, square_halo, square_means
from tilegraph.solvers.smoothing.regularization import Regularizer
from tilegraph.steps.context import Context, is_known
from tilegraph.steps.inputs.scaling import Units

_LONGEST_HALO = 8, 96, 96  # iterations that reach further are split into rounds


@dataclass(frozen=True)
class Smoother:
    """The solver works in `units`, so that its parameters suit any file."""

    model: Regularizer
    iterations: int
    edges: PatchWeights | tuple[float, ...]  # non-local; or a weight for x, y and perhaps depth
    units: Units
    motion: float | None = None  # a larger change between frames weakens the edge that joins them
    squares: bool = False  # whether 2 x 2 pixels share non-local weights, as in `square_means`

    @property
    def each_round(self) -> int:
        steps = zip(_LONGEST_HALO, self._halo(1, margin=False), strict=True)
        return max(1, min(self.iterations, *(most // step for most, step in steps if step)))

    @property
    def halo(self) -> Triple:
        return self._halo(self.each_round, margin=True)

    def needs(self, meta: Meta) -> Needs:
        graph = self.graph_bytes(gaps=meta.dtype.kind == "f")
        rounds = self.each_round < self.iterations
        output, scratch = meta.channels * meta.dtype.itemsize, 8 * meta.channels * rounds
        return Needs(self.halo, 20 + 40 * meta.channels + graph, output, scratch, 1 + 2 * rounds)

    def graph_bytes(self, *, gaps: bool) -> int:
        """The memory that the graph takes for each pixel: none where a fused kernel does the work."""
        if self._averages or (self._plain_tv and not gaps):
            return 0
        return 28 * len(self.edges.offsets if isinstance(self.edges, PatchWeights) else self.edges)

    def solve_finite(self, tile: Tile, pixels: np.ndarray) -> np.ndarray:
        """`tile.write` of pixels in `units` without gaps, if the iterations fit in one round."""
        return self._solve(tile, pixels, None, None, self.iterations)

    def run(self, context: Context) -> Image:
        meta = context.meta

        def finish(tile: Tile, block: np.ndarray, solved: np.ndarray) -> np.ndarray:
            return self.units.undo(solved, meta, tile.crop(block))

        def at_once(tile: Tile, block: np.ndarray) -> np.ndarray:
            return finish(tile, block, self._advance(tile, block, None, self.iterations))

        engine, out = context.engine, context.out(meta)
        if self.each_round == self.iterations:
            stored = engine.map("smooth", at_once, [context.raster], out, halo=self.halo)
        else:
            stored = engine.map("smooth", finish, [context.raster, self._rounds(context)], out)
        return Image(meta, (stored,))

    def _rounds(self, context: Context) -> Raster:
        """The solution in `units`, from rounds between which tiles exchange their halos."""
        each, total = self.each_round, self.iterations
        return iterate(
            context.engine,
            "rounds",
            lambda tile, state, block: self._advance(tile, block, state, tile.given),
            self.units.view(context.raster),
            [context.raster],
            halo=self.halo,
            rounds=math.ceil(total / each),
            steer=lambda number, _: min(each, total - number * each),
        )

    @property
    def _averages(self) -> bool:
        """Whether this is the one weighted mean that the fused non-local kernel computes."""
        patches = isinstance(self.edges, PatchWeights) and not self.edges.nearest
        return patches and self.model.p == 2 and self.model.lam > 0 and self.iterations == 1

    @property
    def _plain_tv(self) -> bool:
        model = self.model
        return self.edges == (1, 1) and model.p == 1 and model.isotropic and model.lam > 0

    def _halo(self, iterations: int, *, margin: bool) -> Triple:
        if not isinstance(self.edges, PatchWeights):
            return self.model.halo((len(self.edges) - 2, 1, 1), iterations)
        if self.squares:
            return square_halo(self.edges)
        halo = np.array(self.model.halo(self.edges.reach, iterations))
        return triple(halo + margin * np.array(self.edges.margin))

    def _advance(
        self, tile: Tile, block: np.ndarray, start: np.ndarray | None, count: int
    ) -> np.ndarray:
        """`count` iterations from `start`, for a block in the file's units."""
        known = is_known(block).all(0) if block.dtype.kind == "f" else None
        return self._solve(tile, self.units(block), known, start, count)

    def _solve(
        self,
        tile: Tile,
        f0: np.ndarray,
        known: np.ndarray | None,
        start: np.ndarray | None,
        count: int,
    ) -> np.ndarray:
        model, edges = self.model, self.edges
        if isinstance(edges, PatchWeights) and self._averages:
            own = model.lam / 2 if model.isotropic else model.lam
            if self.squares:
                return square_means(f0, edges, own, held=tile.read, write=tile.write)
            spans = tile.write.within(tile.read)
            wanted = Region(triple(s.start for s in spans), triple(s.stop for s in spans))
            return nonlocal_means(f0, edges, own, wanted, known)
        # The two paths round differently, so the choice follows the dtype, not what a tile holds.
        if self._plain_tv and known is None:
            return tile.crop(local_tv(f0, model.lam, count, model.epsilon, start))
        return tile.crop(model.solve(f0, self._graph(f0, known), count, start=start))

    def _graph(self, f0: np.ndarray, known: np.ndarray | None) -> Lattice:
        if isinstance(self.edges, PatchWeights):
            return self.edges.graph(f0, known)
        shape, deep = triple(f0.shape[1:]), len(self.edges) > 2
        graph = Lattice(shape, axis_offsets(deep=deep), np.array(self.edges))
        if self.motion and deep:
            steady = np.ones((3, *shape), np.float32)
            steady[2] = gaussian(graph.squared_distances(f0)[2], self.motion)
            graph = graph.scaled(steady)
        return graph if known is None else graph.among(known)
