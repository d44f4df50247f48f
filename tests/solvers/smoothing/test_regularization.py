import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import pdist
from sklearn.cluster import KMeans
from sklearn.datasets import load_iris

import tilegraph as tg
from tests.graphs.examples import dense, on_each_graph, signal
from tilegraph.solvers.smoothing.local_tv import local_tv
from tilegraph.solvers.smoothing.regularization import Regularizer

models = pytest.mark.parametrize(
    ("p", "isotropic"), list(itertools.product([0.5, 1, 1.5, 2, 4], [True, False]))
)


@on_each_graph
@models
def test_one_iteration_agrees_with_the_formula(graph, p, isotropic):
    f0, f = signal(graph), signal(graph, seed=5)
    w, steps = dense(graph, f)
    squares = (steps**2).sum(0)
    if isotropic:
        norms = ((w * squares).sum(1) + 0.01) ** (p / 2 - 1)
        g = w * (norms + norms[:, None])
    else:
        g = w ** (p / 2) * (squares + 0.01) ** (p / 2 - 1)
    expected = (0.7 * f0.reshape(3, -1) + f.reshape(3, -1) @ g) / (0.7 + g.sum(1))
    actual = Regularizer(p, 0.7, 0.1, isotropic, step=1).solve(f0, graph, 1, start=f)
    assert_allclose(actual.reshape(3, -1), expected, rtol=1e-5)


@on_each_graph
@models
def test_the_energy_falls(graph, p, isotropic):
    model, f0 = Regularizer(p, 3, 0.01, isotropic), signal(graph)
    energies = [model.energy(model.solve(f0, graph, n), f0, graph) for n in range(8)]
    assert (np.diff(energies) <= 1e-6 * energies[0]).all()
    assert energies[-1] < 0.9 * energies[0]


@on_each_graph
def test_p_2_matches_a_direct_solve(graph):
    f0, w = signal(graph, 1), graph.to_scipy().astype(float)
    system = sparse.diags_array(4 + 2 * w.sum(1)) - 2 * w
    solved = tg.solvers.regularize(f0[0], graph, p=2, lam=4, iterations=200)
    assert_allclose(solved.ravel(), spsolve(system.tocsc(), 4 * f0.ravel()), atol=1e-5)


@on_each_graph
def test_p_infinity_balances_the_steepest_rise_and_fall(graph):
    f0 = signal(graph)
    f = Regularizer(np.inf, 0.5, 1).solve(f0, graph, 200)
    w, steps = dense(graph, f)
    slopes = np.sqrt(w) * steps
    assert_allclose(slopes.max(2) + slopes.min(2), 0.5 * (f - f0).reshape(3, -1), atol=1e-5)


def test_one_step_without_lam_is_a_gaussian_filter_and_damping_clears_a_checkerboard():
    image = np.random.default_rng(0).random((1, 1, 12, 12), np.float32)
    bell = np.exp(-(np.mgrid[-2:3, -2:3] ** 2).sum(0) / 2)
    bell[2, 2] = 0
    once = Regularizer(2, 0, 1, step=1).solve(image, tg.graphs.window((12, 12), 5, spread=1), 1)
    expected = ndimage.convolve(image[0, 0], bell / bell.sum())
    assert_allclose(once[0, 0, 2:-2, 2:-2], expected[2:-2, 2:-2], rtol=1e-5)
    board = np.indices((8, 8)).sum(0) % 2
    assert np.ptp(tg.solvers.regularize(board, tg.graphs.grid((8, 8)), p=2, lam=0)) < 1e-3


@given(st.integers(1, 4), st.integers(1, 30), st.integers(1, 30), st.integers(0, 9))
def test_the_fused_kernel_is_the_general_path(channels, height, width, iterations):
    f0 = np.random.default_rng(0).uniform(0, 255, (channels, 1, height, width)).astype(np.float32)
    general = Regularizer(1, 0.1, 1).solve(f0, tg.graphs.grid((height, width)), iterations)
    assert_allclose(local_tv(f0, 0.1, iterations, 1), general, atol=1e-2)


def test_nan_stays_where_it_is():
    image = np.random.default_rng(0).random((9, 9, 2))
    image[4, 4, 0] = np.nan
    smooth = tg.solvers.regularize(image, tg.graphs.grid((9, 9)))
    np.testing.assert_array_equal(np.isnan(smooth), np.isnan(image))


@pytest.mark.parametrize("iterations", [5, 50])
def test_regularising_iris_raises_k_means_from_89_to_94_percent(iterations):
    points, species = load_iris(return_X_y=True)

    def best_rate(table):
        fits = (KMeans(3, init="random", n_init=1, random_state=n).fit(table) for n in range(40))
        orders = np.array(list(itertools.permutations(range(3))))
        return max((orders[:, fit.labels_] == species).mean(1).max() for fit in fits)

    # The thesis divides by the largest distance between any two flowers.
    graph = tg.graphs.knn(points, k=30, weight="linear", sigma=pdist(points).max())
    smooth = tg.solvers.regularize(points, graph, p=2, lam=1, iterations=iterations)
    assert round(150 * best_rate(points)) == 134  # 89.3%
    assert round(150 * best_rate(smooth)) in (141, 142)  # 94.0%, or one flower more
