import statistics
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage.measure import label, regionprops_table

from tests.running import assert_identical, engine_on
from tilegraph.engine import Engine
from tilegraph.errors import InputError
from tilegraph.io.image import Meta
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.solvers.objects.components import AREA, STARTS, STOPS, SUMS
from tilegraph.solvers.objects.shapes import whole_shapes
from tilegraph.steps.objects import sorting
from tilegraph.steps.objects.columns import channel_titles
from tilegraph.steps.objects.table import measure_objects

RANDOM = np.random.default_rng


def table_of(labels, pixels, engine=None, **about):
    """`labels` is (depth, y, x), and `pixels` has channels before those."""
    depth, height, width = labels.shape
    about = {"slices": depth // about.get("frames", 1)} | about
    meta = Meta(height, width, pixels.dtype, len(pixels), **about)
    engine = engine or Engine()
    rasters = ArrayRaster(labels[None]), ArrayRaster(pixels)
    return measure_objects(engine, "sums", *rasters, meta).read(engine, "rows")


def blobs(shape):
    """Winding objects that span many tiles, and some ids that two of them share."""
    labels = label(ndimage.gaussian_filter(RANDOM(0).normal(size=shape), 1.5) > 0.07)
    return np.where(labels > 0, labels % 23 + 1, 0)


@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "i8", "f4", "f8"])
@pytest.mark.parametrize("shape", [(1, 120, 101), (20, 50, 41)])
def test_any_tiling_gives_the_figures_of_regionprops(shape, dtype):
    labels = blobs(shape)
    pixels = RANDOM(1).uniform(0 if dtype[0] == "u" else -250, 250, (2, *shape)).astype(dtype)
    spacing = {"mpp": (0.5, 0.25), "slice_um": 2.0}
    table = table_of(labels, pixels, **spacing)
    for name, column in table_of(labels, pixels, Engine(tile=(3, 16, 16)), **spacing).items():
        assert_identical(column, table[name])

    axes = "zyx" if shape[0] > 1 else "yx"
    ours = {"label": "id", "area": "area"}
    ours |= {"axis_major_length": "major_axis", "axis_minor_length": "minor_axis"}
    ours |= {} if "z" in axes else {"eccentricity": "eccentricity"}
    for n, axis in enumerate(axes):
        ours |= {f"centroid-{n}": axis, f"bbox-{n}": f"{axis}_start"}
        ours |= {f"bbox-{n + len(axes)}": f"{axis}_stop"}
    for figure in ("mean", "std", "min", "max"):
        ours |= {f"intensity_{figure}-{n}": f"{figure}_{n}" for n in (0, 1)}
    wanted = {key.partition("-")[0] for key in ours}
    image = np.moveaxis(pixels, 0, -1).squeeze().astype(float)
    theirs = regionprops_table(labels.squeeze(), image, wanted)
    for key, name in ours.items():
        assert_allclose(table[name], theirs[key], rtol=1e-9, atol=1e-6, err_msg=name)

    scale = (2.0, 0.5, 0.25)[-len(axes) :]
    theirs = regionprops_table(labels.squeeze(), None, ["area", "axis_major_length"], spacing=scale)
    assert_allclose(table["volume_um3" if "z" in axes else "area_um2"], theirs["area"])
    assert_allclose(table["major_axis_um"], theirs["axis_major_length"])


def test_orientation_is_that_of_regionprops():
    labels = blobs((1, 120, 101))
    table = table_of(labels, labels[None])
    theirs = regionprops_table(labels[0], None, ["orientation"])["orientation"]
    assert_allclose(table["orientation"], theirs, atol=1e-9)


@pytest.mark.parametrize(
    "values",
    [
        1e9 + RANDOM(0).normal(0, 1e-5, 900),
        RANDOM(1).normal(size=900) * 10.0 ** RANDOM(2).integers(-40, 40, 900),
        np.sort(RANDOM(3).lognormal(0, 30, 900)),
        RANDOM(4).normal(size=900) * 1e300,
        RANDOM(5).normal(size=900) * 1e-280,
        np.full(900, 0.1),
    ],
)
def test_float_sums_keep_their_digits_and_ignore_the_tiling(values):
    labels, pixels = np.ones((1, 30, 30), np.uint8), values.reshape(1, 1, 30, 30)
    whole = table_of(labels, pixels)
    assert_allclose(whole["mean_0"], statistics.mean(values.tolist()), rtol=1e-14)
    assert_allclose(whole["std_0"], statistics.pstdev(values.tolist()), rtol=1e-14)
    for side in (2, 7):
        for name, column in table_of(labels, pixels, Engine(tile=(1, side, side))).items():
            assert_identical(column, whole[name])


