"""What is taken for fluorescence, and which channel for the nuclei."""

import numpy as np
import pytest
import tifffile
from scipy.spatial import KDTree

from tests.running import run
from tests.steps.fluorescence.fields import exposure
from tilegraph import InputError


def crowd(radius):
    """Labels (1, y, x) of discs that are packed as in a honeycomb, 18 pixels apart."""
    centres = [(8 + 15.6 * row, 5 + 18 * n + row % 2 * 9) for row in range(7) for n in range(8)]
    distance, nearest = KDTree(centres).query(np.moveaxis(np.indices((1, 104, 130))[1:], 0, -1))
    return np.where(distance < radius, nearest + 1, 0)


@pytest.mark.parametrize("radius", [7, 8], ids=["half", "two thirds"])
@pytest.mark.parametrize(
    "convert",
    [lambda a: a, lambda a: np.uint8(a // 6), lambda a: np.uint8(a[..., None] * [0, 0.02, 0.17])],
    ids=["12 bits", "8 bits", "blue"],
)
def test_nuclei_may_cover_most_of_the_field(tmp_path, radius, convert):
    summary = run("slide", convert(exposure(crowd(radius))[0]), tmp_path / "out").summary
    assert summary["stain"] == "fluorescence"
    assert 49 <= summary["nuclei"] <= 56  # seven are cut by the edge


def test_a_dark_field_of_holes_is_known_by_its_overview(tmp_path):
    image = np.uint8(exposure(np.uint8(crowd(6) == 0), ground=20, peak=280)[0] // 12)
    assert run("slide", image, tmp_path / "out").summary["stain"] == "fluorescence"


def test_crowded_grey_brightfield_in_black_padding_stays_brightfield(tmp_path):
    image = np.pad(np.uint8(250 - exposure(crowd(6))[0] // 6), (0, 40))
    assert run("slide", image, tmp_path / "out", mpp=2).summary["stain"] != "fluorescence"


@pytest.mark.parametrize("other", ["DNA-PKcs", "Nuclear GFP"])
def test_a_dye_s_name_goes_before_one_that_only_sounds_nuclear(tmp_path, other):
    planes = np.concatenate([exposure(crowd(0)), exposure(crowd(6))])
    about = {"axes": "CYX", "Channel": {"Name": [other, "DAPI"]}}
    tifffile.imwrite(tmp_path / "a.ome.tif", planes, ome=True, metadata=about)
    summary = run("slide", tmp_path / "a.ome.tif", tmp_path / "out", diameter=12).summary
    assert summary["nuclear_channel"] == "DAPI"


def test_transmitted_light_beside_two_dyes_does_not_make_a_colour_picture(tmp_path):
    nuclei = exposure(crowd(6))
    planes = np.concatenate([60_000 - 30 * nuclei, nuclei, nuclei // 4])
    about = {"axes": "CYX", "Channel": {"Name": ["TL", "405", "488"]}}
    tifffile.imwrite(
        tmp_path / "a.ome.tif", planes, ome=True, photometric="minisblack", metadata=about
    )
    with pytest.raises(InputError, match="--nuclear-channel"):
        run("slide", tmp_path / "a.ome.tif", tmp_path / "out")
