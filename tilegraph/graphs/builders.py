"""Graphs from pixels, points and edge lists, and the functions that weight them."""

from collections.abc import Sequence
from typing import Literal, TypeVar

import numpy as np

from tilegraph.errors import InputError
from tilegraph.graphs.base import Graph
from tilegraph.graphs.lattice import Lattice, axis_offsets, window_offsets
from tilegraph.graphs.sparse import Sparse
from tilegraph.region import Triple, triple

G = TypeVar("G", bound=Graph)
Weight = Literal["constant", "inverse", "linear", "gaussian"]


def grid(
    shape: Sequence[int], *, diagonals: bool = False, spacing: Sequence[float] | None = None
) -> Lattice:
    """The 4-grid of an image (y, x) or the 6-grid of a volume (z, y, x); with `diagonals`, 8 or 26.

    An edge of length d weighs 1 / d**2, so that the gradient is a slope. `spacing` is the size of a
    pixel along each axis.

    `shape` is in pixels, and `spacing` in any one unit.

    >>> grid((2, 3)).to_scipy().nnz  # 7 edges, each counted from both ends
    14
    """
    size = _lattice_shape(shape)
    deep = size[0] > 1
    offsets = window_offsets((int(deep), 1, 1)) if diagonals else axis_offsets(deep=deep)
    steps = np.ones(3) if spacing is None else np.array([1, *spacing], float)[-3:]
    return Lattice(size, offsets, 1 / ((offsets * steps) ** 2).sum(1))


def window(shape: Sequence[int], width: int = 3, *, spread: float | None = None) -> Lattice:
    """Each pixel joined to all in a square or cube `width` across.

    Weights are 1, or with `spread` exp(-d**2 / 2 spread**2) at a distance of d pixels; passing that
    graph to `weighted` gives the bilateral weights.

    `shape` is that of the image or volume, and `width` is an odd number of pixels.

    >>> window((3, 3), width=3).degree()[0, 1, 1].item()  # the middle pixel has 8 neighbours
    8.0
    """
    if width < 3 or width % 2 == 0:
        raise InputError(f"width: should be odd and at least 3, not {width}")
    size, radius = _lattice_shape(shape), width // 2
    offsets = window_offsets((min(radius, size[0] - 1), radius, radius))
    return Lattice(size, offsets, np.exp(-(offsets**2).sum(1) / (2 * spread**2)) if spread else 1)


def from_edges(
    u: np.ndarray,
    v: np.ndarray,
    weights: np.ndarray | float = 1,
    *,
    size: int | None = None,
    add: bool = False,
) -> Sparse:
    """A graph of `size` vertices, without loops.

    A repeated edge keeps its largest weight or, with `add`, their sum.

    Edge i joins the vertices `u[i]` and `v[i]`, numbered from 0, and weighs `weights[i]`. By default
    `size` is one more than the largest number.

    >>> from_edges([0, 1], [1, 2], [1, 0.5]).to_scipy().toarray().tolist()
    [[0.0, 1.0, 0.0], [1.0, 0.0, 0.5], [0.0, 0.5, 0.0]]
    """
    u, v = np.asarray(u, np.int64).ravel(), np.asarray(v, np.int64).ravel()
    w = np.broadcast_to(np.asarray(weights, np.float32).ravel(), u.shape)
    low, high = np.minimum(u, v), np.maximum(u, v)
    size = int(high.max(initial=-1)) + 1 if size is None else size
    if low.min(initial=0) < 0 or high.max(initial=-1) >= size:
        raise InputError(f"edges: vertices should be numbered from 0 to {size - 1}")
    if not (np.isfinite(w) & (w >= 0)).all():
        raise InputError("weights: should be finite, and not negative")
    keys = (low * size + high)[low < high]
    order = np.argsort(keys, kind="stable")
    keys, w = keys[order], w[low < high][order]
    first = np.flatnonzero(np.diff(keys, prepend=-1))
    low, high = np.divmod(keys[first], max(size, 1))
    return Sparse(
        np.searchsorted(low, np.arange(size + 1)),
        high,
        (np.add if add else np.maximum).reduceat(w, first),
    )


def knn(
    points: np.ndarray, k: int = 10, *, weight: Weight = "gaussian", sigma: float | None = None
) -> Sparse:
    """Each of the (n, feature) points joined to its `k` nearest, and so to those it is nearest to.

    `weight` and `sigma` are as in `weighted`.

    >>> knn(np.arange(5.0), k=1).to_scipy().nnz
    8
    """
    from scipy.spatial import KDTree

    table = as_table(points)
    if not isinstance(k, int | np.integer) or k < 1:
        raise InputError(f"k: should be a whole number, at least 1, not {k}")
    count = min(k + 1, len(table))
    nearest = KDTree(table).query(table, count)[1]
    graph = from_edges(np.arange(len(table)).repeat(count), nearest, size=len(table))
    return weighted(graph, table - table.mean(0), weight, sigma=sigma)


