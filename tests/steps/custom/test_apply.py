import functools
import re
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage
from skimage.measure import label

import tilegraph as tg
from tests.running import assert_identical, command, pixels, run, tiled, whole
from tilegraph.errors import InputError, TilegraphError

NOISE = np.random.default_rng(0).random((200, 170)).astype(np.float32)


def smooth(block):
    return ndimage.gaussian_filter(block, 2)  # reaches 8 pixels


@pytest.mark.parametrize("tile", [64, 96, 256])
def test_a_filter_within_its_halo_gives_the_whole_result(tile, tmp_path):
    result = run("apply", NOISE, tmp_path / "o.zarr", function=smooth, halo=8, block=64, tile=tile)
    assert_identical(pixels(result.path)[0, 0], smooth(NOISE))
    assert result.summary["warnings"] == []


def test_a_function_of_its_whole_block_ignores_the_tiling():
    settings = {"function": lambda block: block - block.mean(), "halo": 3, "block": 96}
    assert_identical(tiled("apply", NOISE, **settings), whole("apply", NOISE, **settings))


@pytest.mark.parametrize(
    ("axes", "shape", "extra", "seen"),
    [
        ("yxc", (70, 80, 3), {}, "yxc"),
        ("zyx", (20, 40, 50), {}, "zyx"),
        ("zyx", (5, 40, 50), {"planes": True}, "yx"),
        ("tyx", (5, 40, 50), {}, "yx"),
        ("tzyxc", (2, 9, 40, 50, 2), {}, "zyxc"),
    ],
)
def test_blocks_are_laid_out_as_in_scikit_image(axes, shape, extra, seen):
    def widen(block):
        assert block.ndim == len(seen)
        return ndimage.maximum_filter(block, [1 if axis == "c" else 5 for axis in seen])

    image = np.random.default_rng(0).integers(0, 9999, shape, np.uint16)
    expected = ndimage.maximum_filter(image, [5 if a in seen and a != "c" else 1 for a in axes])
    blocks = {"halo": 2, "block": 32, "block_depth": 4}
    result = tiled("apply", image, axes=axes, function=widen, tile_depth=3, **blocks, **extra)
    assert_identical(np.moveaxis(result, 0, -1).reshape(shape), expected)


def test_the_type_and_channels_come_from_the_function():
    gradients = tiled("apply", NOISE, function=lambda b: np.stack(np.gradient(b.astype(float)), -1))
    assert_identical(gradients[:, 0], np.array(np.gradient(NOISE.astype(float))))
    mask = tiled("apply", NOISE, function=lambda block: block > 0.5)
    assert_identical(mask[0, 0], (NOISE > 0.5).astype(np.uint8))


def test_a_function_may_change_its_block_and_pass_over_blank_ones():
    def careless(block):
        if not block.any():
            return block
        block += block > 0
        return block / 2

    image = np.zeros((200, 200), np.uint8)
    image[120:, 120:] = 4
    assert_array_equal(
        tiled("apply", image, 128, function=careless, block=32)[0, 0], (image > 0) * 2.5
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda block: block[1:], "returned the shape"),
        (lambda block: np.stack([block, block]), "channels last"),
        (lambda block: None, "returned None"),
        (lambda block: (block, 3), "returned a tuple"),
        (lambda block: block + 1j, "real numbers"),
        (lambda block: block if block.shape[0] < 150 else block.astype(int), "one type"),
    ],
)
def test_a_wrong_result_is_explained(function, message):
    with pytest.raises(InputError, match=message):
        tiled("apply", np.tile(NOISE, (2, 1))[:385], function=function, block=192, halo=0)


