import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, optimize, sparse
from scipy.sparse import csgraph

import tilegraph as tg
from tests.graphs.examples import dense, on_each_graph, signal
from tilegraph.solvers.smoothing.primal_dual import TotalVariation


@on_each_graph
@pytest.mark.parametrize("isotropic", [True, False])
def test_total_variation_matches_a_quasi_newton_solve(graph, isotropic):
    f0 = signal(graph, 2)
    w, _ = dense(graph, f0)

    def energy(flat):
        f = flat.reshape(2, -1)
        steps = f[:, None] - f[..., None]
        squares = w * (steps**2).sum(0)
        norms = np.sqrt((squares.sum(1, keepdims=True) if isotropic else 4 * squares) + 1e-8)
        g, misfit = 0.05 * w / norms, f - f0.reshape(2, -1)
        value = 0.05 * norms.sum() / (1 if isotropic else 4) + (misfit**2).sum() / 2
        return value, (misfit - ((g + g.T) * steps).sum(2)).ravel()

    options = {"maxiter": 3000, "ftol": 1e-14}
    best = optimize.minimize(energy, f0.ravel(), jac=True, method="L-BFGS-B", options=options).x
    model = TotalVariation(0.05, float(graph.degree().max()), isotropic)
    assert_allclose(model.solve(f0, graph, 2e-4, 3000).ravel(), best, atol=3e-3)
    rough = model.solve(f0, graph, 0.03, 3000)  # the gap vouches for this much
    assert np.sqrt(np.mean((rough.ravel() - best) ** 2)) < 0.03


@on_each_graph
def test_the_binary_problem_reaches_the_minimum_cut(graph):
    (f0,), n = signal(graph, 1), graph.size
    lam, cut = float(graph.degree().mean()), np.sqrt(graph.to_scipy().toarray())
    cost = lam * (1 - 2 * f0.ravel())
    capacity = np.zeros((n + 2, n + 2))
    capacity[:n, :n], capacity[n, :n], capacity[:n, -1] = (
        cut,
        np.maximum(-cost, 0),
        np.maximum(cost, 0),
    )
    flow = csgraph.maximum_flow(
        sparse.csr_array(np.rint(1e5 * capacity).astype(np.int32)), n, n + 1
    )
    inside = tg.solvers.partition(f0, graph, lam=lam, model="rof").ravel()
    energy = cut[inside][:, ~inside].sum() + cost[inside].sum()
    assert energy == pytest.approx(flow.flow_value / 1e5 + cost[cost < 0].sum(), abs=0.01)


def test_chan_vese_finds_the_means_itself():
    disc = np.hypot(*np.mgrid[-15:15, -15:15]) < 9
    image = 500 + 20 * disc + np.random.default_rng(0).normal(0, 8, disc.shape)
    assert np.mean(tg.solvers.partition(image, tg.graphs.grid(disc.shape)) == disc) > 0.97


@on_each_graph
def test_q_infinity_is_dijkstra(graph):
    seeds, lengths = np.isin(np.arange(graph.size), [0, 11]), graph.to_scipy().power(-0.5)
    expected = csgraph.dijkstra(lengths, indices=[0, 11], min_only=True)
    assert_allclose(
        tg.solvers.distance(seeds.reshape(graph.shape), graph, q=np.inf).ravel(),
        expected,
        rtol=1e-5,
    )


@on_each_graph
@pytest.mark.parametrize("q", [1, 2])
def test_distance_is_where_marching_in_time_comes_to_rest(graph, q):
    seeds = (np.arange(graph.size) % 9 == 0).reshape(graph.shape)
    f, dt = np.zeros((1, *graph.shape), np.float32), 1 / graph.degree(np.sqrt(graph.weights))
    for _ in range(600):
        f = np.where(seeds, 0, f + dt * (1 - graph.upwind(-f, q)))
    assert_allclose(tg.solvers.distance(seeds, graph, q=q), f[0], rtol=1e-3)


def test_q_2_on_a_grid_nears_the_euclidean_distance():
    seeds = np.hypot(*np.mgrid[-60:60, -60:60]) < 10
    found = tg.solvers.distance(seeds, tg.graphs.grid(seeds.shape))
    assert_allclose(found, ndimage.distance_transform_edt(~seeds), rtol=0.02, atol=0.5)
