import json

import numpy as np
import pytest

from tests.io.formats.reading import TISSUE, noise
from tests.running import run
from tilegraph.io.formats.open import open_source


def windows(tmp_path, image, **options):
    out = run("convert", image, tmp_path / "out.zarr", overwrite=True, **options).path
    omero = json.loads((out / "zarr.json").read_text())["attributes"]["ome"]["omero"]
    found = [channel["window"] for channel in omero["channels"]]
    assert all(w["min"] <= w["start"] < w["end"] <= w["max"] for w in found)
    return [(window["start"], window["end"]) for window in found]


def test_twelve_bits_with_a_hot_pixel_whatever_the_tiles(tmp_path):
    image = noise((2, 200, 300), "u2", top=3000) + 100
    image[1] //= 10
    image[0, 5, 5] = 65535
    for tile in (64, 512):
        assert windows(tmp_path, image, tile=tile, axes="cyx") == [(100, 3100), (10, 310)]
    assert open_source(tmp_path / "out.zarr").meta.bits is None  # a window is no bit depth


def test_one_small_object_in_a_large_image(tmp_path):
    image = np.zeros((3000, 3000), "u2")
    image[2900:2960, 2900:2960] = 900  # past the last whole square of the sample
    assert windows(tmp_path, image) == [(0, 900)]


def test_floats_with_missing_values(tmp_path):
    image = np.linspace(-0.002, 0.003, 10_000, dtype="f4").reshape(100, 100)
    image[50, :9] = np.nan
    assert windows(tmp_path, image)[0] == pytest.approx((-0.002, 0.003))


def test_colour_keeps_its_balance(tmp_path):
    assert windows(tmp_path, TISSUE[:64, :64] // 2) == [(0, 255)] * 3
    deep = TISSUE[:64, :64].astype("u2") * 16
    assert windows(tmp_path, deep) == [(0, deep.max())] * 3


@pytest.mark.parametrize(
    ("value", "window"), [(0, (0, 1)), (7, (0, 7)), (-2, (-2, 0)), (np.nan, (0, 1))]
)
def test_an_image_of_one_value(tmp_path, value, window):
    assert windows(tmp_path, np.full((9, 9), value, "f4")) == [window]
