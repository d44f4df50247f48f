import numpy as np
import pytest
from scipy.spatial.distance import cdist
from skimage import data

import tilegraph as tg
from tests.running import assert_identical, tiled, whole
from tilegraph.solvers.segmentation.diffusion import window_trace

PHOTO = data.astronaut()[30:130, 160:300]


@pytest.mark.parametrize(
    ("step", "params"),
    [
        ("saliency", {}),
        ("spectral", {"classes": 3}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_tiled_equals_whole(step, params):
    assert_identical(tiled(step, PHOTO, **params), whole(step, PHOTO, **params))


@pytest.mark.parametrize("names", [("brick", "grass"), ("brick", "gravel")])
@pytest.mark.parametrize(
    "inside", [np.hypot(*np.mgrid[-160:160, -160:160]) < 100, np.arange(320) < 160]
)
def test_two_textures_of_equal_mean_are_told_apart(names, inside):
    first, second = (
        image[:320, :320] - image[:320, :320].mean()
        for image in (getattr(data, n)() for n in names)
    )
    labels = whole("spectral", np.float32(np.where(inside, first, second)))[0, 0]
    assert max(np.mean((labels == n) == inside) for n in (1, 2)) > 0.95


def test_the_trace_is_that_of_the_transition_matrix():
    planes = np.random.default_rng(0).random((2, 1, 5, 6), np.float32)
    points = planes[:, 0, :, 1:].reshape(2, -1).T
    w = np.exp(-cdist(points, points, "sqeuclidean") / 0.09)
    assert window_trace(planes, 2, 0.3)[0, 0, 1] == pytest.approx(
        (np.trace(w / w.sum(1)) - 1) / 24, rel=1e-4
    )


@pytest.mark.parametrize("dense", [0, 999])
def test_a_diffusion_map_unrolls_a_spiral_and_ranking_follows_it(monkeypatch, dense):
    monkeypatch.setattr("tilegraph.solvers.segmentation.diffusion._DENSE", dense)
    turn = np.linspace(3, 15, 300)
    points = np.stack([turn * np.cos(turn), turn * np.sin(turn)], 1)
    for graph in (
        tg.graphs.epsilon_ball(points, 1.5),
        tg.graphs.from_distances(cdist(points, points), 6),
    ):
        assert len(set(np.sign(np.diff(tg.solvers.diffusion_map(graph)[::10, 0])))) == 1
    assert (np.diff(tg.solvers.rank(turn == 3, graph)[::10]) < 0).all()
