import numpy as np
import pytest
from PIL import Image
from skimage import data
from skimage.metrics import peak_signal_noise_ratio as psnr

from tests.running import assert_identical, tiled, whole

PHOTO = data.astronaut()[30:150, 160:304]


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_it_beats_bicubic(factor):
    small = Image.fromarray(PHOTO).reduce(factor)
    bicubic = np.array(small.resize(PHOTO.shape[1::-1], Image.Resampling.BICUBIC))
    result = np.moveaxis(whole("upscale", np.array(small), factor=factor)[:, 0], 0, -1)
    assert psnr(PHOTO, result) > psnr(PHOTO, bicubic) + 0.3


@pytest.mark.parametrize("p", [1, 3, np.inf])
def test_a_gap_neither_spreads_nor_rings_and_tiled_equals_whole(p):
    ramp = np.float32(np.indices((40, 100)).sum(0))
    gappy = ramp.copy()
    gappy[10:13, 62:66] = np.nan
    result = whole("upscale", gappy, p=p)
    assert_identical(tiled("upscale", gappy, p=p), result)
    assert np.isnan(result).sum() == 4 * 12
    assert np.nanmax(abs(result - whole("upscale", ramp, p=p))) < 1
