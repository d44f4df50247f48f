import tracemalloc
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from tests.io.formats.filming import copy, film, listen, load, look, rms, scene
from tilegraph.errors import InputError
from tilegraph.io.formats.open import open_source
from tilegraph.io.formats.video import write
from tilegraph.io.formats.video.encodings import check_video
from tilegraph.io.formats.writers import write_file
from tilegraph.io.image import Image, LabelClass, Meta
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.io.image.views import Constant

both = pytest.mark.parametrize("out", ["out.mp4", "out.mkv"])
edited = pytest.mark.parametrize("edit", [False, True])


def image_of(block, **fields):
    channels, frames, height, width = block.shape
    meta = Meta(height, width, block.dtype, channels, frames, **fields)
    return Image(meta, (ArrayRaster(block),))


@both
@pytest.mark.parametrize("name", ["in.mp4", "in.mkv"])
@pytest.mark.parametrize("start", [0, 1234])
def test_variable_timestamps_are_kept(tmp_path, name, out, start):
    times = [start + time for time in (0, 33, 40, 150, 151, 700, 733, 2000)]
    source = film(tmp_path / name, times=times, tick=Fraction(1, 1000), audio=["aac"])
    copy(source, tmp_path / out, edit=True)
    assert len(look(source).times) == 8
    assert look(tmp_path / out).times == look(source).times


def test_ntsc_timestamps_are_exact_in_mp4_and_to_the_millisecond_in_mkv(tmp_path):
    source = film(tmp_path / "in.mp4", times=range(1, 9), tick=Fraction(1001, 30000))
    for out, error in (("out.mp4", 0), ("out.mkv", Fraction(1, 2000))):
        copy(source, tmp_path / out)
        assert np.abs(np.subtract(look(tmp_path / out).times, look(source).times)).max() <= error


def test_reordered_avi_frames_get_steady_times(tmp_path):
    copy(film(tmp_path / "in.avi"), tmp_path / "out.mp4")
    assert set(np.diff(look(tmp_path / "out.mp4").times)) == {Fraction(1, 25)}


@both
@pytest.mark.parametrize("name", ["in.mp4", "in.mkv"])
def test_sound_is_copied_and_stays_in_step(tmp_path, name, out):
    source = film(tmp_path / name, audio=["aac", "ac3"])
    copy(source, tmp_path / out)
    for track in (0, 1):
        before, after = listen(source, track), listen(tmp_path / out, track)
        assert after[:2] == before[:2]
        onsets = [start + np.argmax(left > 0.25) / 48000 for *_, left, start in (before, after)]
        assert onsets[1] == pytest.approx(onsets[0], abs=0.001)


@pytest.mark.parametrize("name", ["in.mov", "in.avi"])
def test_sound_that_mp4_cannot_hold_is_encoded(tmp_path, name):
    source = film(tmp_path / name, codec="mpeg4", audio=["pcm_s16le"])
    copy(source, tmp_path / "out.mp4")
    copy(source, tmp_path / "out.mkv")
    tone, (codec, _, left, _) = listen(source)[2], listen(tmp_path / "out.mp4")
    assert codec == "aac"
    assert rms(left[: len(tone)], tone) < 0.02
    assert listen(tmp_path / "out.mkv")[:2] == listen(source)[:2]


def test_sound_is_never_dropped_in_silence(tmp_path):
    image = load(film(tmp_path / "in.mp4", audio=["aac"]))
    (tmp_path / "in.mp4").unlink()
    with pytest.raises(InputError, match="sound cannot be copied"):
        write_file(tmp_path / "out.mp4", image, {})
    assert not list(tmp_path.iterdir())


@both
def test_what_is_left_of_a_truncated_video_can_be_written(tmp_path, out):
    source = film(tmp_path / "in.mp4", scene(40), audio=["aac"], options={"movflags": "faststart"})
    source.write_bytes(source.read_bytes()[:-4000])
    count = copy(source, tmp_path / out).shape[1]
    assert len(look(tmp_path / out).frames) == count < 40


@both
@edited
@pytest.mark.parametrize("turn", [(90,), (180,), (270,), (90, True)])
def test_rotation_and_pixel_aspect_are_kept(tmp_path, out, edit, turn):
    source = film(tmp_path / "in.mp4", turn=turn, aspect=Fraction(32, 27), audio=["aac"])
    copy(source, tmp_path / out, edit=edit)
    before, after = look(source), look(tmp_path / out)
    assert (after.display, after.aspect, after.title) == (before.display, Fraction(32, 27), None)
    assert rms(after.rgb, before.rgb) < 3
    assert load(tmp_path / out).meta.warnings == ()


@pytest.mark.parametrize(
    ("pix_fmt", "tags"),
    [
        ("yuv420p", (1, 1, 1, 1)),
        ("yuv420p", (2, 6, 6, 6)),
        ("yuv422p", (2, 1, 1, 13)),
        ("yuv420p10le", (1, 9, 9, 16)),
        ("yuv444p12le", (1, 1, 1, 1)),
    ],
)
def test_colour_and_depth_are_kept(tmp_path, pix_fmt, tags):
    names = ("color_range", "colorspace", "color_primaries", "color_trc")
    given = dict(zip(names, tags, strict=True))
    source = film(tmp_path / "in.mkv", codec="ffv1", pix_fmt=pix_fmt, tags=given)
    before = look(source)
    copy(source, tmp_path / "out.mp4", edit=True)
    after = look(tmp_path / "out.mp4")
    assert (after.format.replace("yuvj", "yuv"), after.tags) == (pix_fmt, tags)
    assert rms(after.rgb, before.rgb) < 2.5

    written = copy(source, tmp_path / "edited.mkv", edit=True)
    after = look(tmp_path / "edited.mkv")
    np.testing.assert_array_equal(load(tmp_path / "edited.mkv").levels[0].pixels, written)
    assert after.tags == (2, 0, *tags[2:])  # RGB, and tagged so
    assert after.frames[0].format.components[0].bits == before.frames[0].format.components[0].bits
    assert rms(after.rgb, scene()) < 4


