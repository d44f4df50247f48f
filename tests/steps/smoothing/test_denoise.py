import itertools
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from skimage import data
from skimage.metrics import peak_signal_noise_ratio as psnr

import tilegraph as tg
from tests.io.formats.filming import film
from tests.running import assert_identical, pixels, run, tiled, whole
from tilegraph.graphs.lattice import window_offsets
from tilegraph.graphs.patches import PatchWeights
from tilegraph.region import Region
from tilegraph.solvers.smoothing.nonlocal_means import nonlocal_means
from tilegraph.solvers.smoothing.regularization import Regularizer
from tilegraph.steps.smoothing.smoother import Smoother

PHOTO = data.astronaut()[40:200, 140:300]
METHODS = ["nonlocal", "local", "collaborative", "wavelet"]
VARIANTS = [
    ("denoise", {}),
    ("denoise", {"neighbours": "sampled", "patch": 7}),
    ("denoise", {"neighbours": "nearest", "window": 5, "k": 4, "p": 1}),
    ("denoise", {"p": "inf", "window": 3, "iterations": 2}),
    ("denoise", {"p": 0.7, "isotropic": False, "window": 3, "iterations": 11}),
    ("denoise", {"method": "local", "iterations": 7}),
    ("denoise", {"method": "local", "p": 3, "lam": 0, "iterations": 3}),
    ("simplify", {"iterations": 6}),
    ("simplify", {"graph": "nonlocal", "iterations": 2}),
    ("kmeans", {"classes": 4}),
]


def noisy(clean, sigma=25):
    noise = np.random.default_rng(0).normal(0, sigma, clean.shape)
    return np.clip(np.rint(clean + noise), 0, 255).astype(np.uint8)


@pytest.mark.parametrize(("step", "params"), VARIANTS, ids=str)
@settings(max_examples=4)
@given(
    shape=st.tuples(st.sampled_from([1, 7]), st.integers(1, 100), st.integers(65, 140)),
    tile=st.sampled_from([64, 96, 256]),
    dtype=st.sampled_from(["f4", "u1"]),
)
def test_tiled_equals_whole_in_space_and_time(step, params, shape, tile, dtype):
    frames, height, width = shape
    video = noisy(np.stack([PHOTO[t : t + height, :width] for t in range(frames)])).astype(dtype)
    expected = whole(step, video, "tyxc", **params)
    assert_identical(tiled(step, video, tile, axes="tyxc", tile_depth=3, **params), expected)


@pytest.mark.parametrize("frames", [1, 6])
def test_collaborative_tiled_equals_whole(frames):
    video = noisy(np.stack([PHOTO[t : t + 70, :, 0] for t in range(frames)]))
    expected = whole("denoise", video, "tyx", method="collaborative", frames=3)
    options = {"axes": "tyx", "tile_depth": 2, "method": "collaborative", "frames": 3}
    assert_identical(tiled("denoise", video, **options), expected)


def test_rounds_of_halo_exchange_equal_one_solve(monkeypatch):
    image, params = noisy(PHOTO), {"method": "local", "iterations": 110}
    in_rounds = tiled("denoise", image, **params)
    monkeypatch.setattr("tilegraph.steps.smoothing.smoother._LONGEST_HALO", (999, 999, 999))
    assert_identical(in_rounds, whole("denoise", image, **params))


@pytest.mark.parametrize("params", [{"method": "local", "iterations": 1}, {}], ids=str)
def test_a_halo_one_pixel_short_differs(monkeypatch, params):
    image, halo = noisy(PHOTO).astype(np.float32), Smoother.halo.fget
    expected = whole("denoise", image, **params)
    assert_identical(tiled("denoise", image, **params), expected)
    short = property(lambda self: (0, halo(self)[1] - 1, halo(self)[2] - 1))
    monkeypatch.setattr(Smoother, "halo", short)
    assert (tiled("denoise", image, **params) != expected).any()


