"""Label propagation on any graph: one indicator for each class, interpolated; the largest wins."""

import numpy as np

from tilegraph.errors import InputError
from tilegraph.graphs.base import Graph
from tilegraph.solvers.smoothing.regularization import Regularizer

_TOLERANCE = 1e-7
_EPSILON = 1e-3  # of an indicator's range


def harmonic(known: np.ndarray, fixed: np.ndarray, graph: Graph) -> np.ndarray:
    """The p = 2 interpolation of planes from their `fixed` vertices, by conjugate gradients.

    A vertex that no path joins to a fixed one is zero.
    """
    from scipy import sparse
    from scipy.sparse.linalg import cg

    weights, free = graph.to_scipy().astype(np.float64), ~fixed.ravel()
    degree = weights.sum(1)
    out = np.where(free, 0, known.reshape(len(known), -1)).astype(np.float32)
    free &= degree > 0
    rows, root = weights[free], np.sqrt(degree[free])
    scale = sparse.diags_array(1 / root)
    system = sparse.eye_array(len(root)) - scale @ rows[:, free] @ scale
    for plane in out:
        plane[free] = cg(system, rows @ plane / root, rtol=_TOLERANCE)[0] / root
    return out.reshape(known.shape)


def propagate(
    seeds: np.ndarray, graph: Graph, *, p: float = 2, iterations: int = 100, soft: bool = False
) -> np.ndarray:
    """Label every vertex from a few: semi-supervised classification.

    `seeds` has the graph's shape: whole numbers, with 0 for unmarked. Each class's indicator
    minimises sum |grad f|**p with the seeds fixed. p = 2 is solved to convergence, and any other p
    takes `iterations` more from there. Returns the seeds' values, 0 where no seed is reachable;
    or with `soft`, the memberships along a last axis, in rising order of class.

    >>> from tilegraph.graphs import knn
    >>> propagate([1, 0, 0, 0, 0, 7], knn(np.arange(6.0), k=2))
    array([1, 1, 1, 7, 7, 7])
    """
    marks = np.asarray(seeds)
    if marks.dtype.kind not in "iub" or marks.size != graph.size or marks.min() < 0:
        raise InputError(f"seeds: should be {graph.size} whole numbers, with 0 for unmarked")
    if not p > 0:
        raise InputError(f"p: should be above 0, not {p}")
    classes = np.unique(marks[marks > 0])
    if not classes.size:
        raise InputError("seeds: no vertex is marked")
    indicators, fixed = graph.planes(marks[..., None] == classes), marks.reshape(graph.shape) > 0
    shares = harmonic(indicators, fixed, graph)
    if p != 2:
        shares = Regularizer(p, 0, _EPSILON).solve(shares, graph, iterations, fixed=fixed)
    if soft:
        return np.moveaxis(shares, 0, -1).reshape(*marks.shape, -1)
    return (classes[shares.argmax(0)] * shares.any(0)).reshape(marks.shape)
