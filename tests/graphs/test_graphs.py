import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from tests.graphs.examples import dense, on_each_graph, signal
from tilegraph import InputError, graphs


@on_each_graph
def test_operators_agree_with_their_formulas(graph):
    f = signal(graph)
    w, steps = dense(graph, f)

    def check(actual, expected):
        assert_allclose(actual.reshape(expected.shape), expected, rtol=1e-5, atol=1e-6)

    check(graph.degree(), w.sum(1))
    check(graph.squared_variation(f), (w * steps**2).sum((0, 2)))
    check(graph.average(f), f.reshape(3, -1) @ w / w.sum(1))
    check(graph.divergence(graph.gradient(f)), 2 * (w * steps).sum(2))
    for q in (1, 2, np.inf):
        check(graph.upwind(f, q), np.linalg.norm(np.sqrt(w) * np.maximum(steps, 0), q, 2))


@on_each_graph
def test_divergence_is_minus_the_adjoint_of_the_gradient(graph):
    f = signal(graph)
    field = np.random.default_rng(3).normal(size=graph.gradient(f).shape).astype(np.float32)
    forward = np.sum(graph.gradient(f) * field, dtype=float)
    assert forward == pytest.approx(-np.sum(f * graph.divergence(field), dtype=float), rel=1e-4)


def test_lattices_join_the_right_pixels():
    places = np.argwhere(np.ones((3, 4, 5)))
    lengths = cdist(places, places)
    boxes = cdist(places, places, "chebyshev")
    assert_allclose(graphs.grid((3, 4, 5)).to_scipy().toarray(), lengths == 1)
    slopes = (boxes == 1) / np.maximum(cdist(places * (2, 1, 1), places * (2, 1, 1)), 1) ** 2
    stretched = graphs.grid((3, 4, 5), diagonals=True, spacing=(2, 1, 1))
    assert_allclose(stretched.to_scipy().toarray(), slopes, rtol=1e-6)
    bell = ((boxes > 0) & (boxes <= 2)) * np.exp(-(lengths**2) / 8)
    assert_allclose(graphs.window((3, 4, 5), 5, spread=2).to_scipy().toarray(), bell, rtol=1e-6)


@pytest.mark.parametrize("weight", ["constant", "inverse", "linear", "gaussian"])
def test_nearest_neighbours_and_their_weights(weight):
    points = np.random.default_rng(0).normal(size=(30, 3))
    d = cdist(points, points)
    joined = (d <= np.sort(d)[:, [4]]) & (d > 0)
    joined |= joined.T
    expected = {
        "constant": 1,
        "inverse": 1 / (d + 1.5),
        "linear": np.maximum(1 - d / 1.5, 0),
        "gaussian": np.exp(-(d**2) / 1.5**2),
    }
    graph = graphs.knn(points, k=4, weight=weight, sigma=1.5)
    assert_allclose(graph.to_scipy().toarray(), joined * expected[weight], atol=1e-6)


def test_edge_lists_lose_loops_and_repeats():
    graph = graphs.from_edges([0, 1, 2, 2], [1, 0, 2, 0], [1, 3, 9, 2], size=4)
    assert_allclose(graph.degree(), [5, 3, 2, 0])
    assert graphs.knn([[1.0]]).to_scipy().nnz == 0
    with pytest.raises(InputError, match="from 0 to 1"):
        graphs.from_edges([0], [2], size=2)
    with pytest.raises(InputError, match="NaN"):
        graphs.knn([[0.0], [np.nan]])