def brute_force(block, known, weights):
    """The dense matrix of patch weights, from their definition."""
    radius, shape = weights.patch // 2, np.array(block.shape[1:])
    around = [(0, y, x) for y, x in itertools.product(range(-radius, radius + 1), repeat=2)]

    def present(u):
        return (u >= 0).all() and (u < shape).all() and known[*u]

    def term(u, v):
        if present(u) and present(v):
            return np.mean((block[:, *u] - block[:, *v]) ** 2)
        return weights.bias + weights.scale**2

    matrix = np.zeros((known.size, known.size))
    for offset in weights.offsets:
        places = np.argwhere(np.ones(shape + 4 * radius * np.array([0, 1, 1]))) - (
            0,
            2 * radius,
            2 * radius,
        )
        terms = {tuple(u): term(u, u + offset) for u in places}
        for u in np.argwhere(known):
            if present(u + offset):
                d = [np.mean([terms[*(u + a + b)] for b in around]) for a in around]
                w = np.exp(-np.maximum(np.array(d) - weights.bias, 0) / weights.scale**2).mean()
                matrix[tuple(np.ravel_multi_index(at, shape) for at in (u, u + offset))] = w
    return matrix + matrix.T


def test_the_kernels_agree_with_a_brute_force_graph():
    rng = np.random.default_rng(0)
    block, known = rng.normal(size=(2, 2, 4, 5)).astype(np.float32), rng.random((2, 4, 5)) < 0.9
    weights = PatchWeights(window_offsets((1, 1, 2)), 3, 1.1, 1)
    expected, graph = brute_force(block, known, weights), weights.graph(block, known)
    matrix = graph.to_scipy().toarray()
    assert_allclose(matrix, expected, atol=0.005)

    fused = nonlocal_means(block, weights, 0.3, Region.of(known.shape), known)
    assert_allclose(fused, Regularizer(2, 0.6, 1).solve(block, graph, 1), atol=1e-5)

    kept = matrix >= np.sort(matrix)[:, [-3]]
    kept |= kept.T | (tg.graphs.grid(known.shape).to_scipy().toarray() > 0)
    assert_allclose(
        replace(weights, nearest=3).graph(block, known).to_scipy().toarray(), matrix * kept
    )


@pytest.mark.parametrize("method", METHODS)
def test_defaults_need_no_tuning_in_any_units(method):
    image = noisy(PHOTO)
    result = tg.denoise(image, channel_axis=-1, method=method)
    assert psnr(PHOTO, result) > psnr(PHOTO, image) + (7 if method == "local" else 8)
    assert psnr(PHOTO, tg.denoise(PHOTO, channel_axis=-1, method=method)) > 42
    for scale, dtype in [(257, np.uint16), (1e-6, np.float32)]:
        other = tg.denoise(
            (image * np.float64(scale)).astype(dtype), channel_axis=-1, method=method
        )
        assert other.dtype == dtype
        assert psnr(result, np.clip(other / scale, 0, 255), data_range=255) > 45


@pytest.mark.parametrize("method", METHODS)
def test_nan_does_not_spread_and_tiny_images_work(method):
    image = np.random.default_rng(0).normal(100, (1, 2, 5, 20, 50), (40, 40, 5))
    image[9, 9], image[20, 20, 1] = np.nan, np.inf
    result = tg.denoise(image, channel_axis=-1, method=method)
    np.testing.assert_array_equal(np.isfinite(result), np.isfinite(image))
    assert (result[25:].std((0, 1)) < 0.5 * image[25:].std((0, 1))).all()
    for tiny in (np.full((1, 1), 7, np.uint8), np.full((3, 20), 7, np.int16)):
        assert_identical(tg.denoise(tiny, method=method), tiny)


def test_the_noise_is_estimated_and_recorded(tmp_path):
    summary = run("denoise", noisy(PHOTO, 15), tmp_path / "out.zarr").summary
    assert summary["sigma"] == pytest.approx(15, rel=0.07)


def test_lam_is_that_of_the_formula():
    image = noisy(PHOTO).astype(np.float32)
    options = {"p": 1.5, "lam": 0.3, "iterations": 5}
    expected = tg.solvers.regularize(image, tg.graphs.grid((160, 160)), epsilon=2.5, **options)
    actual = tg.denoise(image, 25, channel_axis=-1, method="local", **options)
    assert_allclose(actual, expected, atol=0.01)


