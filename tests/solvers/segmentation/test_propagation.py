import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist

import tilegraph as tg
from tests.graphs.examples import on_each_graph
from tilegraph.solvers.basics.clustering import kmeans, nearest
from tilegraph.solvers.segmentation.band import border_band, settle_band


@on_each_graph
def test_propagation_matches_a_direct_solve(graph):
    seeds = np.zeros(graph.size, int)
    seeds[[0, 9, -1]] = 3, 8, 5
    free, laplacian = seeds == 0, csgraph.laplacian(graph.to_scipy().astype(float)).tocsr()
    known = seeds[~free, None] == [3, 5, 8]
    direct = spsolve(laplacian[free][:, free].tocsc(), -laplacian[free][:, ~free] @ known)
    soft = tg.solvers.propagate(seeds.reshape(graph.shape), graph, soft=True)
    assert_allclose(soft.reshape(-1, 3)[free], direct, atol=1e-5)
    labels = tg.solvers.propagate(seeds.reshape(graph.shape), graph).ravel()
    assert_array_equal(labels[free], np.array([3, 5, 8])[direct.argmax(1)])


@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_labels_stop_at_a_weak_edge_and_never_cross_a_gap(p):
    graph = tg.graphs.from_edges([0, 1, 2, 3, 5], [1, 2, 3, 4, 6], [1, 1, 1, 0.01, 1])
    assert tg.solvers.propagate([1, 0, 0, 0, 2, 0, 0], graph, p=p).tolist() == [1, 1, 1, 1, 2, 0, 0]


def test_the_band_agrees_with_its_formula_and_finds_the_edge():
    rng = np.random.default_rng(0)
    truth = np.broadcast_to(np.arange(16) >= 8, (1, 9, 16)).astype(np.uint8)
    image = 100 * truth[None] + rng.normal(0, 5, (2, *truth.shape))
    rough = np.roll(truth, 1, 2) * (np.arange(16) > 0) * np.uint8(1)
    band = border_band(rough, 2)
    assert_array_equal(np.flatnonzero(band[0, 0]), [7, 8, 9, 10])
    assert_array_equal(settle_band(rough, image, band, 30, 12), truth)

    labels, band = rng.integers(0, 4, truth.shape), rng.random(truth.shape) < 0.7
    graph = tg.graphs.weighted(tg.graphs.window((9, 16)), np.moveaxis(image[:, 0], 0, -1), sigma=60)
    w = graph.to_scipy().toarray() + np.eye(graph.size)
    shares = np.eye(4)[labels.ravel()]
    for _ in range(3):
        shares = np.where(band.reshape(-1, 1), w @ shares / w.sum(1, keepdims=True), shares)
    assert_array_equal(settle_band(labels, image, band, 60, 3).ravel(), shares.argmax(1))


def test_k_means_finds_clusters_and_counts_weights():
    rng = np.random.default_rng(0)
    centres = np.array([[0.0, 1], [4, 0], [9, 9]])
    points = (centres[:, None] + rng.normal(0, 0.3, (3, 700, 2))).reshape(-1, 2)
    found = kmeans(points, 3)
    assert_allclose(found, centres, atol=0.05)
    assert_array_equal(kmeans(points, 3), found)
    assert_array_equal(nearest(points.T, found), cdist(points, found).argmin(1))
    assert_allclose(kmeans(np.array([0, 2, 10, 99]), 2, np.array([3, 1, 5, 0])), [[0.5], [10]])
    assert len(kmeans(np.ones((5, 3)), 4)) == 1
