import shutil

import numpy as np
import pytest
from skimage import data
from skimage.metrics import peak_signal_noise_ratio as psnr

from tests.running import assert_identical, pixels, run, tiled, whole
from tilegraph import InputError

PHOTO = data.astronaut()[60:200, 150:300]
RULES = ["lloyd-max", "persistent", "split-merge", "fuzzy", "palette"]


def planes(image):
    return image.transpose(2, 0, 1)[:, None]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return run("maxima", PHOTO, tmp_path_factory.mktemp("maxima") / "photo")


def test_the_folder_alone_gives_back_the_image_for_any_tiling(stored, tmp_path):
    moved = shutil.copytree(stored.path, tmp_path / "moved")
    one_tile = tiled("reconstruct", moved, 256)
    assert psnr(planes(PHOTO), one_tile) > 38
    assert 0.1 < stored.summary["share_kept"] < 0.25
    assert_identical(tiled("reconstruct", moved, 96), one_tile)


def test_norm_and_direction_give_a_grey_image(stored):
    grey = tiled("reconstruct", stored.path, 256, grey=True)
    assert psnr(PHOTO.mean(2), grey[0, 0].astype(float), data_range=255) > 33


@pytest.mark.parametrize("rule", ["all", *RULES])
def test_blocks_leave_no_trace(tmp_path, monkeypatch, rule):
    one = run("maxima", PHOTO, tmp_path / "one", select=rule)
    monkeypatch.setattr("tilegraph.io.formats.maxima_store.BLOCK", (1, 64, 64))
    many = run("maxima", PHOTO, tmp_path / "many", select=rule)
    edges = pixels(one.path / "edges.ome.zarr")
    assert edges.shape == (4, 1, 140, 150)
    assert edges.any((1, 2, 3)).all()
    assert_identical(pixels(many.path / "edges.ome.zarr"), edges)


def test_a_float_video_wider_than_a_block_goes_frame_by_frame(tmp_path):
    strip = np.tile(data.camera()[200:220], 2)[:, :600] * np.float32(1e-7)
    video = np.stack([strip, strip[::-1]])
    folder = run("maxima", video, tmp_path / "video", axes="tyx", scales=3).path
    restored = tiled("reconstruct", folder, 512)
    assert restored.dtype == np.float32
    assert psnr(video, restored[0], data_range=255e-7) > 38


def test_a_damaged_or_foreign_folder_is_named(stored, tmp_path):
    with pytest.raises(InputError, match="not a folder that `tilegraph maxima`"):
        tiled("reconstruct", tmp_path)
    block = shutil.copytree(stored.path, tmp_path / "cut") / "maxima/0/0.0.npz"
    block.write_bytes(block.read_bytes()[:999])
    with pytest.raises(InputError, match=r"0\.0\.npz: .*damaged"):
        tiled("reconstruct", tmp_path / "cut")


@pytest.mark.parametrize("rule", RULES)
def test_wavelet_denoising_gains_and_ignores_the_tiling(rule):
    noisy = np.float32(PHOTO + np.random.default_rng(0).normal(0, 25, PHOTO.shape))
    noisy[70, 60, 1] = np.nan
    options = {"method": "wavelet", "select": rule, "sigma": 25}
    clean = whole("denoise", noisy, **options)
    assert np.isnan(clean).sum() == 1
    assert np.sqrt(np.nanmean((clean - planes(PHOTO)) ** 2)) < 10
    assert_identical(tiled("denoise", noisy, 96, **options), clean)