def test_neighbouring_frames_help_and_distant_slices_count_less(tmp_path):
    still = np.stack([PHOTO[:80, :80, 1]] * 7)
    video = noisy(still)
    assert psnr(still, tg.denoise(video)) > psnr(still, tg.denoise(video, frames=1)) + 1

    def share_taken_from_other_slices(slice_um):
        sizes = {"PhysicalSizeX": 1, "PhysicalSizeY": 1, "PhysicalSizeZ": slice_um}
        tifffile.imwrite(tmp_path / "v.ome.tif", video, metadata={"axes": "ZYX", **sizes})
        both, alone = (
            whole("denoise", tmp_path / "v.ome.tif", method="local", frames=n) for n in (3, 1)
        )
        return np.abs(both.astype(int) - alone).mean()

    assert share_taken_from_other_slices(8) < share_taken_from_other_slices(1) / 4


@pytest.mark.parametrize("graph", ["local", "nonlocal"])
def test_simplify_flattens_keeps_edges_and_holds_steady(graph):
    scene = np.where(np.arange(48) < 24, 70, 170) * np.ones((5, 32, 1))
    flat = whole("simplify", noisy(scene, 8), "tyx", graph=graph)[0].astype(float)
    assert flat[..., :23].std() < 1.5
    assert np.median(flat[..., 24] - flat[..., 23]) > 90
    assert np.abs(np.diff(flat, axis=0)).mean() < 0.7


def test_kmeans_finds_noisy_shapes_to_the_pixel():
    y, x = np.mgrid[:200, :210]
    truth = 1 + (x > 2 * y - 99) + (np.hypot(y - 50, x - 140) < 33)
    for levels in (0, 2):
        labels = tiled("kmeans", noisy(truth * 60, 12), classes=3, levels=levels)
        assert np.mean(labels[0, 0] == truth) > 0.997


@pytest.mark.parametrize("method", METHODS)
def test_grey_stored_as_colour_is_denoised_as_well_as_grey(method):
    clean = PHOTO[..., 1]
    grey = tg.denoise(noisy(clean), method=method)
    colour = tg.denoise(np.dstack([noisy(clean)] * 3), method=method, channel_axis=-1)
    assert psnr(clean, colour[..., 0]) > psnr(clean, grey) - 0.1


@pytest.mark.parametrize("fill", [100, np.nan, -3.4e38])
@pytest.mark.parametrize("method", METHODS)
def test_padding_and_missing_pixels_do_not_hide_the_noise(method, fill):
    clean, image = PHOTO[..., 1], noisy(PHOTO[..., 1]).astype(np.float32)
    gone = np.random.default_rng(1).random(clean.shape) < 0.1 * np.isnan(fill)
    gone[:40] = True
    image[gone] = fill
    result = tg.denoise(image, method=method)
    np.testing.assert_allclose(result[:20], fill, rtol=0.02)
    assert np.std((result - clean)[~gone]) < 15  # of 25


def test_a_clean_drawing_is_not_taken_for_noise():
    drawing = np.full((128, 128), 90, np.uint8)
    drawing[np.hypot(*np.mgrid[-64:64, -64:64]) < 40], drawing[:9, :9], drawing[-9:] = 160, 0, 255
    assert psnr(drawing, tg.denoise(drawing) + 0.01, data_range=255) > 50


def test_noise_in_the_subsampled_colour_of_a_video_is_removed(tmp_path):
    clean = np.stack([PHOTO[t : t + 96, :96] for t in range(5)])
    grain = np.random.default_rng(0).normal(0, 16, (5, 48, 48, 3)).repeat(2, 1).repeat(2, 2)
    grain -= grain @ np.array([[0.299], [0.587], [0.114]])
    grainy = noisy(clean + grain, 0) + 0.0 + np.random.default_rng(1).normal(0, 12, (5, 96, 96, 1))
    film(tmp_path / "in.mkv", noisy(grainy, 0), codec="ffv1")
    result = pixels(run("denoise", tmp_path / "in.mkv", tmp_path / "out.zarr").path)
    assert psnr(clean, np.moveaxis(result, 0, -1)) > 29


def test_simplify_leaves_no_ghost_across_a_cut():
    shots = np.stack([PHOTO[:64, :64]] * 3 + [PHOTO[90:154, 90:154]] * 3)
    joined, alone = (whole("simplify", shots, "tyxc", frames=n) for n in (5, 1))
    assert np.abs(joined[:, 2].astype(int) - alone[:, 2]).mean() < 4
