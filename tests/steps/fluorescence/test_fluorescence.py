import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from scipy import ndimage

from tests.running import files_of, pixels, run
from tests.steps.fluorescence.fields import exposure, lattice
from tests.steps.scoring.scored import column, rows_of
from tilegraph import InputError
from tilegraph.training.scores import f1_score

PLANE = lattice((1, 150, 180), 18)


def ids_of(result):
    return pixels(result.path / "nuclei.ome.zarr")[0]


@pytest.mark.parametrize("diameter", [8, 18, 45])
def test_nuclei_of_any_size_need_no_option(tmp_path, diameter):
    truth = lattice((1, 7 * diameter, 9 * diameter), diameter)
    result = run("slide", exposure(truth)[0], tmp_path / "out")
    assert result.summary["stain"] == "fluorescence"
    assert result.summary["diameter"] == pytest.approx(diameter, rel=0.2)
    assert f1_score(truth, ids_of(result)) == 1


def test_dim_nuclei_beside_bright_ones_under_uneven_light(tmp_path):
    gains = np.resize([1, 0.15], PLANE.max())
    image = exposure(PLANE, gains=gains, light=np.linspace(0.4, 1.6, 180), ground=300, peak=1500)
    assert f1_score(PLANE, ids_of(run("slide", image[0], tmp_path / "out"))) == 1


@pytest.mark.parametrize(
    "convert",
    [lambda a: a * np.uint16(16), lambda a: np.float32(a / 4095), lambda a: np.uint8(a // 6)],
    ids=["16 bits", "float", "8 bits"],
)
def test_means_are_in_the_files_units(tmp_path, convert):
    image = convert(exposure(PLANE))
    result = run("slide", image[0], tmp_path / "out")
    ids = ids_of(result)
    assert f1_score(PLANE, ids) == 1
    expected = ndimage.mean(image, ids, np.arange(1, ids.max() + 1))
    assert_allclose(column(rows_of(result), "mean_0"), expected, rtol=1e-4)


@pytest.mark.parametrize("ground", [0, 3, 100, 2000])
def test_an_empty_field_has_no_nuclei(tmp_path, ground):
    light = np.linspace(0.9, 1.1, 180)
    image = exposure(np.zeros_like(PLANE), ground=ground, light=light)[0]
    assert run("slide", image, tmp_path / "out").summary["nuclei"] == 0
    assert run("slide", image, tmp_path / "told", stain="fluorescence").summary["nuclei"] == 0


def two_dyes(path, names):
    cytoplasm = 50 + 400 * (PLANE == 0).astype(np.uint16)
    metadata = {
        "axes": "CYX",
        "Channel": {"Name": names},
        "PhysicalSizeX": 0.5,
        "PhysicalSizeY": 0.5,
    }
    tifffile.imwrite(
        path, np.concatenate([cytoplasm, exposure(PLANE)]), ome=True, metadata=metadata
    )
    return path


def test_the_nuclear_channel_is_known_by_name_and_each_channel_is_measured(tmp_path):
    result = run("slide", two_dyes(tmp_path / "a.ome.tif", ["Actin", "Hoechst"]), tmp_path / "out")
    rows = rows_of(result)
    assert (result.summary["nuclear_channel"], len(rows)) == ("Hoechst", PLANE.max())
    assert (
        np.mean(column(rows, "mean_Actin")) < 130 < 400 < np.mean(column(rows, "ring_mean_Actin"))
    )
    assert "Actin" in (result.path / "report.html").read_text()


def test_without_such_a_name_the_channels_are_listed(tmp_path):
    image = two_dyes(tmp_path / "a.ome.tif", ["Actin", "405"])
    with pytest.raises(InputError, match=r"--nuclear-channel.*0 \(Actin\), 1 \(405\)"):
        run("slide", image, tmp_path / "out")
    result = run("slide", image, tmp_path / "out", nuclear_channel=1)
    assert result.summary["nuclei"] == PLANE.max()


def test_a_colour_picture_of_one_dye(tmp_path):
    picture = np.uint8(exposure(PLANE, ground=10)[0, ..., None] * [0, 0.05, 0.18])
    assert f1_score(PLANE, ids_of(run("slide", picture, tmp_path / "out"))) == 1


def test_a_mask_confines_the_search(tmp_path):
    left = np.uint8(np.indices(PLANE.shape[1:])[1] < 76)
    result = run("slide", exposure(PLANE)[0], tmp_path / "out", mask=left)
    assert f1_score(PLANE * left, ids_of(result)) == 1


def test_a_plane_of_several_blocks_ignores_the_tiling(tmp_path):
    truth = lattice((1, 90, 800), 9)
    outputs = [
        run("slide", exposure(truth)[0], tmp_path / str(tile), tile=tile) for tile in (64, 1024)
    ]
    assert f1_score(truth, ids_of(outputs[0])) == 1
    tables = [(result.path / "nuclei.csv").read_bytes() for result in outputs]
    assert tables[0] == tables[1]
    assert (ids_of(outputs[0]) == ids_of(outputs[1])).all()


def test_a_volume_has_whole_nuclei_whatever_the_tiling(tmp_path):
    truth = lattice((16, 42, 230), 14, aspect=2.5)
    options = {"axes": "zyx", "mpp": 0.8, "slice_um": 2}
    tiled = run("slide", exposure(truth), tmp_path / "a", tile=64, tile_depth=5, **options)
    whole = run("slide", exposure(truth), tmp_path / "b", tile=256, tile_depth=16, **options)
    assert f1_score(truth, ids_of(tiled)) == 1
    ball = np.pi / 6 * (14 * 0.8) ** 3
    assert np.median(column(rows_of(tiled), "volume_um3")) == pytest.approx(ball, rel=0.25)
    assert (ids_of(tiled) == ids_of(whole)).all()
    assert files_of(tiled.path)["nuclei.csv"] == files_of(whole.path)["nuclei.csv"]


def test_a_time_series_is_done_frame_by_frame(tmp_path):
    frames = np.concatenate([exposure(PLANE), exposure(PLANE * (PLANE <= 4), seed=1)])
    result = run("slide", frames, tmp_path / "out", axes="tyx")
    assert result.summary["nuclei_by_frame"] == [PLANE.max(), 4]


def test_a_real_multiplexed_image(data, tmp_path):
    (file,) = (data / "microscopes/fluorescence").glob("*.tif")
    summary = run("slide", file, tmp_path / "out").summary
    assert summary["stain"] == "fluorescence"
    assert 4 < summary["diameter"] * summary["mpp"] < 12
