import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image, ImageDraw
from skimage import data

from tests.solvers.noise.synthetic import blurred_noise, cells, expose
from tilegraph.solvers.noise.blocks import RING
from tilegraph.solvers.noise.curve import Curve, mean_curve
from tilegraph.solvers.noise.halving import halved, take_coarse
from tilegraph.solvers.noise.means import lost_means
from tilegraph.solvers.noise.model import fit_noise
from tilegraph.solvers.noise.stabilise import Stabiliser

UNIT = 128
PHOTO = data.camera()[:320, 100:420].astype(float)


def fit(*channels, **options):
    return fit_noise(np.float32(channels)[:, None] / UNIT, colour=False, **options)


def white(sigma, shape=PHOTO.shape):
    return np.random.default_rng(0).normal(0, sigma, shape)


@pytest.mark.parametrize("spoil", ["nothing", "padding", "gaps", "saturation", "hot pixels"])
def test_the_gain_and_the_read_noise_of_a_sensor_are_found(spoil):
    _, noisy = expose(cells((256, 256)), gain=4, offset=100, read=5)
    scattered = np.random.default_rng(0).random(noisy.shape) < 0.002
    if spoil == "padding":
        noisy[:90] = 0
    elif spoil == "gaps":
        noisy[scattered] = np.nan
    elif spoil == "saturation":
        noisy = noisy.clip(max=280)
    elif spoil == "hot pixels":
        noisy[scattered] = 4095
    model = fit(noisy)
    brightness = np.array([110, 150, 200])
    assert model.kind == "photon"
    assert_allclose(model.curves[0](brightness / UNIT) * UNIT**2, 25 + 4 * (brightness - 100), 0.15)


def test_each_channel_has_its_own_curve():
    photons = cells((256, 256))
    model = fit(expose(photons, gain=2)[1], expose(photons, gain=9)[1], 0 * photons)
    assert_allclose([curve.gain * UNIT for curve in model.curves], [2, 9, 0], rtol=0.15)


def test_the_spectrum_of_blurred_noise_is_found():
    noise = blurred_noise((256, 256), 10)
    model = fit(cells((256, 256)) + noise)
    variance = model.curves[0](np.array(20 / UNIT)) * UNIT**2
    assert model.kind == "correlated"
    for rings in model.spectrum[:, 0]:
        assert np.sqrt(variance * rings[RING].mean()) == pytest.approx(noise.std(), rel=0.15)
        noise = halved(noise)


@pytest.mark.parametrize("sigma", [5, 15, 30])
def test_white_noise_needs_no_model_though_it_is_clipped(sigma):
    assert fit(np.rint(PHOTO + white(sigma)).clip(0, 255)) is None


def test_white_noise_under_a_burnt_out_sky_needs_none_either():
    assert fit(np.rint((1.3 * PHOTO).clip(max=255) + white(20)).clip(0, 255)) is None


def test_white_noise_that_drowns_the_picture_gets_one():
    assert fit(cells(PHOTO.shape) + white(30)).kind == "white"


def lettering():
    page = Image.new("L", (256, 256), 255)
    for line in range(0, 256, 11):
        ImageDraw.Draw(page).text((-line % 7, line), "pack my box with five dozen liquor jugs " * 2)
    return np.array(page)


