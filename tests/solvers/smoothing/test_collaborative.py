import itertools
import tracemalloc

import numpy as np
import pytest
import pywt
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import dct
from skimage import data as samples
from skimage.restoration import denoise_nl_means

from tilegraph.errors import InputError
from tilegraph.region import Region
from tilegraph.solvers.smoothing.collaborative.denoiser import (
    collaborative,
    collaborative_bytes,
    collaborative_halo,
)
from tilegraph.solvers.smoothing.collaborative.direct import find_groups
from tilegraph.solvers.smoothing.collaborative.patches import RADIUS, SPAN
from tilegraph.solvers.smoothing.collaborative.search import nearest_patches


def noise(shape, sigma=20):
    return np.random.default_rng(0).normal(0, sigma, shape).astype(np.float32)


def photo(depth, height, width):
    """The astronaut, drifting."""
    image = np.moveaxis(samples.astronaut(), -1, 0).astype(np.float32)
    return np.stack([image[:, 60 + k :, 150 + k :][:, :height, :width] for k in range(depth)], 1)


def psnr(result, clean):
    return 10 * np.log10(255**2 / np.mean((result - clean) ** 2))


def nearest(plane, corner, reach, most):
    patches = sliding_window_view(plane, (8, 8), (1, 2))
    places = np.indices(patches.shape[:3]).reshape(3, -1).T
    places = places[(np.abs(places - corner) <= (reach, 15, 15)).all(1)]
    distances = ((patches[*places.T] - patches[corner]) ** 2).sum((1, 2))
    distances[(places == corner).all(1)] = -1
    count = min(most, 2 ** int(np.log2(len(places))))
    return places[np.argsort(distances, kind="stable")[:count]]