@pytest.mark.parametrize(
    "function",
    [
        smooth,
        lambda block: ndimage.gaussian_filter((block * 255).astype(np.uint8), 3),
        lambda block: ndimage.uniform_filter(block, 21),
        lambda block: ndimage.binary_dilation(block > 0.999, iterations=9),
        lambda block: ndimage.shift(block, (0, -12), order=0),
        lambda block: ndimage.maximum_filter1d(block, 141, axis=0),
    ],
)
def test_a_small_halo_is_noticed_and_the_one_suggested_will_do(function, tmp_path):
    image = np.random.default_rng(1).random((700, 300)).astype(np.float32)
    first = run("apply", image, tmp_path / "a.zarr", function=function, halo=4, block=128)
    (warning,) = first.summary["warnings"]
    halo = int(re.search(r"--halo (\d+) would do", warning)[1])
    assert halo <= 92
    again = run("apply", image, tmp_path / "b.zarr", function=function, halo=halo, block=128)
    assert again.summary["warnings"] == []
    np.testing.assert_allclose(pixels(again.path)[0, 0], function(image), rtol=2e-7)


def test_the_halo_is_checked_along_z_and_where_there_is_something_to_see(tmp_path):
    volume = np.zeros((60, 64, 128), np.float32)
    volume[:, 32:, 96:] = np.random.default_rng(0).random((60, 32, 32))
    settings = {"axes": "zyx", "halo": 2, "halo_depth": 1, "block": 32, "block_depth": 30}
    deep = functools.partial(ndimage.uniform_filter, size=(7, 3, 3))
    (warning,) = run("apply", volume, tmp_path / "o.zarr", function=deep, **settings).summary[
        "warnings"
    ]
    assert "--halo 4 --halo-depth 4 would do" in warning or "--halo 2 --halo-depth 4" in warning


def test_no_halo_will_do_for_a_figure_of_the_whole_block(tmp_path):
    ramp = NOISE + np.linspace(0, 1, 170, dtype=np.float32)
    result = run(
        "apply", ramp, tmp_path / "o.zarr", function=lambda b: b / b.mean(), block=64, halo=4
    )
    assert "No halo was found" in result.summary["warnings"][0]


def test_rounding_is_not_taken_for_reach(tmp_path):
    from scipy.signal import fftconvolve

    box = functools.partial(fftconvolve, in2=np.ones((5, 5), np.float32), mode="same")
    result = run("apply", NOISE, tmp_path / "o.zarr", function=box, halo=2, block=64)
    assert result.summary["warnings"] == []


@pytest.mark.parametrize("axes", ["yx", "zyx"])
def test_objects_come_out_once_and_whole(axes, tmp_path):
    shape = (30, 70, 90)[-len(axes) :]
    seeds = np.random.default_rng(0).random(shape) > 1 - 0.05 ** len(axes) * 4
    mask = ndimage.binary_dilation(seeds, iterations=3)
    settings = {"axes": axes, "labels": True, "halo": 36, "block": 32, "block_depth": 16}
    for tile in (64, 128):
        out = tmp_path / f"{tile}.zarr"
        result = run(
            "apply", mask, out, function=lambda b: label(b) * 1000.0, tile=tile, **settings
        )
        assert_identical(pixels(out).reshape(shape), label(mask).astype(np.uint32))
        assert (result.summary["objects"], result.summary["warnings"]) == (label(mask).max(), [])


def test_objects_larger_than_the_halo_are_warned_of(tmp_path):
    bar = np.zeros((100, 200), np.uint8)
    bar[60:70, 10:160] = 1
    settings = {"function": lambda block: block > 0, "labels": True, "halo": 0, "block": 64}
    result = run("apply", bar, tmp_path / "o.zarr", **settings)
    assert "--halo 150 would do" in result.summary["warnings"][0]
    assert_array_equal(pixels(result.path)[0, 0], bar)
    with pytest.raises(InputError, match="not whole numbers"):
        tiled("apply", NOISE, function=smooth, labels=True)


@pytest.mark.parametrize("labels", [False, True])
def test_a_failure_shows_its_traceback_and_place_and_keeps_finished_work(labels, tmp_path):
    image = np.zeros((400, 400), np.uint8)
    image[390, 300] = 7
    broken = tmp_path / "broken"

    def fragile(block):
        if block.max() == 7 and broken.exists():
            raise KeyError("no such stain")
        return block

    broken.touch()
    settings = {"function": fragile, "halo": 4, "block": 128, "tile": 128, "labels": labels}
    with pytest.raises(TilegraphError) as failure:
        run("apply", image, tmp_path / "o.zarr", **settings)
    message = str(failure.value)
    assert failure.value.exit_code == 1
    assert "x=252:388,y=252:400" in message
    assert 'raise KeyError("no such stain")' in message
    assert message.count("File ") == 1
    broken.unlink()
    result = run("apply", image, tmp_path / "o.zarr", **settings)
    assert result.tiles["reused"] >= 14
    assert_array_equal(pixels(result.path)[0, 0] > 0, image > 0)