def epsilon_ball(
    points: np.ndarray, radius: float, *, weight: Weight = "gaussian", sigma: float | None = None
) -> Sparse:
    """The (n, feature) points that lie within `radius` of each other, weighted as in `weighted`.

    `radius` and `sigma` are in the points' own units.

    >>> epsilon_ball(np.array([0.0, 1.0, 5.0]), radius=2).to_scipy().nnz
    2
    """
    from scipy.spatial import KDTree

    table = as_table(points)
    if not radius > 0:
        raise InputError(f"radius: should be above 0, not {radius}")
    pairs = KDTree(table).query_pairs(radius, output_type="ndarray")
    return weighted(
        from_edges(*pairs.T, size=len(table)), table - table.mean(0), weight, sigma=sigma
    )


def from_faces(faces: np.ndarray, size: int | None = None) -> Sparse:
    """The edges of a mesh's (face, corner) vertex numbers, each of weight 1.

    `size` is the number of vertices, if some belong to no face.

    >>> from_faces(np.array([[0, 1, 2], [1, 2, 3]])).to_scipy().nnz  # two triangles have 5 edges
    10
    """
    return from_edges(faces, np.roll(faces, 1, 1), size=size)


def from_distances(
    distances: np.ndarray, k: int = 10, *, weight: Weight = "gaussian", sigma: float | None = None
) -> Sparse:
    """Each item joined to its `k` nearest, by a square matrix of any kind of distance.

    `weight` and `sigma` are as in `weighted`, with `sigma` in the units of the `distances`.

    >>> from_distances(np.array([[0, 1, 9], [1, 0, 2], [9, 2, 0]]), k=1).to_scipy().nnz
    4
    """
    matrix = np.array(distances, np.float64)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not (matrix >= 0).all():
        raise InputError("distances: should be a square matrix, with nothing negative and no NaN")
    np.fill_diagonal(matrix, np.inf)
    nearest = np.argsort(matrix, kind="stable")[:, : min(k, len(matrix) - 1)]
    squares = np.take_along_axis(matrix, nearest, 1) ** 2
    weights = similarity(squares, np.isfinite(squares), weight, sigma)
    return from_edges(np.indices(nearest.shape)[0], nearest, weights, size=len(matrix))


def weighted(
    graph: G, values: np.ndarray, weight: Weight = "gaussian", *, sigma: float | None = None
) -> G:
    """The graph with its weights multiplied by how alike the `values` at each edge's ends are.

    With d their Euclidean distance:

        constant  1                     linear    max(1 - d / sigma, 0)
        inverse   1 / (d + sigma)       gaussian  exp(-d**2 / sigma**2)

    `sigma` is in the values' units. By default it is the root mean square of d; for `inverse`
    a hundredth of that, and for `linear` the largest d.

    >>> step = weighted(grid((1, 3)), np.array([[0, 0, 4]]), "linear", sigma=8)
    >>> step.to_scipy().toarray()[1].tolist()  # the edge across the step is weaker
    [1.0, 0.0, 0.5]
    """
    return graph.scaled(
        similarity(graph.squared_distances(graph.planes(values)), graph.weights > 0, weight, sigma)
    )


def similarity(
    squares: np.ndarray, joined: np.ndarray, weight: Weight, sigma: float | None
) -> np.ndarray:
    """A weight function of squared distances; its default scale comes from the `joined` ones."""
    if sigma is not None and not sigma > 0:
        raise InputError(f"sigma: should be above 0, not {sigma}")
    if weight == "constant":
        return np.ones_like(squares)
    if weight == "linear":
        longest = sigma or np.sqrt(squares.max(initial=0, where=joined)) or 1
        return np.maximum(1 - np.sqrt(squares) / longest, 0)
    if sigma is None:
        mean = squares.sum(where=joined, dtype=np.float64) / max(joined.sum(), 1)
        sigma = float(np.sqrt(mean) or 1) / (100 if weight == "inverse" else 1)
    if weight == "inverse":
        return 1 / (np.sqrt(squares) + sigma)
    if weight != "gaussian":
        raise InputError(f"weight: should be constant, inverse, linear or gaussian, not {weight!r}")
    return gaussian(squares, sigma)


def gaussian(squares: np.ndarray, sigma: float) -> np.ndarray:
    """exp(-squares / sigma**2), kept above 1e-13 so that no edge is lost and nothing is denormal."""
    return np.exp(-np.minimum(squares / np.float32(sigma) ** 2, 30))


def as_table(points: np.ndarray) -> np.ndarray:
    table = np.asarray(points, np.float64)
    if table.ndim not in (1, 2) or not table.size:
        raise InputError(f"points: should be a table of (n, feature), not of shape {table.shape}")
    if not np.isfinite(table).all():
        raise InputError("points: hold NaN or infinity; drop or fill those rows first")
    return table.reshape(len(table), -1)


def _lattice_shape(shape: Sequence[int]) -> Triple:
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise InputError(f"shape: should be (y, x) or (z, y, x), not {tuple(shape)}")
    return triple([1, *shape][-3:])