Y, X = np.indices((256, 256))
CLEAN = {
    "grass": data.grass(),
    "gravel": data.gravel(),
    "text": lettering(),
    "checks": 100 + 80 * ((Y // 5 + X // 5) % 2),
    "grating": 120 + 60 * np.sin(0.9 * X + 0.4 * Y),
    "flat": 0 * X,
    "tiny": white(9, (7, 300)),
}


@pytest.mark.parametrize("name", CLEAN)
def test_texture_and_patterns_are_not_taken_for_noise(name):
    assert fit(CLEAN[name]) is None


@pytest.mark.parametrize("corner", [(0, 0), (0, 128), (128, 0), (128, 128)])
def test_a_small_piece_of_tissue_is_no_noise_unless_noise_is_added(corner):
    top, left = corner
    piece = np.moveaxis(data.immunohistochemistry()[top:, left:][:128, :128], -1, 0)

    def fitted(rgb):
        return fit_noise(np.float32(rgb)[:, None] / UNIT, colour=True, white=255 / UNIT)

    assert fitted(piece) is None
    assert fitted(piece + blurred_noise(piece.shape, 12)).kind == "correlated"


@pytest.mark.parametrize("sigma", [15, 25])
def test_texture_does_not_make_white_noise_in_colour_seem_correlated(sigma):
    sand = 128 + blurred_noise(PHOTO.shape, 20, width=0.7)
    rgb = np.float32(sand + white(sigma, (3, *PHOTO.shape)))[:, None] / UNIT
    assert fit_noise(rgb, colour=True) is None


@pytest.mark.parametrize(("sigma", "kind"), [(0.8, None), (4, "correlated")])
def test_faint_grain_is_no_noise(sigma, kind):
    model = fit(5 * cells((256, 256)) + blurred_noise((256, 256), sigma), white=255 / UNIT)
    assert (model and model.kind) == kind


def test_the_user_s_choice_holds():
    assert fit(PHOTO + white(15), kind="correlated").kind == "correlated"
    assert fit(PHOTO + blurred_noise(PHOTO.shape, 15), kind="photon").kind == "photon"


@pytest.mark.parametrize("photons", [2, 10, 200])
def test_stabilised_noise_has_variance_one_and_comes_back_unbiased(photons):
    stabiliser = Stabiliser([Curve(np.zeros(1), np.zeros(1), gain=1)])
    even = stabiliser(np.random.default_rng(0).poisson(photons, (1, 200_000)))
    assert even.var() == pytest.approx(1, abs=0.08)
    mean = even.mean(1, keepdims=True)
    assert stabiliser.inverse(mean, removed=1).item() == pytest.approx(photons, rel=0.015)
    assert stabiliser.inverse(mean).item() < photons - 0.2


def test_a_bent_curve_is_integrated_and_inverted():
    curve = Curve(np.array([0.0, 1, 3]), np.array([1.0, 9, 4]))
    values = np.linspace(-2, 5, 7001)
    stabiliser = Stabiliser([curve])
    even = stabiliser(values[None])
    assert_allclose(np.diff(even[0, ::100]) * 10, curve(values[50::100]) ** -0.5, rtol=0.02)
    assert_allclose(stabiliser.inverse(even)[0], values, atol=1e-5)


def test_contrast_that_smoothing_took_is_given_back():
    noisy = np.float32(10 + 50 * (X[:40, :40] % 6 < 2))
    result = 0.8 * noisy + 5
    assert_allclose(result + lost_means(result, noisy, result, 0.01, 4), noisy, rtol=1e-3)
    # Contrast far under the noise's is left, and only the mean comes back.
    flat = result + lost_means(result, noisy, result, 1e9, 11)
    assert_allclose(
        flat[:, 12:-12], (result + (noisy - result)[:, :36].mean())[:, 12:-12], rtol=1e-3
    )


def test_halving_passes_over_gaps_and_odd_edges():
    fine = np.array([[1, 3, 8], [np.nan, 5, 2], [np.nan, np.nan, 7]])
    assert_allclose(halved(fine), [[3, 5], [np.nan, 7]])


def test_a_plane_takes_the_slope_of_the_coarser_level():
    ramp = np.float32(2 * Y[:20, :20] + X[:20, :20])
    plane = np.zeros_like(ramp)
    take_coarse(plane, halved(ramp))
    assert_allclose(plane[3:-3, 3:-3], ramp[3:-3, 3:-3], atol=1e-5)


def test_the_mean_of_photon_curves_that_start_apart_is_their_mean():
    curves = [Curve(np.array([start]), np.array([1.0]), 2) for start in (0.0, 3.0, 4.0)]
    brightness = np.linspace(-2, 9, 23)
    expected = np.mean([curve(brightness) for curve in curves], 0)
    assert_allclose(mean_curve(curves)(brightness), expected)
