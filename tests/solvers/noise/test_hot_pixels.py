import numpy as np
import pytest

from tilegraph.solvers.noise.curve import Curve
from tilegraph.solvers.noise.hot_pixels import repair

Y, X = np.indices((120, 120))


def changed(plane):
    """Where a plane with added noise of deviation 1 is repaired, and the result."""
    noisy = np.float32(plane + np.random.default_rng(0).normal(size=plane.shape))
    result = noisy.copy()
    repair(result, Curve.even(1), np.float32)
    return {tuple(at) for at in np.argwhere(result != noisy).tolist()}, result


def test_hot_and_dead_pixels_go_also_at_the_edges_and_in_pairs():
    ground = 50 + 0.3 * X
    faults = {(0, 0): 40, (119, 60): 900, (30, 30): -45, (70, 9): 15, (90, 90): 300, (90, 91): 200}
    plane = ground.copy()
    for at, height in faults.items():
        plane[at] += height
    places, result = changed(plane)
    assert places == set(faults)
    assert abs(result - ground).max() < 5


@pytest.mark.parametrize("width", [0.6, 1.0, 1.5])
@pytest.mark.parametrize("height", [8, 20, 60, 2000])
def test_spots_as_wide_as_the_optics_make_them_stay(width, height):
    shift = np.linspace(0, 0.5, 120)[Y // 12 * 12]
    spots = height * np.exp(-((Y % 12 - 6) ** 2 + (X % 12 - 6 - shift) ** 2) / (2 * width**2))
    # Noise can hide what the narrowest and faintest of the 100 spots add to their neighbours.
    assert len(changed(spots)[0]) <= (10 if (width, height) == (0.6, 8) else 0)


def test_glints_in_clean_texture_stay_and_a_hot_pixel_there_goes():
    texture = 8 * np.random.default_rng(1).laplace(size=X.shape)
    texture[60, 60] = 1000
    places, _ = changed(texture)
    assert (60, 60) in places
    assert len(places) < texture.size / 2000


@pytest.mark.parametrize("dtype", [np.uint8, np.float16, np.float64])
def test_any_dtype_is_repaired(dtype):
    plane = (100 + (X + 2 * Y) % 3).astype(dtype)
    plane[7, 0], plane[50, 119] = 250, 0
    repair(plane, Curve.even(1), np.float32)
    assert (plane.min(), plane.max()) == (100, 102)


def test_thin_lines_keep_their_ends():
    plane = np.zeros(X.shape)
    plane[20, 10:40] = plane[np.arange(50, 80), np.arange(50, 80)] = 100
    assert changed(plane)[0] == set()