@pytest.mark.parametrize("pix_fmt", ["yuv420p", "yuvj420p", "yuv420p10le"])
def test_a_plain_copy_to_mkv_keeps_the_yuv_samples(tmp_path, pix_fmt):
    noise = np.random.default_rng(0).integers(0, 256, (4, 32, 32, 3), np.uint8)
    source = film(tmp_path / "in.mp4", noise, pix_fmt=pix_fmt, tags={"colorspace": 1})
    written = copy(source, tmp_path / "out.mkv")
    before, after = look(source), look(tmp_path / "out.mkv")
    assert after.tags == before.tags
    for old, new in zip(before.frames, after.frames, strict=True):
        np.testing.assert_array_equal(new.to_ndarray(), old.to_ndarray())
    np.testing.assert_array_equal(load(tmp_path / "out.mkv").levels[0].pixels, written)


@both
@edited
@pytest.mark.parametrize("size", [(33, 47), (32, 47), (3, 1)])
def test_odd_sizes_are_kept(tmp_path, out, edit, size):
    source = film(tmp_path / "in.mkv", scene(4, *size), codec="ffv1")
    written = copy(source, tmp_path / out, edit=edit)
    assert look(tmp_path / out).rgb.shape == (4, *size, 3)
    assert rms(load(tmp_path / out).levels[0].pixels, written) <= (3 if out == "out.mp4" else 0)


@pytest.mark.parametrize(
    ("channels", "bits"), [(c, b) for c in (1, 3, 4) for b in (8, 10, 12, 16)] + [(2, 8)]
)
def test_mkv_is_lossless(tmp_path, channels, bits):
    dtype = np.uint8 if bits == 8 else np.uint16
    block = np.random.default_rng(bits).integers(0, 2**bits, (channels, 3, 21, 35), dtype)
    image = image_of(block, alpha=channels % 2 == 0, bits=bits, fps=12.5)
    write_file(tmp_path / "out.mkv", image, {})
    back = load(tmp_path / "out.mkv")
    np.testing.assert_array_equal(back.levels[0].pixels, block, strict=True)
    assert (back.meta.white, back.meta.fps) == (2**bits - 1, 12.5)
    if (channels, bits) == (3, 8):
        np.testing.assert_array_equal(look(tmp_path / "out.mkv").rgb, np.moveaxis(block, 0, -1))


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("scale", [np.uint8(1), np.uint16(257)])
def test_a_volume_plays_as_mp4(tmp_path, channels, scale):
    frames = scene()[..., :channels]
    image = image_of(np.moveaxis(frames, -1, 0) * scale)
    image = replace(image, meta=replace(image.meta, frames=1, slices=8))
    write_file(tmp_path / "out.mp4", image, {})
    seen = look(tmp_path / "out.mp4")
    assert seen.times == [Fraction(k, 25) for k in range(8)]
    assert rms(seen.rgb, frames) < 4


def test_labels_keep_their_values_in_mkv_and_are_painted_in_mp4(tmp_path):
    classes = {1: LabelClass("a", (200, 30, 30)), 300: LabelClass("b", (30, 30, 200))}
    block = np.ones((1, 3, 32, 32), np.uint32)
    block[..., 16:] = 300
    for name in ("out.mkv", "out.mp4"):
        write_file(tmp_path / name, image_of(block, classes=classes), {})
    back = load(tmp_path / "out.mkv")
    assert back.meta.classes == classes
    np.testing.assert_array_equal(back.levels[0].pixels, block)
    assert rms(look(tmp_path / "out.mp4").rgb[0, 0, [0, -1]], [(200, 30, 30), (30, 30, 200)]) < 3
    with pytest.raises(InputError, match="0 to 65535"):
        write_file(tmp_path / "many.mkv", image_of(block * 300, classes={}), {})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.mkv", "out.mp4"]


@pytest.mark.parametrize(
    ("name", "fields", "cause"),
    [
        ("a.mkv", {"channels": 5}, "5 channels"),
        ("a.mkv", {"dtype": np.dtype("f4")}, "float32"),
        ("a.mkv", {"frames": 2, "slices": 2}, "not both"),
        ("a.mkv", {"fps": 5000}, "frames a second"),
        ("a.mp4", {"channels": 4, "alpha": True}, "no alpha"),
        ("a.mp4", {"width": 20000}, "too large"),
    ],
)
def test_what_a_video_cannot_hold_is_refused(tmp_path, name, fields, cause):
    with pytest.raises(InputError, match=cause):
        check_video(tmp_path / name, replace(Meta(8, 8, np.dtype("u1")), **fields))


@both
def test_the_same_image_gives_the_same_bytes(tmp_path, out):
    source = film(tmp_path / "in.mp4", audio=["aac"])
    copy(source, tmp_path / out)
    copy(source, tmp_path / f"again-{out}")
    assert (tmp_path / out).read_bytes() == (tmp_path / f"again-{out}").read_bytes()


@both
def test_memory_does_not_grow_with_length(tmp_path, out, monkeypatch):
    monkeypatch.setattr(write, "_READ_BYTES", 2**18)

    def peak(frames):
        meta = Meta(96, 96, np.dtype("u1"), 3, frames)
        tracemalloc.start()
        write_file(tmp_path / out, Image(meta, (Constant(meta.shape, 9, "u1", 3),)), {})
        assert sum(1 for _ in open_source(tmp_path / out).stream()) == frames
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(200) < peak(40) + 10 * 96 * 96 * 3