def test_pixels_that_are_not_finite_are_left_out():
    pixels = np.array([[[[1, np.nan, 3, np.inf, np.nan]]]], np.float32)
    table = table_of(np.array([[[1, 1, 1, 1, 2]]]), pixels, Engine(tile=(1, 1, 1)))
    for figure, value in {"mean": 2, "std": 1, "min": 1, "max": 3}.items():
        assert_array_equal(table[f"{figure}_0"], [value, np.nan])
    assert_array_equal(table["area"], [4, 1])


@pytest.mark.parametrize(
    "ids",
    [
        np.array([-(2**63), -5, 7, 2**63 - 1]),
        np.array([3, 2**53 + 1, 2**63, 2**64 - 1], np.uint64),
        np.array([-128, -1, 1, 127], np.int8),
        np.array([-2, 1, 70000, 2**24], np.float32),
    ],
)
def test_ids_may_be_any_whole_numbers(ids):
    labels = np.tile(ids[::-1], (1, 3, 2))
    table = table_of(labels, np.ones((1, 1, 3, 8), np.uint8), Engine(tile=(1, 2, 2)))
    assert table["id"].tolist() == ids.tolist()
    assert table["x"].tolist() == [5, 4, 3, 2]


def test_fractions_are_not_ids():
    with pytest.raises(InputError, match=r"not a label image: it holds 0\.5"):
        table_of(np.full((1, 2, 2), 0.5), np.ones((1, 1, 2, 2)))


@pytest.mark.parametrize(("frames", "stack"), [(6, None), (2, 3)])
def test_each_time_point_has_its_own_rows(frames, stack):
    pixels = np.arange(6.0).reshape(1, 6, 1, 1) * np.ones((4, 4))
    table = table_of(
        np.full((6, 4, 4), 9), pixels, Engine(tile=(2, 3, 3), stack=stack), frames=frames
    )
    assert_array_equal(table["t"], np.arange(frames))
    assert_array_equal(table["mean_0"], np.arange(6).reshape(frames, -1).mean(1))
    assert table["z"].tolist() == [1, 1] if stack else "z" not in table


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_table_of_many_buckets_is_the_same(shuffled, monkeypatch, tmp_path):
    ids = RANDOM(0).permutation(900) if shuffled else np.arange(900)
    labels = np.kron(ids.reshape(1, 30, 30), np.ones((1, 3, 3), int))
    pixels = RANDOM(1).random((1, 1, 90, 90))
    whole = table_of(labels, pixels)
    for name, value in {"_PAGE_BYTES": 4000, "_BUCKET_BYTES": 16000, "_SAMPLE_STEP": 4}.items():
        monkeypatch.setattr(sorting, name, value)
    for name, column in table_of(labels, pixels, engine_on(tmp_path, (1, 16, 16))).items():
        assert_identical(column, whole[name])
    assert any(tmp_path.rglob("dealt-*")) == shuffled


def test_an_object_too_large_for_int64_moments():
    side, count = 2048, 500  # a row of such squares, a million pixels long
    along = np.arange(side)
    parts = np.zeros((count, SUMS + 9), np.int64)
    parts[:, STARTS] = np.outer(np.arange(count), (0, 0, side))
    parts[:, STOPS] = parts[:, STARTS] + (1, side, side)
    parts[:, AREA] = side**2
    first, second = side * along.sum(), side * (along**2).sum()
    parts[:, SUMS:] = 0, first, first, 0, second, second, 0, 0, along.sum() ** 2
    shapes = whole_shapes(parts, np.array([0]))
    variances = [0, (side**2 - 1) / 12, ((side * count) ** 2 - 1) / 12]
    assert_allclose(shapes.covariance[0], np.diag(variances), rtol=1e-14)


def test_an_empty_image_has_columns_and_no_rows():
    table = table_of(np.zeros((1, 5, 5), int), np.ones((1, 1, 5, 5)))
    assert list(table)[:4] == ["id", "x", "y", "area"]
    assert not len(table["max_0"])


def test_channels_get_distinct_titles():
    meta = Meta(1, 1, np.dtype("u1"), 4)
    assert channel_titles(meta) == ["0", "1", "2", "3"]
    named = replace(meta, channel_names=("GFP", "GFP", "", "Cy 5"))
    assert channel_titles(named) == ["GFP_0", "GFP_1", "2", "Cy 5"]
