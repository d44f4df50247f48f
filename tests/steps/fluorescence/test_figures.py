"""The figures of fluorescence, where the image or the options are out of the ordinary."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.running import pixels, run
from tests.steps.fluorescence.fields import exposure, lattice
from tests.steps.scoring.scored import column, rows_of
from tilegraph import InputError

PLANE = lattice((1, 80, 104), 18)


@pytest.mark.parametrize(("dtype", "gap"), [("f4", np.nan), ("f4", -9999), ("i2", -32768)])
def test_missing_values_are_left_out_of_the_means(tmp_path, dtype, gap):
    image = exposure(PLANE)[0].astype(dtype)
    image[:, :2] = image[12, 12] = gap
    result = run("slide", image, tmp_path / "out", diameter=18)
    first = pixels(result.path / "nuclei.ome.zarr")[0, 0] == 1
    assert first[12, 12]
    first[12, 12] = False
    rows = rows_of(result)
    assert column(rows, "mean_0")[0] == pytest.approx(image[first].mean(), rel=1e-5)
    assert_allclose(column(rows, "ring_mean_0"), 155, atol=25)


def test_a_region_is_no_denser_for_being_filmed_twice(tmp_path):
    frames = exposure(PLANE).repeat(2, 0)
    everywhere = np.ones(PLANE.shape[1:], np.uint8)
    result = run("slide", frames, tmp_path / "out", axes="tyx", mpp=0.5, regions=everywhere)
    row = next(csv.DictReader((result.path / "regions.csv").read_text().splitlines()))
    assert float(row["nuclei_per_mm2"]) * float(row["tissue_mm2"]) == pytest.approx(PLANE.max())


def test_a_crop_of_one_plane_says_which_it_is(tmp_path):
    image = np.broadcast_to(exposure(PLANE), (2, 3, *PLANE.shape[1:]))
    result = run("slide", image, tmp_path / "out", axes="tzyx", crop="t=1:2,z=2:3", diameter=18)
    assert {(row["t"], row["z"]) for row in rows_of(result)} == {("1", "2.50")}


@pytest.mark.parametrize("mpp", [0.02, 352.8])
def test_a_pixel_size_that_is_not_believed_does_not_set_the_diameter(tmp_path, mpp):
    summary = run("slide", exposure(PLANE)[0], tmp_path / "out", mpp=mpp).summary
    assert summary["diameter"] == pytest.approx(18, rel=0.2)


def test_a_mask_of_several_planes_is_refused_for_what_it_is(tmp_path):
    frames = exposure(PLANE).repeat(6, 0)
    with pytest.raises(InputError, match="mask of `segment` is one plane"):
        run("slide", frames, tmp_path / "out", axes="tyx", mask=np.uint8(frames > 300))
    left = np.uint8(np.indices(PLANE.shape[1:])[1] < 50)
    result = run("slide", frames, tmp_path / "flat", axes="tyx", crop="t=1:3", mask=left)
    assert result.summary["nuclei_by_frame"] == [6, 6]


def test_the_zeros_round_a_mosaic_are_not_its_ground(tmp_path):
    image = np.pad(exposure(PLANE, ground=1500, peak=500)[0], (0, 40))[:, 2:]
    result = run("slide", image, tmp_path / "out", ring_um=8)
    assert result.summary["nuclei"] == PLANE.max()
    assert_allclose(column(rows_of(result), "ring_mean_0"), 1520, atol=20)


def test_the_zeros_round_nuclei_are_their_ground(tmp_path):
    result = run("slide", (exposure(PLANE) * (PLANE > 0))[0], tmp_path / "out")
    assert result.summary["nuclei"] == PLANE.max()
    assert max(column(rows_of(result), "ring_mean_0")) < 100  # without the zeros it would be 600
