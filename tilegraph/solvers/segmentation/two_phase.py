"""Two-phase segmentation: the set that minimises its perimeter plus lam times the sum of a cost g.

That set is where the minimum of TV(u) + |u + lam g|**2 / 2 is positive, so the minimum is global.
"""

from typing import Literal

import numpy as np

from tilegraph.errors import InputError
from tilegraph.graphs.base import Graph
from tilegraph.solvers.basics.clustering import kmeans
from tilegraph.solvers.basics.colour import mix
from tilegraph.solvers.smoothing.primal_dual import TotalVariation

_ROUNDS = 20


def phase_cost(f0: np.ndarray, means: np.ndarray) -> np.ndarray:
    """g = (c1 - f0)**2 - (c2 - f0)**2 over |c1 - c2|**2, for `means` outside and then inside.

    It is -1 at the inner mean and 1 at the outer; with means of 0 and 1 it is ROF's 1 - 2 f0.
    """
    step = means[1] - means[0]
    direction = -2 * step / (np.square(step).sum() or np.inf)
    return mix(direction[None], f0) - np.float32((direction * means.mean(0)).sum())


def partition(
    values: np.ndarray,
    graph: Graph,
    *,
    lam: float = 1,
    model: Literal["chan-vese", "rof"] = "chan-vese",
) -> np.ndarray:
    """Split a graph in two: true for the brighter phase. The perimeter is the cut's sum of sqrt(w).

    `rof` takes values from 0 to 1. `chan-vese` takes any, and finds the two phases' means in turn with
    the cut. A smaller `lam` gives a shorter border.

    `values` has the graph's shape, with or without a last axis of channels.

    >>> from tilegraph.graphs import grid
    >>> partition(np.array([[1, 2, 1, 9, 8, 9]]), grid((1, 6))).tolist()
    [[False, False, False, True, True, True]]
    """
    f0 = graph.planes(values)
    if model not in ("chan-vese", "rof") or not lam > 0 or not np.isfinite(f0).all():
        raise InputError("partition: needs the model chan-vese or rof, lam above 0, and no NaN")
    table = f0.reshape(len(f0), -1)
    means = np.outer([0, 1], np.ones(len(f0))) if model == "rof" else kmeans(table.T, 2)[[0, -1]]
    solver = TotalVariation(1, float(graph.degree().max()) or 1, isotropic=False)
    inside = np.zeros(graph.size, bool)
    for _ in range(_ROUNDS):
        cost = np.float32(lam) * phase_cost(f0, means)
        before, inside = inside, solver.solve(-cost, graph, lam / 1000, 3000).ravel() > 0
        if model == "rof" or (before == inside).all() or inside.all() or not inside.any():
            break
        means = np.array([table[:, side].mean(1) for side in (~inside, inside)])
    return graph.restore(inside, values, channels=False)
