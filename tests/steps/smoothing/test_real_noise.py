"""`denoise` on noise that grows with brightness, is correlated, or has hot pixels."""

import json
import logging

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data as samples

import tilegraph as tg
from tests.io.formats.filming import film
from tests.running import assert_identical, pixels, run, tiled, whole
from tests.solvers.noise.synthetic import blurred_noise, cells, error, expose
from tilegraph.steps.smoothing.level import Level

METHODS = ["nonlocal", "local", "collaborative", "wavelet"]
CHOICES = [*({"method": method} for method in METHODS), {"method": "local", "iterations": 9}]
PHOTO = samples.astronaut()[20:212, 130:322]


def best_blur(noisy, clean, axes=(0, 1)):
    widths = 0.5 * 1.25 ** np.arange(12)
    return min(
        error(ndimage.gaussian_filter(np.float32(noisy), w, axes=axes), clean) for w in widths
    )


def exposure(data, name):
    """The first real exposure of a set, and its clean image."""
    folder = data / "denoise/real" / name
    file = min((folder / "noisy").iterdir())
    return np.array(Image.open(file)), np.array(
        Image.open(next(folder.glob(f"clean/{file.stem}.*")))
    )


def camera(clean):
    """(y, x, colour) with blurred noise."""
    noise = np.moveaxis(blurred_noise((3, *clean.shape[:2]), 10), 0, -1)
    return np.rint(clean + noise).clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize("params", CHOICES, ids=str)
def test_tiled_equals_whole_with_gaps_and_hot_pixels(params):
    _, noisy = expose(cells((75, 403)))
    noisy[::21, ::31] = 3000
    noisy[60:68, 120:135] = noisy[5, 255] = np.nan
    noisy = noisy.astype(np.float32)
    expected = whole("denoise", noisy, **params)
    assert_identical(tiled("denoise", noisy, **params), expected)
    np.testing.assert_array_equal(np.isnan(expected[0, 0]), np.isnan(noisy))


@pytest.mark.parametrize("method", ["nonlocal", "local", "collaborative"])
def test_tiled_equals_whole_in_a_volume_and_in_colour(tmp_path, method):
    volume = expose(cells((7, 35, 141)))[1].astype(np.uint16)
    options = {"method": method, "frames": 3}
    expected = whole("denoise", volume, "zyx", **options)
    result = run(
        "denoise", volume, tmp_path / "out.zarr", axes="zyx", tile=64, tile_depth=2, **options
    )
    assert result.summary["noise"] == "photon"
    assert_identical(pixels(result.path), expected)
    photo, options = camera(PHOTO[:131, :97]), {"method": method, "noise": "correlated"}
    assert_identical(tiled("denoise", photo, **options), whole("denoise", photo, **options))


def test_a_short_halo_differs(monkeypatch):
    noisy = expose(cells())[1].astype(np.float32)
    monkeypatch.setattr(Level, "halo", (0, 15, 15))
    assert (tiled("denoise", noisy) != whole("denoise", noisy)).any()


@pytest.mark.parametrize("method", METHODS)
def test_photon_noise_goes_about_as_well_as_by_the_best_blur_or_better(method):
    clean, noisy = expose(cells())
    allowed = 1.1 if method == "wavelet" else 1
    assert error(tg.denoise(noisy, method=method), clean) < allowed * best_blur(noisy, clean)


@pytest.mark.parametrize("method", METHODS)
def test_correlated_noise_goes_better_than_by_any_blur_or_as_white(method):
    noisy = camera(PHOTO)
    auto, white = (
        error(tg.denoise(noisy, channel_axis=-1, method=method, noise=noise), PHOTO)
        for noise in ("auto", "white")
    )
    assert auto < 0.9 * min(best_blur(noisy, PHOTO), white)


@pytest.mark.parametrize("params", CHOICES, ids=str)
@pytest.mark.parametrize(("dim", "bright"), [(0.2, 5), (3, 300)])
def test_the_means_of_dim_and_bright_regions_stay(params, dim, bright):
    photons = np.where(np.arange(256) < 128, dim, bright) * np.ones((192, 1))
    noisy = np.random.default_rng(0).poisson(photons).astype(np.float32)
    result = tg.denoise(noisy, **params)
    for region in (np.s_[:, :112], np.s_[:, 144:]):
        assert result[region].mean() == pytest.approx(noisy[region].mean(), rel=0.01)
        assert result[region].std() < 0.5 * noisy[region].std()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["confocal", "widefield"])
