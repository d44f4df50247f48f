import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tilegraph.solvers.wavelets import segments as regions
from tilegraph.solvers.wavelets import wavelet
from tilegraph.solvers.wavelets.fit import LARGEST, Fit
from tilegraph.solvers.wavelets.maxima import colour_gradient, persistence
from tilegraph.solvers.wavelets.select import analyse, lloyd_max, norm_histogram

MARGIN = 64
INSIDE = np.s_[..., MARGIN:-MARGIN, MARGIN:-MARGIN]
sides = st.integers(1, 40)


def mirrored(planes):
    return np.pad(planes, [(0, 0), *[(MARGIN, MARGIN)] * 2], mode="symmetric").astype(np.float32)


def maxima_of(planes, **options):
    return analyse(mirrored(planes), 4, **options).maxima[INSIDE]


def step_edge(left, right, at=29):
    return np.where(np.arange(64) < at, np.c_[left][..., None], np.c_[right][..., None]).repeat(
        40, 1
    )


@given(st.integers(1, 5), sides, sides, st.integers(1, 4))
def test_the_inverse_is_exact(channels, height, width, scales):
    image = np.random.default_rng(0).random((channels, height, width))
    margin = wavelet.reach(scales) + wavelet.inverse_reach(scales)
    padded = np.pad(image, [(0, 0), *[(margin, margin)] * 2], mode="symmetric")
    restored = wavelet.inverse(wavelet.forward(padded, scales))
    np.testing.assert_allclose(restored[:, margin:-margin, margin:-margin], image, atol=1e-6)


def test_the_transform_agrees_with_pywavelets():
    image = mirrored(np.random.default_rng(0).random((1, 32, 32)))
    ours = wavelet.forward(image, 4)
    bank = pywt.Wavelet(filter_bank=[np.array([1, 3, 3, 1]) / 8, [0, 1, -1, 0]] * 2)
    smoothed = image[0].astype(float)
    for scale in range(4):
        # PyWavelets does not centre its filters: it is ahead by half their spacing, rounded up.
        def centred(planes, axis, part, scale=scale):
            parts = pywt.swt(planes, bank, 1, start_level=scale, axis=axis)[0]
            return np.roll(parts[part], (2**scale + 1) // 2, axis)

        for axis in (0, 1):
            expected = centred(smoothed, axis, 1)[INSIDE]
            np.testing.assert_allclose(ours.details[scale, axis, 0][INSIDE], expected, atol=1e-6)
        smoothed = centred(centred(smoothed, 0, 0), 1, 0)
        np.testing.assert_allclose(ours.smoothed[scale][0][INSIDE], smoothed[INSIDE], atol=1e-6)


def test_di_zenzo_is_the_largest_singular_vector():
    detail = np.random.default_rng(0).normal(size=(2, 3, 50)).astype(np.float32)
    vectors, values, _ = np.linalg.svd(detail.transpose(2, 0, 1))
    norm, *direction = colour_gradient(detail)
    np.testing.assert_allclose(norm, values[:, 0] / np.sqrt(3), rtol=1e-5)
    np.testing.assert_allclose(abs((vectors[..., 0].T * direction).sum(0)), 1, rtol=1e-5)
    assert ((detail.sum(1) * direction).sum(0) >= 0).all()
    strongest = colour_gradient(detail, strongest=True)[0]
    np.testing.assert_allclose(strongest, np.hypot(*detail).max(0), rtol=1e-5)


@pytest.mark.parametrize("strongest", [False, True])
@pytest.mark.parametrize("at", [29, 32])
def test_an_edge_of_equal_luminance_has_its_maxima_on_it_at_every_scale(strongest, at):
    red, green = [200, 60, 60], [60, 60 + 140 * 0.299 / 0.587, 60]
    expected = np.zeros((4, 40, 64), bool)
    expected[..., at] = True
    image = step_edge(red, green, at)
    np.testing.assert_array_equal(maxima_of(image, strongest=strongest), expected)
    np.testing.assert_array_equal(maxima_of(image.swapaxes(1, 2)), expected.swapaxes(1, 2))


def test_maxima_move_with_the_image_and_a_flat_one_has_none():
    image = np.random.default_rng(0).integers(0, 256, (3, 90, 90))
    moved, still = maxima_of(image[:, 3:, 5:]), maxima_of(image)[:, 3:, 5:]
    np.testing.assert_array_equal(moved[:, 25:, 25:], still[:, 25:, 25:])
    assert moved.any((1, 2)).all()
    assert not maxima_of(np.full((3, 30, 30), 77.7)).any()


def test_edges_persist_across_scales_and_noise_does_not():
    noise = np.random.default_rng(0).normal(0, 5, (1, 40, 64))
    analysis = analyse(mirrored(step_edge([50], [150]) + noise), 4)
    spans = persistence(analysis.maxima, analysis.gradients)[0][INSIDE]
    assert (spans[:, 29] == 4).all()
    away = spans[:, 45:]
    assert np.mean(away[away > 0] >= 3) < 0.25


def test_lloyd_max_is_midway_between_its_two_means():
    norms = np.random.default_rng(0).gamma(2, 3e-5, 20_000).astype(np.float32)
    threshold = lloyd_max(norm_histogram(norms))
    means = norms[norms <= threshold].mean(), norms[norms > threshold].mean()
    assert threshold == pytest.approx(np.mean(means), rel=0.02)


def test_each_segmentation_finds_the_rim_of_a_disc():
    y, x = np.mgrid[:60, :70]
    disc = np.hypot(y - 30, x - 33) < 19
    planes = np.float32([disc * 80, disc * -40]) + np.random.default_rng(0).normal(
        0, 2, (2, 60, 70)
    )
    rim = ndimage.binary_dilation(disc) & ~ndimage.binary_erosion(disc)
    sample = planes.reshape(2, -1).T
    for found in (
        regions.split_merge_boundaries(planes, 20, (5, -7)),
        regions.palette_boundaries(planes, regions.fuzzy_c_means(sample, 2)),
    ):
        np.testing.assert_array_equal(found, rim)
    assert regions.palette_boundaries(planes, regions.median_cut(sample, 8))[rim].all()


@pytest.mark.parametrize(
    ("scales", "shape"),
    [(1, (9, 7)), (1, (2, 2)), (1, (3, 3)), (2, (5, 5)), (4, (1, 30)), (4, (17, 19)), (6, (9, 20))],
)
def test_the_normal_equations_are_symmetric_and_within_the_bound(scales, shape):
    kept = np.full(shape, 255, np.uint8)
    kept[0] = kept[:, 0] = 1  # as stored: no coarse maximum on the mirror
    fit = Fit(kept, scales, (0, 0))
    units = np.eye(kept.size, dtype=np.float32).reshape(-1, *shape)
    matrix = fit.normal(units).reshape(kept.size, -1)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-6)
    eigenvalues = np.linalg.eigvalsh(matrix)
    assert 0 < eigenvalues[0] <= eigenvalues[-1] < LARGEST
