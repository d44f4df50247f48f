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
from tilegraph.region import Region, Triple, triple
from tilegraph.solvers.smoothing.local_tv import local_tv
from tilegraph.solvers.smoothing.nonlocal_means import nonlocal_means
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

    @property
    def each_round(self) -> int:
        steps = zip(_LONGEST_HALO, self._halo(1, margin=False), strict=True)
        return max(1, min(self.iterations, *(most // step for most, step in steps if step)))

    @property
    def halo(self) -> Triple:
        return self._halo(self.each_round, margin=True)

    def needs(self, meta: Meta) -> Needs:
        edges = len(self.edges.offsets if isinstance(self.edges, PatchWeights) else self.edges)
        graph = 0 if self._averages or (self._plain_tv and meta.dtype.kind != "f") else 28 * edges
        rounds = self.each_round < self.iterations
        output, scratch = meta.channels * meta.dtype.itemsize, 8 * meta.channels * rounds
        return Needs(self.halo, 20 + 40 * meta.channels + graph, output, scratch, 1 + 2 * rounds)

    def run(self, context: Context) -> Image:
        meta, each, total = context.meta, self.each_round, self.iterations
        floats = meta.dtype.kind == "f"

        def finish(tile: Tile, block: np.ndarray, solved: np.ndarray) -> np.ndarray:
            return self.units.undo(solved, meta, tile.crop(block))

        if each == total:
            inputs, halo = [context.raster], self.halo

            def solve(tile: Tile, block: np.ndarray) -> np.ndarray:
                return finish(tile, block, self._solve(tile, block, None, total, floats))
        else:
            state = iterate(
                context.engine,
                "rounds",
                lambda tile, state, block: self._solve(tile, block, state, tile.given, floats),
                self.units.view(context.raster),
                [context.raster],
                halo=self.halo,
                rounds=math.ceil(total / each),
                steer=lambda number, _: min(each, total - number * each),
            )
            inputs, halo, solve = [context.raster, state], (0, 0, 0), finish  # type: ignore[assignment]
        stored = context.engine.map("smooth", solve, inputs, context.out(meta), halo=halo)
        return Image(meta, (stored,))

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
        halo = np.array(self.model.halo(self.edges.reach, iterations))
        return triple(halo + margin * np.array(self.edges.margin))

    def _solve(
        self, tile: Tile, block: np.ndarray, start: np.ndarray | None, count: int, floats: bool
    ) -> np.ndarray:
        f0, known = self.units(block), is_known(block).all(0) if floats else None
        model, edges = self.model, self.edges
        if isinstance(edges, PatchWeights):
            if self._averages:
                spans = tile.write.within(tile.read)
                wanted = Region(triple(s.start for s in spans), triple(s.stop for s in spans))
                own = model.lam / 2 if model.isotropic else model.lam
                return nonlocal_means(f0, edges, own, wanted, known)
            graph = edges.graph(f0, known)
        elif self._plain_tv and not floats:
            # The two paths round differently, so the choice must not follow what a tile holds.
            return tile.crop(local_tv(f0, model.lam, count, model.epsilon, start))
        else:
            graph = Lattice(tile.read.shape, axis_offsets(deep=len(edges) > 2), np.array(edges))
            if self.motion and len(edges) > 2:
                steady = np.ones((3, *tile.read.shape), np.float32)
                steady[2] = gaussian(graph.squared_distances(f0)[2], self.motion)
                graph = graph.scaled(steady)
            graph = graph if known is None else graph.among(known)
        return tile.crop(model.solve(f0, graph, count, start=start))