def test_light_does_not_leak_from_real_structures_into_the_ground(data, name, method):
    noisy, clean = exposure(data, name)
    result = tg.denoise(noisy, method=method)
    brightness = ndimage.gaussian_filter(np.float32(clean), 4)
    low, high = np.quantile(brightness, (0.25, 0.75))
    for region in (brightness < low, brightness > high):
        assert result[region].mean() == pytest.approx(noisy[region].mean(), rel=0.01)


@pytest.mark.parametrize("name", ["coffee", "coins", "rocket", "chelsea", "camera"])
def test_a_clean_photograph_comes_back_nearly_unchanged(name):
    photo = getattr(samples, name)()
    result = tg.denoise(photo, channel_axis=-1 if photo.ndim == 3 else None)
    assert error(result, photo) < 0.7  # 51 dB


@pytest.mark.parametrize("offset", [0, 100])
def test_rounding_to_whole_numbers_keeps_the_mean_of_a_dim_ground(offset):
    photons = np.where(np.arange(256) < 128, 0.3, 3.3) * np.ones((192, 1))
    counts = np.random.default_rng(0).poisson(photons)
    result = tg.denoise(np.uint16(counts + offset)) - float(offset)
    for region in (np.s_[:, :112], np.s_[:, 144:]):
        assert result[region].mean() == pytest.approx(counts[region].mean(), rel=0.01)


def test_rounding_keeps_the_mean_of_a_dim_ground_under_white_noise():
    clean = np.where(cells((256, 256)) > 39, 90, 3.3)
    noisy = np.uint8(np.rint(clean + np.random.default_rng(0).normal(0, 0.7, clean.shape)))
    ground = ndimage.maximum_filter(clean, 9) < 4
    assert tg.denoise(noisy)[ground].mean() == pytest.approx(noisy[ground].mean(), rel=0.01)


@pytest.mark.parametrize(
    ("gain", "offset", "dtype"),
    [(16, 20_000, np.uint16), (3, -900, np.int16), (1e-9, 0, np.float32), (1, 1e9, np.float64)],
)
def test_units_and_offsets_do_not_matter(gain, offset, dtype):
    noisy = np.rint(expose(cells())[1])
    other = tg.denoise((gain * noisy + offset).astype(dtype))
    assert other.dtype == dtype
    assert error((np.float64(other) - offset) / gain, tg.denoise(noisy)) < 0.2


@pytest.mark.parametrize("fill", [0, -9999, -1e20, -3.4e38])
def test_padding_does_not_hide_the_noise(fill):
    clean, noisy = expose(cells())
    padded = np.pad(noisy, [(128, 0), (0, 0)], constant_values=fill).astype(np.float32)
    result = tg.denoise(padded)
    assert error(result[160:], clean[32:]) < 1.15 * error(tg.denoise(noisy)[32:], clean[32:])
    np.testing.assert_allclose(result[:90], fill, rtol=1e-5, atol=0.01)


def test_unlike_channels_do_not_leak_into_each_other():
    clean, noisy = expose(cells())
    other_clean, other = expose(cells().T, gain=30)
    mask = 255.0 * (clean > 150)
    result = tg.denoise(np.stack([noisy, other, 0 * noisy, mask]), channel_axis=0)
    assert error(result[0], clean) < 0.4 * error(noisy, clean)
    assert error(result[1], other_clean) < 0.4 * error(other, other_clean)
    assert abs(result[2]).max() < 0.01
    assert abs(result[3] - mask).max() < 0.5


@pytest.mark.parametrize("even", [False, True])
def test_hot_pixels_go_and_real_spots_stay(even):
    photons = np.zeros((192, 192))
    photons[12::24, 12::24] = 2000
    clean, noisy = expose(ndimage.gaussian_filter(photons, 1) + 20)
    if even:
        noisy = clean + np.random.default_rng(0).normal(0, 15, clean.shape)
    noisy[::24, ::24] = 1400  # as high as the spots
    result = tg.denoise(noisy)
    assert abs(result - clean)[::24, ::24].max() < 25
    assert result[12::24, 12::24].mean() == pytest.approx(clean.max(), rel=0.08)
    assert tg.denoise(noisy, hot_pixels=False)[::24, ::24].min() > 700


