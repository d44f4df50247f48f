"""What random walks tell of a graph: diffusion maps, ranking, and the trace of a window's walk."""

import numpy as np

from tilegraph.errors import InputError
from tilegraph.graphs.base import Graph
from tilegraph.graphs.builders import gaussian
from tilegraph.graphs.lattice import Lattice, window_offsets
from tilegraph.region import triple

_DENSE = 2500  # vertices; up to here a dense solve is quick, and finds repeated eigenvalues surely


def diffusion_map(graph: Graph, dimensions: int = 2, *, time: float = 1) -> np.ndarray:
    """Coordinates (vertex, dimension) in which vertices are close if random walks from them mix.

    They are the walk's leading eigenvectors but the constant one, times their eigenvalues to the `time`.

    `time` counts steps of the walk: a longer one keeps only the coarsest structure.

    >>> from tilegraph.graphs import grid
    >>> diffusion_map(grid((4, 5)), dimensions=2).shape
    (20, 2)
    """
    from scipy import linalg, sparse
    from scipy.sparse.linalg import LinearOperator, eigsh

    if not 0 < dimensions < graph.size:
        raise InputError(f"dimensions: should be from 1 to {graph.size - 1}")
    weights = graph.to_scipy().astype(np.float64)
    root = np.sqrt(np.maximum(weights.sum(1), 1e-30))
    walk, still = (
        sparse.diags_array(1 / root) @ weights @ sparse.diags_array(1 / root),
        root / np.linalg.norm(root),
    )
    # The constant is moved to the far end, since a graph in several parts has other eigenvalues of 1.
    if graph.size <= _DENSE:
        top = graph.size - dimensions, graph.size - 1
        values, vectors = linalg.eigh(
            walk.toarray() - 3 * np.outer(still, still), subset_by_index=top
        )
    else:
        rest = LinearOperator(walk.shape, lambda x: walk @ x - 3 * still * (still @ x), dtype=float)
        values, vectors = eigsh(
            rest, dimensions, which="LA", v0=np.cos(np.arange(graph.size)), tol=1e-8
        )
    coordinates = (vectors / still[:, None] * abs(values) ** time)[:, ::-1]
    return coordinates * np.sign(coordinates[abs(coordinates).argmax(0), range(dimensions)])


def rank(queries: np.ndarray, graph: Graph, *, lam: float = 0.01) -> np.ndarray:
    """A score for each vertex: how much it is like the non-zero `queries`, along the graph.

    It solves (L + lam) f = lam queries, with L the normalised Laplacian. A smaller `lam` looks further.

    >>> from tilegraph.graphs import grid
    >>> scores = rank(np.array([[1, 0, 0, 0, 0]]), grid((1, 5)), lam=1)
    >>> np.argsort(-scores[0]).tolist()
    [0, 1, 2, 3, 4]
    """
    from scipy import sparse
    from scipy.sparse.csgraph import laplacian
    from scipy.sparse.linalg import cg

    if not lam > 0:
        raise InputError(f"lam: should be above 0, not {lam}")
    system = laplacian(graph.to_scipy().astype(np.float64), normed=True) + lam * sparse.eye_array(
        graph.size
    )
    scores = [cg(system, lam * plane.ravel(), rtol=1e-8)[0] for plane in graph.planes(queries)]
    return graph.restore(np.array(scores, np.float32), queries)


def window_trace(planes: np.ndarray, radius: int, sigma: float) -> np.ndarray:
    """The trace of the walk on the complete graph of each pixel's window, scaled from 0 to 1.

    It is 0 where the window's pixels are all alike, and 1 where none is like another. `planes` is
    (channel, depth, y, x) with a margin of `radius`, which the result lacks.
    """
    lattice = Lattice(triple(planes.shape[1:]), window_offsets((0, 2 * radius, 2 * radius)))
    weights = dict(
        zip(
            map(tuple, lattice.offsets[:, 1:].tolist()),
            gaussian(lattice.squared_distances(planes), sigma),
            strict=True,
        )
    )
    height, width = (n - 2 * radius for n in planes.shape[2:])
    places = list(np.ndindex(2 * radius + 1, 2 * radius + 1))
    trace = np.zeros((planes.shape[1], height, width))
    for own in places:
        degree = np.ones(trace.shape, np.float32)
        for other in places:
            (y, x), (v, u) = sorted([own, other])
            if own != other:
                degree += weights[v - y, u - x][:, y : y + height, x : x + width]
        trace += np.float64(1) / degree
    return np.maximum(trace - 1, 0) / (len(places) - 1)
