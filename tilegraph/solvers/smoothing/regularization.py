"""p-Laplacian regularisation on any graph."""

import math
from dataclasses import dataclass

import numpy as np

from tilegraph.errors import InputError
from tilegraph.graphs.base import Graph
from tilegraph.region import Triple, triple

_DAMPING = 0.8  # without lam, the full step keeps a checkerboard for ever
_RANGE = 1e-25, 1e25  # of a power, so that sums of them stay within float32


@dataclass(frozen=True)
class Regularizer:
    """The energy (1/p) sum_u |grad f(u)|**p + (lam/2) |f - f0|**2, and its iteration:

        f(u) <- (lam f0(u) + sum_v g(u, v) f(v)) / (lam + sum_v g(u, v))
        isotropic    g = w (|grad f(u)|**(p - 2) + |grad f(v)|**(p - 2))
        anisotropic  g = w**(p / 2) |f(u) - f(v)|**(p - 2)

    Each norm x stands for sqrt(x**2 + epsilon**2). For p = infinity, f moves along
    |d+ f|max - |d- f|max + lam (f0 - f), each channel on its own.
    """

    p: float
    lam: float
    epsilon: float
    isotropic: bool = True
    step: float | None = None  # the share of each update that is taken; by default a stable one

    def halo(self, reach: Triple, iterations: int) -> Triple:
        """On a lattice whose edges have this reach, and whose weights are already right."""
        edges = 2 if self.isotropic and self.p not in (2, math.inf) else 1
        return triple(edges * iterations * n for n in reach)

    def solve(
        self,
        f0: np.ndarray,
        graph: Graph,
        iterations: int,
        *,
        start: np.ndarray | None = None,
        fixed: np.ndarray | None = None,
    ) -> np.ndarray:
        """Iterate on planes from `start`, or `f0`. The `fixed` vertices do not move."""
        f = np.array(f0 if start is None else start, np.float32)
        free = True if fixed is None else ~fixed
        lam, g = np.float32(self.lam), None
        step = self.step or (1 if self.lam else _DAMPING) / max(self.p - 1, 1)
        for _ in range(iterations):
            if self.p == math.inf:
                np.copyto(f, self._infinity_step(f, f0, graph), where=free)
                continue
            if g is None or self.p != 2:
                g = self._conductance(f, graph)
                total = graph.degree(g) + lam
                moving = (total > 0) & free
                total[total == 0] = 1
            new = graph.neighbour_sums(f, g)
            if lam:
                new += lam * f0
            new /= total
            if step != 1:
                new = f + np.float32(step) * (new - f)
            np.copyto(f, new, where=moving)
        return f

    def energy(self, f: np.ndarray, f0: np.ndarray, graph: Graph) -> float:
        """For a finite p."""
        floor = self.epsilon**2
        if self.isotropic:
            terms = (graph.squared_variation(f).astype(np.float64) + floor) ** (self.p / 2)
        else:
            squares = graph.squared_distances(f).astype(np.float64) + floor
            terms = (graph.weights * squares) ** (self.p / 2)
        return terms.sum() / self.p + self.lam / 2 * np.square(f - f0, dtype=np.float64).sum()

    def _conductance(self, f: np.ndarray, graph: Graph) -> np.ndarray:
        if self.p == 2:
            return graph.weights * 2 if self.isotropic else graph.weights
        if self.isotropic:
            return graph.weights * np.add(*graph.ends(self._power(graph.squared_variation(f))))
        return graph.weights ** np.float32(self.p / 2) * self._power(graph.squared_distances(f))

    def _power(self, squares: np.ndarray) -> np.ndarray:
        squares += np.float32(self.epsilon) ** 2
        if self.p == 1:
            return 1 / np.sqrt(squares)
        with np.errstate(over="ignore"):
            return np.clip(squares ** np.float32(self.p / 2 - 1), *_RANGE)

    def _infinity_step(self, f: np.ndarray, f0: np.ndarray, graph: Graph) -> np.ndarray:
        root = np.sqrt(graph.gather(graph.weights, graph.weights, largest=True))
        dt = np.float32(self.step or _DAMPING) / (2 * np.where(root > 0, root, 1))
        pull, lam = graph.upwind(f, math.inf) - graph.upwind(-f, math.inf), np.float32(self.lam)
        return (f + dt * (pull + lam * f0)) / (1 + dt * lam)


def regularize(
    values: np.ndarray,
    graph: Graph,
    *,
    p: float = 1,
    lam: float = 1,
    iterations: int = 50,
    isotropic: bool = True,
    epsilon: float | None = None,
) -> np.ndarray:
    """Smooth `values` over a graph, towards the least (1/p) sum |grad f|**p + (lam/2) |f - f0|**2.

    `values` has the graph's shape, with or without a last axis of channels, which are coupled.
    p = 2 blurs, p = 1 keeps edges, p < 1 flattens, and p may be infinite. A larger `lam` stays
    nearer the input; for p = 1 on a grid, start from 2 over the noise's standard deviation.
    `epsilon` keeps norms off zero: by default a thousandth of the values' range. Returns float32.

    >>> from tilegraph.graphs import knn
    >>> points = np.random.default_rng(0).normal(size=(100, 3))
    >>> regularize(points, knn(points, k=15), p=1, lam=0.5).shape
    (100, 3)
    """
    for name, valid, rule in (
        ("p", p > 0, "above 0"),
        ("lam", 0 <= lam < math.inf, "0 or more"),
        ("iterations", iterations >= 0, "0 or more"),
        ("epsilon", epsilon is None or epsilon > 0, "above 0"),
    ):
        if not valid:
            raise InputError(f"{name}: should be {rule}")
    f0 = graph.planes(values)
    known = np.isfinite(f0).all(0)
    if not known.all():  # such vertices lose their edges, so nothing spreads from them
        graph = graph.among(known)
    finite = np.where(known, f0, 0)
    spread = float(np.ptp(f0[:, known], axis=1).max()) if known.any() else 0
    model = Regularizer(p, lam, epsilon or spread / 1000 or 1, isotropic)
    return graph.restore(np.where(known, model.solve(finite, graph, iterations), f0), values)