@pytest.mark.parametrize("method", METHODS)
def test_faint_narrow_spots_keep_most_of_their_light(method):
    points = np.zeros((192, 192), bool)
    points[10::20, 10::20] = True
    clean, noisy = expose(5 + ndimage.gaussian_filter(150.0 * points, 0.8), offset=-20)
    result = tg.denoise(noisy, method=method)
    spots = ndimage.maximum_filter(points, 7)
    assert result[spots].sum() == pytest.approx(noisy[spots].sum(), rel=0.2)
    assert result[points].mean() > 0.7 * clean.max()


def test_many_hot_pixels_are_not_measured_as_noise(tmp_path):
    clean, noisy = expose(cells())
    noisy[np.random.default_rng(0).random(noisy.shape) < 0.02] = 4095
    result = run("denoise", np.uint16(noisy), tmp_path / "out.zarr")
    assert result.summary["noise_model"]["channels"][0]["gain"] == pytest.approx(4, rel=0.2)
    assert np.median(abs(pixels(result.path) - clean)) < 3


@pytest.mark.parametrize("method", ["nonlocal", "wavelet"])
def test_padding_and_saturation_stay_as_they_are(method):
    clean, noisy = expose(cells() ** 2)
    given = np.pad(np.uint16(noisy.clip(max=4095)), [(40, 0), (0, 37)])
    result = tg.denoise(given, method=method)
    assert (result[given == 0] == 0).all()
    assert (result[40:, :-37][ndimage.minimum_filter(clean, 3) > 5000] == 4095).all()
    assert result.max() == 4095
    assert_identical(tiled("denoise", given, method=method)[0, 0], result)


@pytest.mark.parametrize("scales", [(1, 3, 0), (100, 0.2, 5)])
def test_three_dyes_stored_as_colour_are_each_denoised(scales):
    shapes = cells((256, 256))
    photons = np.stack([shapes, shapes.T, shapes[::-1]], -1) * scales
    noisy = np.uint16(np.random.default_rng(0).poisson(photons))
    result = tg.denoise(noisy, channel_axis=-1)
    for dye in range(3):
        before = error(noisy[..., dye], photons[..., dye])
        assert error(result[..., dye], photons[..., dye]) <= 0.55 * before


def test_the_single_dots_of_a_drawing_stay():
    drawing = np.zeros((100, 100), np.uint8)
    drawing[5::17, 5::13] = 255
    assert_identical(tg.denoise(drawing), drawing)


def test_the_model_is_shown(tmp_path, caplog):
    noisy = expose(cells((256, 256)), gain=4, offset=100, read=5)[1].astype(np.uint16)
    with caplog.at_level(logging.INFO, "tilegraph"):
        summary = json.loads(json.dumps(run("denoise", noisy, tmp_path / "a.zarr").summary))
    (channel,) = summary["noise_model"]["channels"]
    assert summary["noise"] == "photon"
    assert channel["gain"] == pytest.approx(4, rel=0.15)
    expected = np.sqrt(25 + 4 * (channel["brightness"][-2] - 100))
    assert channel["sigma"][-2] == pytest.approx(expected, rel=0.1)
    assert "Noise: photon; channel 0 has sigma" in caplog.text

    told = run("denoise", noisy, tmp_path / "b.zarr", sigma=5).summary
    assert (told["noise"], told["sigma"]) == ("white", 5)
    shaped = run("denoise", noisy, tmp_path / "c.zarr", sigma=5, noise="photon").summary
    assert (shaped["noise"], shaped["sigma"]) == ("photon", pytest.approx(5))


@pytest.mark.parametrize("shape", [(1, 1), (5, 300), (9, 900), (20, 20), (60, 60)])
@pytest.mark.parametrize("noise", ["auto", "photon", "correlated"])
def test_small_images_work(shape, noise):
    clean, noisy = expose(np.full(shape, 9.0))
    assert error(tg.denoise(noisy, noise=noise), clean) <= error(noisy, clean) + 1e-4


def test_a_kind_that_cannot_be_fitted_gives_a_warning(tmp_path):
    result = run("denoise", np.zeros((40, 40), np.uint8), tmp_path / "out.zarr", noise="photon")
    assert "too small or too flat" in result.summary["warnings"][0]


