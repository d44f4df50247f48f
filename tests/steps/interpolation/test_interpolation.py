import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data
from skimage.metrics import peak_signal_noise_ratio as psnr

import tilegraph as tg
from tests.running import assert_identical, run, tiled, whole

PHOTO = data.astronaut()[30:130, 160:300]
HOLES = np.zeros(PHOTO.shape[:2], np.uint8)
HOLES[58:70, 55:72] = HOLES[:4, 130:] = 1
STROKES = np.dstack([PHOTO, 255 * (np.indices(HOLES.shape).sum(0) % 23 == 0)]).astype(np.uint8)
SMALL = {"mask": HOLES, "window": 21, "patch": 7}


@pytest.mark.parametrize(
    ("step", "params"),
    [
        ("inpaint", SMALL),
        ("inpaint", SMALL | {"fill": "scales", "p": 1}),
        ("inpaint", SMALL | {"graph": "local", "p": np.inf}),
        ("inpaint", SMALL | {"graph": "local", "fill": "scales"}),
        ("upscale", {"factor": 3}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_tiled_equals_whole(step, params):
    assert_identical(tiled(step, PHOTO, **params), whole(step, PHOTO, **params))


def test_inpainting_continues_a_pattern_and_touches_nothing_else(tmp_path):
    stripes = np.uint8(120 + 80 * np.sin(np.indices((128, 400)).sum(0)))
    holes = np.pad(HOLES[10:], [(0, 38), (0, 260)])
    result = run("inpaint", np.where(holes, 0, stripes), tmp_path / "out.zarr", mask=holes, tile=64)
    filled = result.array().compute()
    assert_array_equal(filled[holes == 0], stripes[holes == 0])
    assert np.abs(filled - stripes.astype(int)).max() < 15
    assert result.tiles["skipped"] > result.tiles["computed"] / 2
    with pytest.raises(tg.InputError, match="covers all"):
        whole("inpaint", stripes, mask=np.ones_like(holes))


def test_inpainting_takes_from_neighbouring_frames():
    video = np.stack([data.astronaut()[30:110, 160 + 5 * t : 240 + 5 * t] for t in range(5)])
    options = SMALL | {"mask": HOLES[:80, :80], "axes": "tyxc"}
    across, alone = whole("inpaint", video, **options), whole("inpaint", video, frames=1, **options)
    assert_identical(tiled("inpaint", video, tile_depth=2, **options), across)
    assert psnr(np.moveaxis(video, -1, 0), across) > psnr(np.moveaxis(video, -1, 0), alone) + 3


def test_colour_spreads_from_strokes(tmp_path):
    from PIL import Image

    Image.fromarray(STROKES).save(seeds := tmp_path / "strokes.png")
    grey, truth = np.array(Image.fromarray(PHOTO).convert("L")), PHOTO.transpose(2, 0, 1)[:, None]
    coloured = tiled("colorize", grey, seeds=seeds)
    assert_identical(coloured, whole("colorize", grey, seeds=seeds))
    assert psnr(truth, coloured) > psnr(truth, np.broadcast_to(grey, truth.shape)) + 8


def test_an_upscaled_image_averages_to_its_input():
    small = PHOTO.reshape(50, 2, 70, 2, 3).mean((1, 3), np.float32)
    large = np.moveaxis(whole("upscale", small)[:, 0], 0, -1)
    assert_allclose(large.reshape(50, 2, 70, 2, 3).mean((1, 3)), small, atol=0.01)
    blocks = small.repeat(2, 0).repeat(2, 1)
    assert np.square(large - PHOTO).mean() < 0.7 * np.square(blocks - PHOTO).mean()


def test_a_filled_hole_becomes_opaque():
    image = np.dstack([PHOTO, 255 - 255 * HOLES])
    assert (whole("inpaint", image, mask=HOLES, graph="local")[3] == 255).all()


def test_nan_beside_a_hole_is_not_filled_from_and_stays():
    image = np.float32(np.indices(HOLES.shape)[1] > 90) * 100
    image[:, :40], image[55:75, 50:55] = 100, np.nan
    filled = whole("inpaint", image, mask=HOLES, graph="local")
    assert_identical(tiled("inpaint", image, mask=HOLES, graph="local"), filled)
    assert_allclose(filled[0, 0, 58:70, 55:72], 0, atol=0.01)
    for step, options in (("inpaint", {"mask": HOLES}), ("simplify", {"graph": "regions"})):
        assert_array_equal(np.isnan(whole(step, image, **options)[0, 0]), np.isnan(image))


@pytest.mark.parametrize(("dtype", "gain"), [("u2", 16), ("f4", 1), ("f4", 1 / 255)])
def test_colorize_follows_the_range_in_use(dtype, gain):
    grey = PHOTO[..., 1]
    coloured = whole("colorize", (grey.astype(dtype) * gain).astype(dtype), seeds=STROKES) / gain
    assert_allclose(coloured.clip(0, 255), whole("colorize", grey, seeds=STROKES), atol=2)
