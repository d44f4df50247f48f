"""Graph total variation by Chambolle and Pock's accelerated method, stopped by its duality gap."""

import math
from dataclasses import dataclass

import numpy as np

from tilegraph.errors import InputError
from tilegraph.graphs.base import Graph
from tilegraph.graphs.lattice import Lattice
from tilegraph.jit import Single, kernel

_FIRST_STEP, _CONVEXITY = 1.0, 0.5
_CHECK = 25  # iterations between two looks at the gap


@dataclass(frozen=True)
class TotalVariation:
    """Minimises mu TV(f) + |f - f0|**2 / 2, where TV is sum_u |grad f(u)| over all channels.

    If not `isotropic`, TV is the sum of sqrt(w) |f(v) - f(u)| over the edges. The state is
    (f, its extrapolation, a dual field shaped like the gradient). One iteration reaches two edges.
    """

    mu: float
    degree: float  # at least the largest sum of one vertex's weights
    isotropic: bool = True

    def advance(
        self,
        f0: np.ndarray,
        graph: Graph,
        f: np.ndarray,
        ahead: np.ndarray,
        dual: np.ndarray,
        steps: range,
    ) -> None:
        """Take these steps, in place."""
        schedule = self._schedule(steps.stop)[steps.start :]
        if not self.isotropic and isinstance(graph, Lattice):
            arrays = f0, f, ahead, dual[0], np.sqrt(graph.weights)
            given, now, next_, field, root = (a.reshape(*a.shape[:-3], -1) for a in arrays)
            radius = np.float32(self._radius)
            _on_lattice(given, now, next_, field, root, graph.shifts, radius, schedule)
            np.negative(dual[0], out=dual[1])
            return
        for tau, sigma, theta in schedule:
            dual += sigma * graph.gradient(ahead)
            dual /= np.maximum(self._norms(dual, graph, spread=True) / np.float32(self._radius), 1)
            new = (f + tau * (graph.divergence(dual) + f0)) / (1 + tau)
            ahead[...], f[...] = new + theta * (new - f), new

    def gap(self, f0: np.ndarray, graph: Graph, f: np.ndarray, dual: np.ndarray) -> np.ndarray:
        """Each vertex's share of the duality gap, whose sum is at least |f - the minimum|**2 / 2."""
        gradient = graph.gradient(f)
        paired, norms = graph.gather(*(gradient * dual).sum(1)), self._norms(gradient, graph)
        variation = norms if self.isotropic else graph.gather(*norms[:, 0])
        misfit = f - f0 - graph.divergence(dual)
        return np.maximum(self._radius * variation - paired, 0) + (misfit * misfit).sum(0) / 2

    def solve(self, f0: np.ndarray, graph: Graph, tolerance: float, iterations: int) -> np.ndarray:
        """Until the root mean square error is proved to be under `tolerance`, or for `iterations`."""
        f, ahead = f0.copy(), f0.copy()
        dual = np.zeros((2, len(f0), *graph.weights.shape), np.float32)
        for start in range(0, iterations, _CHECK):
            self.advance(f0, graph, f, ahead, dual, range(start, min(start + _CHECK, iterations)))
            if 2 * self.gap(f0, graph, f, dual).mean(dtype=np.float64) <= len(f) * tolerance**2:
                break
        return f

    @property
    def _radius(self) -> float:
        return self.mu if self.isotropic else self.mu / 2  # each edge is counted from both ends

    def _norms(self, field: np.ndarray, graph: Graph, *, spread: bool = False) -> np.ndarray:
        """Of each vertex, or `spread` back over its edges; if not isotropic, of each edge."""
        squares = (field * field).sum(1, keepdims=True)
        if not self.isotropic:
            return np.sqrt(squares)
        norms = np.sqrt(graph.gather(*squares[:, 0]))
        return np.stack(graph.ends(norms))[:, None] if spread else norms

    def _schedule(self, count: int) -> np.ndarray:
        tau, rows = _FIRST_STEP, []
        for _ in range(count):
            theta = 1 / math.sqrt(1 + 2 * _CONVEXITY * tau)
            rows.append((tau, 1 / (4 * self.degree * tau), theta))  # |grad|**2 <= 4 degree
            tau *= theta
        return np.array(rows, np.float32).reshape(-1, 3)


@kernel
def _on_lattice(
    f0: np.ndarray,
    f: np.ndarray,
    ahead: np.ndarray,
    dual: np.ndarray,
    root: np.ndarray,
    shifts: np.ndarray,
    radius: Single,
    schedule: np.ndarray,
) -> None:
    """The anisotropic case. `dual` is the field from u; that from v is minus it."""
    size, one = f.shape[1], np.float32(1)
    spare = np.empty(size, np.float32)
    for n in range(len(schedule)):
        tau, sigma, theta = schedule[n, 0], schedule[n, 1], schedule[n, 2]
        for k in range(len(shifts)):
            spare[:] = 0
            for c in range(len(f)):
                here, there, field, w = ahead[c], ahead[c, shifts[k] :], dual[c, k], root[k]
                for i in range(there.size):
                    field[i] += sigma * w[i] * (there[i] - here[i])
                    spare[i] += field[i] * field[i]
            for i in range(size):
                spare[i] = radius / max(np.sqrt(spare[i]), radius)
            for c in range(len(f)):
                field = dual[c, k]
                for i in range(size):
                    field[i] *= spare[i]
        for c in range(len(f)):
            given, now, next_ = f0[c], f[c], ahead[c]
            spare[:] = 0
            for k in range(len(shifts)):
                field, w, inflow = dual[c, k], root[k], spare[shifts[k] :]
                for i in range(inflow.size):
                    spare[i] += w[i] * field[i]
                for i in range(inflow.size):
                    inflow[i] -= w[i] * field[i]
            for i in range(size):
                new = (now[i] + tau * (spare[i] + spare[i] + given[i])) / (one + tau)
                next_[i], now[i] = new + theta * (new - now[i]), new


def total_variation(
    values: np.ndarray,
    graph: Graph,
    *,
    mu: float,
    isotropic: bool = True,
    tolerance: float | None = None,
    iterations: int = 2000,
) -> np.ndarray:
    """The minimum of mu TV(f) + |f - values|**2 / 2 on any graph: p = 1, solved to convergence.

    `mu` is 1 / lam, in the values' units: about the contrast of the smallest detail to keep. It stops
    when the duality gap proves the root mean square error to be under `tolerance` (by default a
    thousandth of the values' range), or after `iterations`.

    With `isotropic` false, each edge's difference counts on its own, which favours the grid's axes.

    >>> from tilegraph.graphs import grid
    >>> step = np.array([[0.0, 0.0, 10.0, 10.0]])
    >>> total_variation(step, grid((1, 4)), mu=0.1).round().tolist()  # a large step stays
    [[0.0, 0.0, 10.0, 10.0]]
    """
    f0 = graph.planes(values)
    if not mu > 0 or not np.isfinite(f0).all():
        raise InputError("mu: should be above 0" if not mu > 0 else "values: hold NaN or infinity")
    tolerance = float(np.ptp(f0)) / 1000 if tolerance is None else tolerance
    model = TotalVariation(mu, float(graph.degree().max()) or 1, isotropic)
    return graph.restore(model.solve(f0, graph, tolerance, iterations), values)
