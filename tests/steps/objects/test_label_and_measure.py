import csv

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage

from tests.running import assert_identical, pixels, run, tiled
from tilegraph.errors import InputError
from tilegraph.io.documents.number_tables import csv_rows

RANDOM = np.random.default_rng


def read(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    return {
        name: np.array([float(row[n] or "nan") for row in rows]) for n, name in enumerate(header)
    }


@pytest.mark.parametrize(("axes", "connectivity"), [("yx", 1), ("yx", 2), ("zyx", 1), ("zyx", 3)])
def test_label_is_scipy_label(axes, connectivity):
    shape = (9, 140, 131)[-len(axes) :]
    fill = {("yx", 1): 0.6, ("yx", 2): 0.4, ("zyx", 1): 0.32, ("zyx", 3): 0.1}[axes, connectivity]
    image = RANDOM(0).normal(size=shape) * (RANDOM(1).random(shape) < fill)
    expected, _ = ndimage.label(image, ndimage.generate_binary_structure(len(axes), connectivity))
    result = tiled("label", image, axes=axes, connectivity=connectivity, tile_depth=4)
    assert_identical(result.reshape(shape), expected.astype(np.uint32))


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, [1, 1, 1, 0, 2, 0, 3, 3]),
        ({"by_value": True}, [1, 1, 2, 0, 3, 0, 4, 4]),
        ({"threshold": 2}, [0, 0, 1, 0, 0, 0, 2, 2]),
        ({"threshold": -0.5}, [1, 1, 1, 1, 0, 0, 2, 2]),
        ({"min_area": 2}, [1, 1, 1, 0, 0, 0, 2, 2]),
    ],
)
def test_what_label_takes_for_an_object(settings, expected):
    row = np.array([[2, 2, 3, -0.0, -1, np.nan, 3, 3]] * 2, np.float32)
    row[1] = np.nan
    assert tiled("label", row, **settings)[0, 0, 0].tolist() == expected


def test_label_keeps_frames_apart_and_transparent_pixels_out(tmp_path):
    assert_array_equal(tiled("label", np.ones((3, 9, 9), bool), axes="tyx")[0, :, 0, 0], [1, 2, 3])
    picture = np.zeros((4, 9, 4), np.uint8)
    picture[..., 2] = 255
    picture[:, [1, 5], 3] = 255
    Image.fromarray(picture).save(tmp_path / "in.png")
    assert tiled("label", tmp_path / "in.png")[0, 0, 0].tolist() == [0, 1, 0, 0, 0, 2, 0, 0, 0]


@pytest.fixture
def cells(tmp_path):
    labels = ndimage.label(ndimage.gaussian_filter(RANDOM(0).normal(size=(150, 140)), 2) > 0.1)[0]
    image = RANDOM(1).normal(0, 1e-3, (2, 150, 140)).astype(np.float32)
    metadata = {"axes": "CYX", "Channel": {"Name": ["DAPI", 'α, "x"']}}  # noqa: RUF001
    tifffile.imwrite(tmp_path / "in.ome.tif", image, metadata=metadata)
    tifffile.imwrite(tmp_path / "labels.tif", labels * 1001)
    return tmp_path / "in.ome.tif", tmp_path / "labels.tif", image, labels


def test_the_table_is_the_same_file_for_any_tiling(cells, tmp_path):
    source, labels_file, image, labels = cells
    for name in ("64.csv", "256.csv", "64.parquet", "256.parquet"):
        tile = int(name.partition(".")[0])
        result = run("measure", source, tmp_path / name, labels=labels_file, tile=tile)
        assert result.summary["objects"] == labels.max()
    for suffix in ("csv", "parquet"):
        assert (tmp_path / f"64.{suffix}").read_bytes() == (tmp_path / f"256.{suffix}").read_bytes()
    table = read(tmp_path / "64.csv")
    ids = np.arange(1, labels.max() + 1)
    assert_array_equal(table["id"], ids * 1001)
    assert_allclose(table["mean_DAPI"], ndimage.mean(image[0], labels, ids), rtol=1e-12)
    assert_array_equal(table['min_α, "x"'], ndimage.minimum(image[1], labels, ids))  # noqa: RUF001

    from pyarrow import parquet

    stored = parquet.read_table(tmp_path / "64.parquet").to_pydict()
    assert stored == {name: column.tolist() for name, column in table.items()}
    assert run("measure", source, tmp_path / "64.csv", labels=labels_file).unchanged
    tifffile.imwrite(labels_file, labels)
    with pytest.raises(InputError, match=r"measure\.labels was"):
        run("measure", source, tmp_path / "64.csv", labels=labels_file)