def haar(size):
    if size == 1:
        return np.ones((1, 1))
    rows = np.kron(haar(size // 2), [1, 1]), np.kron(np.eye(size // 2), [1, -1])
    return np.vstack(rows) / np.sqrt(2)


def one_pass(noisy, guide, basis, most, reach):
    sums, weights = np.zeros_like(noisy), np.zeros_like(noisy)
    window, patch = np.outer(*[np.kaiser(8, 2)] * 2), np.kron(basis, basis)
    ys, xs = (sorted({*range(0, n - 7, 4), n - 8}) for n in noisy.shape[2:])
    for corner in itertools.product(range(noisy.shape[1]), ys, xs):
        group = nearest((noisy if guide is None else guide)[0], corner, reach, most)
        across = haar(len(group))
        for channel in range(len(noisy)):
            cuts = [np.s_[channel, d, y : y + 8, x : x + 8] for d, y, x in group]
            spectrum = across @ [noisy[cut].ravel() for cut in cuts] @ patch.T
            if guide is None:
                gain = 1.0 * (np.abs(spectrum) > 2.7)
            else:
                power = (across @ [guide[cut].ravel() for cut in cuts] @ patch.T) ** 2
                gain = power / (power + 1)
            weight = window / max(1, (gain**2).sum())
            gain[0, 0] = 1
            estimates = across.T @ (gain * spectrum) @ np.linalg.inv(patch).T
            for cut, estimate in zip(cuts, estimates, strict=True):
                sums[cut] += weight * estimate.reshape(8, 8)
                weights[cut] += weight
    return sums / weights


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("shape", [(3, 1, 27, 45), (2, 4, 13, 14), (1, 1, 9, 12)])
@pytest.mark.parametrize("direct", [False, True])
def test_agrees_with_brute_force(shape, direct):
    noisy = photo(*shape[1:])[: shape[0]] + noise(shape)
    colours, cosines = (dct(np.eye(n), axis=0, norm="ortho") for n in (shape[0], 8))
    wavelets = np.vstack(pywt.wavedec(np.eye(8), "bior1.5", "periodization", level=3, axis=0))
    wavelets /= np.linalg.norm(wavelets, axis=1, keepdims=True)
    mixed = np.tensordot(colours, noisy / 20.0, 1)
    guide = one_pass(mixed, None, wavelets, 16, 1)
    expected = 20 * np.tensordot(colours.T, one_pass(mixed, guide, cosines, 32, 1), 1)
    np.testing.assert_allclose(
        collaborative(noisy, 20, frames=3, direct=direct), expected, atol=2e-3
    )


def test_ties_go_to_the_first_in_the_image():
    plane = (np.random.default_rng(0).random((3, 30, 50)) < 0.03).astype(np.float32)
    padded, xs = np.pad(plane, [(0, 0), (0, 0), (RADIUS, SPAN - RADIUS)]), np.arange(43)
    members, counts = np.empty((43, 16), np.int64), np.empty(43, np.int64)
    find_groups(padded, 2, 20, xs, 1, members, counts)
    for x in xs:
        expected = np.ravel_multi_index(nearest(plane, (2, 20, x), 1, 16).T, plane.shape)
        np.testing.assert_array_equal(members[x, : counts[x]], expected)


@pytest.mark.parametrize("levels", [1, 2, 200], ids=["flat", "many ties", "few ties"])
@pytest.mark.parametrize(("reach", "most"), [(0, 32), (2, 16)])
def test_shared_distances_find_the_nearest_patches(levels, reach, most):
    """Whole numbers, so that the distances are exact in any order. The last patches are off the step."""
    plane = np.random.default_rng(0).integers(levels, size=(4, 81, 42)).astype(np.float32)
    places = [np.array([0, 3]), np.array([*range(0, 73, 4), 73]), np.array([0, 4, 8, 32, 34])]
    members, counts = nearest_patches(plane, places, reach, most)
    assert (counts == most).all()
    for index in np.ndindex(counts.shape):
        d, y, x = corner = tuple(axis[n] for axis, n in zip(places, index, strict=True))
        found = np.transpose(np.unravel_index(members[index], (5, SPAN, SPAN)))
        found += max(d - reach, 0), y - RADIUS, x - RADIUS
        np.testing.assert_array_equal(found, nearest(plane, corner, reach, most))


@pytest.mark.parametrize(
    ("shape", "tile", "frames"),
    [
        ((3, 1, 21, 301), (1, 64, 37), 1),
        ((2, 1, 301, 5), (1, 50, 64), 1),
        ((1, 1, 203, 202), (1, 101, 101), 1),
        ((1, 13, 18, 23), (2, 64, 64), 3),
        ((1, 20, 9, 120), (7, 64, 30), 5),
    ],
)
def test_tiles_equal_the_whole(shape, tile, frames):
    image = np.rint(photo(*shape[1:])[: shape[0]] + noise(shape))
    image[..., 40:60] = 255  # ties
    image[0, noise(shape[1:]) > 45] = image[0, :, 100:125, 100:125] = np.nan
    whole, bounds = collaborative(image, 20, frames=frames), Region.of(shape[1:])
    for write in bounds.pieces(tile):
        read = write.grown(collaborative_halo(frames)) & bounds
        place = {"origin": read.start, "bounds": bounds, "write": write}
        part = collaborative(image[:, *read.slices], 20, frames=frames, **place)
        assert part.tobytes() == whole[:, *write.slices].tobytes()


def test_the_search_stays_within_the_bounds():
    image = photo(6, 16, 16) + noise((3, 6, 16, 16))
    stack = Region((3, 0, 0), (6, 16, 16))
    expected = collaborative(image[:, 3:], 20)
    np.testing.assert_array_equal(collaborative(image, 20, bounds=stack, write=stack), expected)


def test_noise_goes_and_other_frames_help():
    clean = photo(5, 64, 64)
    noisy = clean + noise(clean.shape)
    single = psnr(collaborative(noisy, 20, frames=1), clean)
    means = [denoise_nl_means(noisy[:, k], 5, 6, 12, sigma=20, channel_axis=0) for k in range(5)]
    assert single > psnr(np.stack(means, 1), clean) + 1
    assert psnr(collaborative(noisy, 20), clean) > single + 1.5


def test_missing_values_do_not_spread():
    clean = photo(1, 64, 64) + 1000
    noisy = clean + noise(clean.shape)
    holed = noisy.copy()
    holed[:, :, 10:40, 10:40], holed[1, 0, 50, ::7], holed[2, 0, 3, 3] = np.nan, np.nan, np.inf
    result, known = collaborative(holed, 20), np.isfinite(holed)
    np.testing.assert_array_equal(result[~known], holed[~known])
    assert psnr(result[known], clean[known]) > psnr(collaborative(noisy, 20), clean) - 0.7


def test_huge_values_do_not_become_nan():
    noisy = noise((1, 1, 32, 32), 0.5)
    noisy[0, 0, 5, 5], noisy[0, 0, 20, 20] = 3e38, -1e30
    assert np.isfinite(collaborative(noisy, 0.5)).all()


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (3, 1, 1, 40), (7, 2, 5, 3), (2, 1, 8, 8)])
def test_tiny_images(shape):
    np.testing.assert_allclose(collaborative(np.full(shape, 3, np.uint8), 20), 3, rtol=1e-5)
    noisy = 100 + noise(shape)
    result = collaborative(noisy, 20)
    assert (result.shape, result.dtype) == (shape, np.float32)
    assert result.std() <= 0.8 * noisy.std()


def test_each_channel_has_its_own_sigma():
    noisy = photo(1, 32, 32) + noise((3, 1, 32, 32))
    gains = np.array([1, 256, 1], np.float32)[:, None, None, None]
    result = collaborative(noisy * gains, [20, 20 * 256, 0]) / gains
    np.testing.assert_array_equal(result[:2], collaborative(noisy[:2], 20))
    np.testing.assert_array_equal(result[2], noisy[2])


@pytest.mark.parametrize("options", [{"sigma": -1}, {"sigma": np.nan}, {"sigma": 1, "frames": 2}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        collaborative(np.zeros((1, 1, 8, 8)), **options)


@pytest.mark.parametrize("channels", [1, 4])
def test_memory_is_as_stated(channels):
    block = noise((channels, 1, 200, 200))
    block[0, 0, 0, 0] = np.nan
    collaborative(block[..., :8, :8], 20)
    tracemalloc.start()
    collaborative(block, 20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.7 < peak / (collaborative_bytes(channels) * 200 * 200) <= 1
