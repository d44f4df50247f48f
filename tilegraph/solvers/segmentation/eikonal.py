"""The eikonal equation |d- f|q = P on any graph, solved in order of distance."""

import heapq
import math

import numpy as np

from tilegraph.errors import InputError
from tilegraph.graphs.base import Graph
from tilegraph.jit import inline, kernel


def march(graph: Graph, q: float, reached: np.ndarray, *, grain: float = 0) -> np.ndarray:
    """Lower float64 (2, *shape), the distances so far and their seeds' labels, as far as they go.

    An edge is 1 / sqrt(w) long. With q infinite and lengths rounded up to multiples of `grain`, sums
    are exact, and the lowest label of equally near seeds wins, in whatever order the work is done.
    """
    matrix = graph.to_scipy()
    lengths = 1 / np.sqrt(matrix.data.astype(np.float64))
    lengths = np.ceil(lengths / grain) * grain if grain else lengths
    out = reached.reshape(2, -1).astype(np.float64)
    rows = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), lengths
    starts = np.flatnonzero(np.isfinite(out[0]))
    if starts.size:
        _march(*rows, float(q), starts[np.argsort(out[0, starts], kind="stable")], out[0], out[1])
    return out.reshape(reached.shape)


@kernel
def _march(
    indptr: np.ndarray,
    indices: np.ndarray,
    lengths: np.ndarray,
    q: float,
    starts: np.ndarray,
    f: np.ndarray,
    labels: np.ndarray,
) -> None:
    # Each vertex adds up its equation as its neighbours become final, nearest first, measured from
    # the first of them so that long distances lose no digits.
    sums, done = np.zeros((f.size, 4)), np.zeros(f.size, np.bool_)
    begun, heap, taken = f[starts], [(np.inf, np.int64(-1))], 0
    while True:
        if taken < starts.size and begun[taken] <= heap[0][0]:
            u, taken = starts[taken], taken + 1
        else:
            u = heapq.heappop(heap)[1]
            if u < 0:
                return
        if done[u]:
            continue
        done[u] = True
        for edge in range(indptr[u], indptr[u + 1]):
            v = np.int64(indices[edge])
            if done[v]:
                continue
            new = f[u] + lengths[edge] if q > 2 else _upwind(sums[v], f[u], 1 / lengths[edge], q)
            if new < f[v]:
                f[v], labels[v] = new, labels[u]
                heapq.heappush(heap, (new, v))
            elif new == f[v]:
                labels[v] = min(labels[v], labels[u])


@inline
def _upwind(sums: np.ndarray, value: float, root: float, q: float) -> float:
    """Add a neighbour to sum (root (x - value))**q = 1, and solve for x."""
    if sums[1] == 0:
        sums[0] = value
    weight, offset = root if q == 1 else root * root, value - sums[0]
    a, b, c = sums[1] + weight, sums[2] + weight * offset, sums[3] + weight * offset * offset
    sums[1], sums[2], sums[3] = a, b, c
    return sums[0] + (b + (1 if q == 1 else math.sqrt(max(b * b - a * (c - 1), 0)))) / a


def distance(seeds: np.ndarray, graph: Graph, *, q: float = 2) -> np.ndarray:
    """The geodesic distance from the non-zero `seeds`: the solution of |d- f|q = 1.

    q is 1, 2 or infinity. With infinity it is the shortest path over edges of length 1 / sqrt(w); with
    2, on a grid, it nears the Euclidean distance. What no path reaches is infinitely far.

    `seeds` has the graph's shape. On a grid the result is in pixels, or in the units of its spacing.

    >>> from tilegraph.graphs import grid
    >>> distance(np.array([[1, 0, 0, 0]]), grid((1, 4))).tolist()
    [[0.0, 1.0, 2.0, 3.0]]
    """
    if q not in (1, 2, math.inf):
        raise InputError(f"q: should be 1, 2 or infinity, not {q}")
    (marks,) = graph.planes(seeds)
    if not marks.any():
        raise InputError("seeds: no vertex is marked")
    start = np.stack([np.where(marks != 0, 0, np.inf), marks])
    return graph.restore(march(graph, q, start)[0], seeds)