@pytest.mark.parametrize("cut_to_crop", [False, True])
def test_a_crop_keeps_the_coordinates_of_the_whole(cells, tmp_path, cut_to_crop):
    source, _, _, labels = cells
    given = labels[30:105, 50:120] if cut_to_crop else labels
    run("measure", source, tmp_path / "o.csv", labels=given, crop="x=50:120,y=30:105")
    table = read(tmp_path / "o.csv")
    inside = np.zeros_like(labels)
    inside[30:105, 50:120] = labels[30:105, 50:120]
    centres = ndimage.center_of_mass(inside > 0, inside, np.unique(inside)[1:])
    assert_allclose(np.stack([table["y"], table["x"]], 1), centres)


def test_plain_labels_take_the_axes_of_the_image(tmp_path):
    labels = np.ones((3, 8, 9), np.uint8)
    run("measure", labels * 5, tmp_path / "z.csv", labels=labels, axes="zyx")
    run("measure", labels * 5, tmp_path / "t.csv", labels=labels, axes="tyx")
    assert read(tmp_path / "z.csv")["area"].tolist() == [216]
    assert read(tmp_path / "t.csv")["area"].tolist() == [72] * 3


@pytest.mark.parametrize(
    ("out", "settings", "message"),
    [
        ("o.csv", {}, "needs --labels"),
        ("o.xlsx", {"labels": np.ones((8, 8), int)}, r"\.csv or \.parquet"),
        ("o.zarr", {"labels": np.ones((8, 8), int)}, r"\.csv or \.parquet"),
        ("o.csv", {"labels": np.ones((4, 4), int)}, "never scaled"),
        ("o.csv", {"labels": np.ones((8, 8, 3), np.uint8)}, "3 channels"),
        ("o.csv", {"labels": "missing.tif"}, r"missing\.tif"),
        ("o.csv", {"labels": np.ones((8, 8), int), "outlines": True}, "only for measuring"),
        ("o.csv", {"labels": np.ones((8, 8), int), "pixels": "denoise"}, "not a step before"),
    ],
)
def test_measure_refuses(out, settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        run("measure", np.ones((8, 8), np.uint8), tmp_path / out, **settings)
    assert list(tmp_path.iterdir()) == []


def test_the_shipped_recipe_measures_the_original_pixels(tmp_path):
    y, x = np.mgrid[:96, :144]
    discs = np.hypot(y % 48 - 24, x % 48 - 24) < 11
    noisy = (60 + 100 * discs + RANDOM(0).normal(0, 15, discs.shape)).clip(0, 255).astype(np.uint8)
    result = run("objects", noisy, tmp_path / "out", tile=64)
    labels = result.array("labels").compute()
    table = read(tmp_path / "out/objects.csv")
    assert result.summary["objects"] == 6
    assert ((labels > 0) != discs).mean() < 0.005
    assert_allclose(table["std_0"], ndimage.standard_deviation(noisy, labels, range(1, 7)))
    run("objects", noisy, tmp_path / "alone.csv")
    assert (tmp_path / "alone.csv").read_bytes() == (tmp_path / "out/objects.csv").read_bytes()
    run("objects", noisy, tmp_path / "clean.csv", pixels="denoise")
    assert (read(tmp_path / "clean.csv")["std_0"] < table["std_0"] / 2).all()
    assert_array_equal(pixels(tmp_path / "out/labels.ome.zarr")[0, 0], labels)


def test_csv_keeps_every_digit():
    columns = {
        "id": np.array([2**64 - 1], np.uint64),
        "a": np.array([-1e-300]),
        "b": np.array([np.nan]),
    }
    assert csv_rows(columns) == b"18446744073709551615,-1e-300,\n"
