import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from tilegraph.solvers.noise.flicker import aligned, find_flicker

UNIT = 128
GRASS = data.grass()[:256, :256].astype(float)


def windows(plane):
    """As (channel, window, y, x)."""
    return np.float32(plane / UNIT).reshape(4, 64, 4, 64).swapaxes(1, 2).reshape(1, 16, 64, 64)


def flicker(first, later):
    first = windows(first)
    return find_flicker(first[0], aligned(first, windows(later))[0])


def test_a_shift_by_part_of_a_pixel_is_undone():
    first = windows(GRASS)
    moved = aligned(first, windows(ndimage.shift(GRASS, (2.4, -5.3), mode="mirror")))
    assert np.nanstd(moved - first) < 0.2 * first.std()
    assert np.isnan(moved[..., -2:, :]).all()
    assert np.isnan(moved[..., :5]).all()
    assert not np.isnan(moved[..., :-3, 6:]).any()


def test_noise_is_measured_under_moving_texture():
    noise = np.random.default_rng(0).normal(0, 25, (2, *GRASS.shape))
    found = flicker(GRASS + noise[0], np.roll(GRASS, (3, -2), (0, 1)) + noise[1])
    assert np.sqrt(found.curve(np.array(1.0))) * UNIT == pytest.approx(25, rel=0.15)
    assert not found.tilted
    assert not found.uneven
    assert found.still


LATER = {
    "still": GRASS,
    "panned": ndimage.shift(GRASS, (1.5, 4.5), mode="mirror"),
    "turned": ndimage.rotate(GRASS, 2, reshape=False, mode="mirror"),
    "another scene": GRASS.T,
}


@pytest.mark.parametrize("name", LATER)
def test_motion_alone_is_no_noise(name):
    assert flicker(GRASS, LATER[name]) is None
