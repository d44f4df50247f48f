import numpy as np
import pytest
from numpy.testing import assert_allclose
from skimage import data

from tests.running import assert_identical, pixels, run, tiled, whole

PHOTO = data.astronaut()[20:170, 150:320]
Y, X = np.mgrid[:150, :200]


def test_layers_sum_to_the_input_and_unit_gains_give_it_back(tmp_path):
    image = PHOTO[:100, :100]
    result = run("enhance", image, tmp_path / "out.zarr", coarse=1, middle=1, fine=1, layers=True)
    assert_identical(pixels(result.path)[:, 0], image.transpose(2, 0, 1))
    total = sum(result.array(name) for name in ("base", "coarse", "middle", "fine"))
    assert_allclose(total, image.transpose(2, 0, 1), atol=0.01)
    assert_identical(tiled("enhance", image), whole("enhance", image))


def test_enhancing_doubles_texture_and_draws_no_rims():
    step = np.where(X[:60] < 100, 60.0, 190)
    texture = 3 * np.sin(Y[:60])
    result = whole("enhance", np.float32(step + texture))[0, 0]
    assert result[:, 20:80].std(0).mean() == pytest.approx(2 * texture.std(), rel=0.15)
    profile = result.mean(0)
    assert max(np.ptp(profile[:100]), np.ptp(profile[100:])) < 1.3  # a hundredth of the step
