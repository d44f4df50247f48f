import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage
from skimage import data

import tilegraph as tg
from tests.graphs.examples import on_each_graph, signal
from tests.running import assert_identical, tiled, whole

PHOTO = data.astronaut()[30:130, 160:300]


@pytest.mark.parametrize(
    ("step", "params"),
    [
        ("morph", {"operation": "open", "iterations": 3, "q": 2}),
        ("morph", {"operation": "dilate", "iterations": 2, "q": 1, "graph": "local"}),
        ("morph", {"operation": "close", "graph": "nonlocal"}),
        ("morph", {"operation": "erode", "graph": "regions"}),
        ("morph", {"operation": "level", "iterations": 3}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_tiled_equals_whole(step, params):
    assert_identical(tiled(step, PHOTO, **params), whole(step, PHOTO, **params))


@pytest.mark.parametrize(
    ("operation", "peer"),
    [
        ("dilate", ndimage.grey_dilation),
        ("erode", ndimage.grey_erosion),
        ("open", ndimage.grey_opening),
        ("close", ndimage.grey_closing),
    ],
)
def test_flat_morphology_is_scipys(operation, peer):
    image = PHOTO[..., 1]
    assert_identical(tiled("morph", image, operation=operation, iterations=3)[0, 0], peer(image, 7))
    assert_array_equal(
        tg.solvers.morph(image, tg.graphs.window(image.shape), operation, iterations=3),
        peer(image, 7),
    )


@on_each_graph
@pytest.mark.parametrize("q", [1, 2, np.inf])
def test_a_leveling_satisfies_its_inequalities(graph, q):
    (f,) = signal(graph, 1)
    g = tg.solvers.morph(f, graph, "level", iterations=2, q=q)
    up, down = (tg.solvers.morph(g, graph, name, q=q) for name in ("dilate", "erode"))
    assert (np.minimum(f, up) <= g).all()
    assert (g <= np.maximum(f, down)).all()
    assert g.std() < f.std()


@on_each_graph
def test_an_opening_never_raises_and_a_closing_never_lowers(graph):
    values = signal(graph)[0]
    assert (tg.solvers.morph(values, graph, "open", q=2) <= values).all()
    assert (tg.solvers.morph(values, graph, "close", q=2) >= values).all()
