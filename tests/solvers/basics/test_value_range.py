import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from tilegraph.solvers.basics.value_range import ValueRange, value_range


def noise(side=256):
    return np.random.default_rng(0).normal(100, 10, (side, side)).round()


def picture():
    return noise() + 60 * (np.indices((256, 256)).sum(0) // 40 % 2)


@pytest.mark.parametrize("name", ["camera", "coins", "text", "cell", "moon", "horse"])
def test_an_ordinary_image_keeps_its_extremes(name):
    image = getattr(data, name)()
    assert value_range(image) == ValueRange(float(image.min()), float(image.max()))


@pytest.mark.parametrize("count", [1, 3, 60, 650])
@pytest.mark.parametrize("hot", [1000, 4095, 65535, -5000, 1e20])
def test_hot_pixels_are_passed_over(count, hot):
    image = picture()
    places = np.random.default_rng(1).choice(image.size, count, replace=False)
    rest = np.delete(image, places)
    image.flat[places] = hot
    found = value_range(image)
    assert (found.low, found.high) == (rest.min(), rest.max())


@pytest.mark.parametrize("fill", [-9999, -999, -32768, -1e10, 9999, 1e20, -3.4e38, np.nan, np.inf])
@pytest.mark.parametrize("rows", [2, 200])
def test_fill_values_are_passed_over_however_common(fill, rows):
    image = picture().astype(np.float32)
    image[:rows] = fill
    found = value_range(image)
    assert (found.low, found.high) == (image[rows:].min(), image[rows:].max())


def test_a_stuck_column_and_cluster_are_no_objects():
    image = picture().astype(np.uint16)
    image[:, 50] = image[9:11, 9:11] = 65535
    assert value_range(image).high < 250


@pytest.mark.parametrize("ground", [noise, picture])
@pytest.mark.parametrize(("side", "value"), [(2, 3000), (3, 60000), (3, 65535), (9, 65535)])
def test_one_small_bright_object_counts(ground, side, value):
    image = ground()
    image[20 : 20 + side, 20 : 20 + side] = value
    assert value_range(image).high == value


def test_sharp_spots_keep_their_peaks_beside_hot_pixels():
    points = np.zeros((256, 256))
    points[30::90, 30::90] = 10_000
    image = noise() + ndimage.gaussian_filter(points, 0.8)
    peak = image.max()
    image[5::50, 7] = 65535
    assert value_range(image).high == peak


def test_a_black_ground_is_no_fill_value():
    assert value_range(np.pad(noise() + 5000, 30)).low == 0


def test_samples_that_give_no_scale():
    assert value_range(np.full((4, 4), np.nan)) == ValueRange(0, 0)
    assert value_range(np.full((1, 1), -9999)) == ValueRange(-9999, -9999)
    assert value_range(np.pad([[7]], 20)) == ValueRange(0, 7)


def test_a_hot_pixel_is_passed_over_beside_sparse_objects_on_a_flat_ground():
    image = np.zeros((256, 256))
    image[20:24, 20:24] = 200
    image[90, 90] = 65535
    assert value_range(image).high == 200