def test_a_changed_function_is_neither_done_nor_resumed(tmp_path):
    def adding(amount, fail_at=None):
        def add(block):
            assert block.shape != fail_at
            return block + amount

        return {"function": add, "halo": 0, "block": 128, "tile": 128}

    run("apply", NOISE, tmp_path / "done.zarr", **adding(1))
    assert run("apply", NOISE, tmp_path / "done.zarr", **adding(1)).unchanged
    with pytest.raises(TilegraphError, match="AssertionError"):
        run("apply", NOISE, tmp_path / "begun.zarr", **adding(1, (136, 138)))
    for name in ("done.zarr", "begun.zarr"):
        with pytest.raises(InputError, match=r"apply\.function was"):
            run("apply", NOISE, tmp_path / name, **adding(2))
        run("apply", NOISE, tmp_path / name, overwrite=True, **adding(2))
        assert_identical(pixels(tmp_path / name)[0, 0], NOISE + 2)


def test_a_cached_model_is_loaded_once_in_each_worker_process(tmp_path):
    loads = tmp_path / "loads"
    lock = threading.Lock()

    @functools.cache
    def weight():
        import os

        with lock, loads.open("a") as file:
            print(os.getpid(), file=file)
        return np.float32(3)

    settings = {"halo": 0, "block": 32, "tile": 64, "workers": 2, "processes": 1}
    result = tg.apply(lambda block: block * weight(), NOISE, tmp_path / "o.zarr", **settings)
    assert_identical(result.array().compute(), NOISE * 3)
    assert len(loads.read_text().split()) == 1


def test_a_cached_model_serves_every_input_of_a_batch(tmp_path):
    @functools.cache
    def weight():
        with (tmp_path / "loads").open("a") as file:
            file.write("x")
        return 3

    def weigh(block):
        return block * weight()

    for number in range(3):
        run("apply", NOISE + number, tmp_path / f"{number}.zarr", function=weigh)
    assert (tmp_path / "loads").read_text() == "x"


def test_the_halo_may_be_given_for_each_axis(tmp_path):
    volume = np.zeros((9, 9, 9))
    plan = tg.apply(abs, volume, tmp_path / "o.zarr", axes="zyx", halo=(1, 4, 5), dry_run=True)
    assert plan.summary["steps"][0]["halo"] == [1, 5, 5]


def test_a_function_that_cannot_be_pickled_runs_in_threads(tmp_path):
    with (tmp_path / "log").open("w") as log:
        result = tg.apply(lambda b: (log.write("."), -b)[1], NOISE, tmp_path / "o.zarr", workers=1)
    assert_identical(result.array().compute(), -NOISE)


def test_the_command_imports_from_the_current_folder_and_sees_an_edit(tmp_path):
    np.save(tmp_path / "in.npy", NOISE)
    source = (
        "import functools\nCACHE = {{}}\ndef scale(b):\n    return b * CACHE.setdefault('k', {})\n"
    )
    line = ["apply", "in.npy", "out.tif", "--function", "mine:scale", "--halo", 0, "--workers", 1]
    (tmp_path / "mine.py").write_text(source.format(2))
    assert command(*line, cwd=tmp_path).returncode == 0
    assert_identical(pixels(tmp_path / "out.tif")[0, 0], NOISE * 2)
    (tmp_path / "mine.py").write_text("# a comment\n\n" + source.format(2))
    assert "Already complete" in command(*line, cwd=tmp_path).stderr
    (tmp_path / "mine.py").write_text(source.format(30))
    assert command(*line, cwd=tmp_path).returncode == 2
