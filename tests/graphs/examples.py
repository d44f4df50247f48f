"""Small graphs of each kind, and signals on them."""

import numpy as np
import pytest

from tilegraph import graphs
from tilegraph.graphs.lattice import Lattice, window_offsets


def _random_lattice(shape, radius):
    offsets = window_offsets(radius)
    return Lattice(shape, offsets, np.random.default_rng(1).uniform(0.1, 1, (len(offsets), *shape)))


GRAPHS = {
    "4-grid": graphs.grid((6, 7)),
    "26-grid": graphs.grid((3, 4, 5), diagonals=True, spacing=(2, 1, 1)),
    "window wider than the image": _random_lattice((2, 3, 4), (2, 4, 4)),
    "knn": graphs.knn(np.random.default_rng(2).normal(size=(40, 2)), k=5),
}
on_each_graph = pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)


def signal(graph, channels=3, seed=0):
    return np.random.default_rng(seed).random((channels, *graph.shape), np.float32)


def dense(graph, f):
    """The weights (u, v), and the differences f(v) - f(u) as (channel, u, v)."""
    values = f.reshape(len(f), -1).astype(float)
    return graph.to_scipy().toarray().astype(float), values[:, None] - values[..., None]