def test_photon_noise_that_passed_through_h264_goes(tmp_path):
    clean = np.stack([PHOTO[t : t + 160, :160] for t in range(6)])
    exposed = np.random.default_rng(0).poisson(clean / 3) * 3
    film(tmp_path / "in.mp4", exposed.clip(0, 255).astype(np.uint8))
    noisy = np.moveaxis(pixels(tmp_path / "in.mp4"), 0, -1)
    auto, white = (
        error(np.moveaxis(whole("denoise", tmp_path / "in.mp4", noise=noise), 0, -1), clean)
        for noise in ("auto", "white")
    )
    assert auto < 0.95 * min(white, best_blur(noisy, clean, axes=(1, 2)))


def noisy_film(path, pix_fmt):
    """A photograph that pans. Returns it without the noise."""
    clean = np.stack([PHOTO[t : t + 130, 2 * t : 2 * t + 150] for t in range(7)])
    noise = np.random.default_rng(0).normal(0, 12, clean.shape)
    film(path, np.uint8((clean + noise).clip(0, 255)), pix_fmt=pix_fmt, encoder={"crf": "15"})
    return clean


@pytest.mark.parametrize(
    ("pix_fmt", "part", "grey"),
    [
        ("yuv420p", np.s_[:, :, :], True),
        ("yuv420p", np.s_[:, :-1, :-1], True),
        ("yuv420p", np.s_[:, :, 1:], False),  # its squares of colour start at odd columns
        ("yuv422p", np.s_[:, :, :], False),
        ("yuv444p", np.s_[:, :, :], False),
    ],
)
def test_only_subsampled_colour_is_left_to_the_second_scale(
    tmp_path, monkeypatch, pix_fmt, part, grey
):
    clean = noisy_film(tmp_path / "in.mp4", pix_fmt)[part]
    noisy = np.moveaxis(pixels(tmp_path / "in.mp4"), 0, -1)[part]
    solved_in_grey = set()
    slabs = Level.slabs

    def noted(level, *given):
        solved_in_grey.add(level.grey)
        return slabs(level, *given)

    monkeypatch.setattr(Level, "slabs", noted)
    result = tg.denoise(noisy, channel_axis=-1, noise="correlated")
    assert any(solved_in_grey) == grey
    assert error(result, clean) < 0.9 * best_blur(noisy, clean, axes=(1, 2))


@pytest.mark.parametrize("pix_fmt", ["yuv420p", "yuv420p10le", "yuv444p"])
def test_tiled_equals_whole_in_a_noisy_video(tmp_path, monkeypatch, pix_fmt):
    noisy_film(tmp_path / "in.mp4", pix_fmt)
    expected = whole("denoise", tmp_path / "in.mp4", noise="correlated")
    monkeypatch.setattr("tilegraph.steps.smoothing.level._SLAB", 15_000)
    options = {"noise": "correlated", "tile": 64, "tile_depth": 3}
    result = run("denoise", tmp_path / "in.mp4", tmp_path / "out.zarr", **options)
    assert_identical(pixels(result.path), expected)


def test_a_video_that_is_texture_all_over_is_denoised_by_what_changes(tmp_path):
    clean = np.stack([samples.grass()[t : t + 192, 2 * t : 2 * t + 192] for t in range(6)])
    clean = clean * np.linspace(0.5, 2, 192)
    noisy = np.uint16(np.random.default_rng(0).poisson(clean / 2) * 2)
    result = run("denoise", noisy, tmp_path / "out.zarr", axes="tyx", tile=64, tile_depth=2)
    assert result.summary["noise"] == "photon"
    assert result.summary["sigma"] == pytest.approx(error(noisy, clean), rel=0.25)
    assert_identical(pixels(result.path), whole("denoise", noisy, "tyx"))
    assert error(pixels(result.path)[0], clean) < 0.8 * error(noisy, clean)


def test_bright_even_texture_does_not_make_white_noise_seem_to_grow(tmp_path, data):
    rock = np.array(Image.open(data / "denoise/CBSD68/167083.png"))
    noisy = np.uint8(np.rint(np.random.default_rng(0).normal(rock, 15)).clip(0, 255))
    assert run("denoise", noisy, tmp_path / "out.zarr").summary["noise"] == "white"


@pytest.mark.parametrize(("name", "gain"), [("confocal", 0), ("widefield", 0), ("cameras", 0.9)])
def test_real_exposures_beat_the_best_blur(data, name, gain):
    noisy, clean = exposure(data, name)
    result = tg.denoise(noisy, channel_axis=-1 if noisy.ndim == 3 else None)
    assert 20 * np.log10(best_blur(noisy, clean) / error(result, clean)) > gain
