import json
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image as Picture

from tests.io.formats.filming import film, load, look, rms, scene
from tilegraph.errors import InputError
from tilegraph.io.formats.open import open_source
from tilegraph.io.formats.readers import Reading
from tilegraph.io.formats.video.frames import frame_files
from tilegraph.io.formats.video.read import open_video
from tilegraph.io.storage.files import InputFile

KINDS = {
    "a.mp4": {"options": {"movflags": "faststart"}},
    "late-index.mp4": {},
    "a.mov": {"codec": "prores", "pix_fmt": "yuv422p10le", "options": {"movflags": "faststart"}},
    "a.mkv": {},
    "ffv1.mkv": {"codec": "ffv1"},
    "a.webm": {"codec": "libvpx-vp9"},
    "a.avi": {"codec": "mpeg4"},
    "h264.avi": {},
    "mjpeg.avi": {"codec": "mjpeg", "pix_fmt": "yuvj422p"},
    "packed.avi": {"codec": "rawvideo", "pix_fmt": "yuyv422"},
    "bottom-up.avi": {"codec": "rawvideo", "pix_fmt": "bgr24"},
    "a.y4m": {"codec": "rawvideo"},
}


def frames_of(image):
    return np.moveaxis(image.levels[0].pixels, 0, -1) * (255 / image.meta.white)


@pytest.mark.parametrize("name", KINDS)
def test_each_container_reads_as_rgb(tmp_path, name):
    path = film(tmp_path / name, **KINDS[name])
    assert open_source(path).meta.frames == 8
    image = load(path)
    meta = image.meta
    assert (meta.axes, meta.fps, meta.rgb, meta.warnings) == ("tcyx", 25, True, ())
    assert rms(frames_of(image), scene()) < 5
    assert rms(frames_of(image), look(path).rgb) < 2.5
    assert json.loads(json.dumps(meta.video)) == meta.video


@pytest.mark.parametrize("matrix", [1, 6, 9])
@pytest.mark.parametrize("span", [1, 2])
def test_range_and_matrix_are_applied(tmp_path, matrix, span):
    tags = {"colorspace": matrix, "color_range": span}
    path = film(tmp_path / "a.mkv", codec="ffv1", pix_fmt="yuv444p", tags=tags)
    assert np.abs(frames_of(load(path)) - scene()).max() <= 2


def test_ten_bits_reach_white(tmp_path):
    with av.open(str(tmp_path / "a.mkv"), "w") as output:
        stream = output.add_stream("ffv1", 25, width=16, height=16, pix_fmt="yuv420p10le")
        for luma in (64, 65, 940):
            frame = av.VideoFrame(16, 16, "yuv420p10le")
            for plane, value in zip(frame.planes, (luma, 512, 512), strict=True):
                np.frombuffer(plane, np.uint16)[:] = value
            output.mux(stream.encode(frame))
    image = load(tmp_path / "a.mkv")
    assert (image.meta.dtype, image.meta.bits) == (np.uint16, 10)
    assert image.levels[0].pixels[:, :, 0, 0].tolist() == [[0, 1, 1023]] * 3


@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
@pytest.mark.parametrize("mirror", [False, True])
def test_frames_come_upright(tmp_path, degrees, mirror):
    path = film(tmp_path / "a.mov", codec="png", pix_fmt="rgb24", turn=(degrees, mirror))
    expected = np.rot90(scene(), degrees // 90, (1, 2))
    np.testing.assert_array_equal(frames_of(load(path)), expected[:, :, :: -1 if mirror else 1])


@pytest.mark.parametrize("name", [*KINDS, "fragments.mp4"])
def test_truncation_is_never_silent(tmp_path, name):
    fragments = {"options": {"movflags": "empty_moov+frag_every_frame"}}
    path = film(tmp_path / name, scene(20), **KINDS.get(name, fragments))
    whole = path.read_bytes()
    with av.open(str(path)) as container:
        between = [packet.pos for packet in container.demux() if packet.size][12]
    cuts = [9, 100, len(whole) // 2, len(whole) * 9 // 10, between, between + 1]
    for cut in cuts:
        path.write_bytes(whole[:cut])
        try:
            meta = load(path).meta
        except InputError as error:
            assert name in str(error)
        else:
            assert meta.frames == 20 or "truncated" in " ".join(meta.warnings), cut


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "ffv1.mkv", "mjpeg.avi", "a.y4m"])
def test_frames_lost_in_the_middle_are_reported(tmp_path, name):
    path = film(tmp_path / name, scene(60), **KINDS[name])
    with av.open(str(path)) as container:
        places = [packet.pos for packet in container.demux() if packet.size]
    content = bytearray(path.read_bytes())
    content[places[20] - 8 : places[24]] = bytes(places[24] - places[20] + 8)
    path.write_bytes(content)
    meta = load(path).meta
    assert meta.frames < 60
    assert "damaged" in " ".join(meta.warnings)


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.avi"])
def test_pauses_and_sound_are_not_taken_for_loss(tmp_path, name):
    times = [0, 1, 2, 9, 10, 30, 31, 32]
    meta = load(film(tmp_path / name, codec="mpeg4", times=times, audio=["mp3"])).meta
    assert (meta.frames, meta.warnings) == (8, ())


def test_frames_that_an_edit_hides_are_not_counted(tmp_path):
    path = film(tmp_path / "a.mp4", times=range(-3, 5))
    assert open_source(path).meta.frames == 5
    assert (load(path).meta.frames, load(path).meta.warnings) == (5, ())


def test_a_change_of_size_is_refused(tmp_path):
    with av.open(str(tmp_path / "a.avi"), "w") as output:
        stream = output.add_stream("mjpeg", 25, width=32, height=32, pix_fmt="yuvj420p")
        for time, side in enumerate((32, 48)):
            Picture.new("RGB", (side, side)).save(tmp_path / "frame.jpg")
            packet = av.Packet((tmp_path / "frame.jpg").read_bytes())
            packet.stream, packet.time_base = stream, Fraction(1, 25)
            packet.pts = packet.dts = time
            output.mux(packet)
    with pytest.raises(InputError, match="size changes from 32 x 32 to 48 x 48 at frame 1"):
        load(tmp_path / "a.avi")


def test_text_stills_and_sound_are_not_video(tmp_path):
    (tmp_path / "notes.txt").write_text("Some words.\n" * 500)
    (tmp_path / "notes.mp4").write_text("Some words.\n" * 500)
    Picture.new("RGB", (32, 32)).save(tmp_path / "still.tga")
    Picture.new("RGB", (32, 32)).save(tmp_path / "still.avif")
    with av.open(str(tmp_path / "sound.mp4"), "w") as output:
        stream = output.add_stream("aac", 48000)
        frame = av.AudioFrame.from_ndarray(np.zeros((2, 4096), np.float32), "fltp", "stereo")
        frame.sample_rate = 48000
        output.mux(stream.encode(frame) + stream.encode())
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=path.name):
            open_video(InputFile.at(path, path.name), Reading("video"))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("list.ffconcat", "ffconcat version 1.0\nfile real.ts\n"),
        ("list.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nreal.ts\n#EXT-X-ENDLIST\n"),
    ],
)
def test_a_playlist_is_not_followed(tmp_path, name, text):
    film(tmp_path / "real.ts")
    (tmp_path / name).write_text(text)
    assert len(look(tmp_path / name).frames) == 8  # as PyAV does unless it is told not to
    with pytest.raises(InputError, match="not an image or video"):
        open_source(tmp_path / name)


def test_a_folder_is_read_in_natural_order(tmp_path):
    frames = scene(12)
    for index, frame in enumerate(frames):
        Picture.fromarray(frame).save(tmp_path / f"frame{index}.{'png' if index % 2 else 'TIF'}")
    (tmp_path / "README.txt").write_text("Twelve frames.")
    (tmp_path / "._frame1.png").write_text("resource fork")
    np.testing.assert_array_equal(frames_of(load(tmp_path)), frames)


def test_bad_folders_are_refused(tmp_path):
    with pytest.raises(InputError, match="no frames"):
        open_source(tmp_path)
    Picture.new("RGB", (8, 8)).save(tmp_path / "1.png")
    Picture.new("RGB", (9, 8)).save(tmp_path / "2.png")
    with pytest.raises(InputError, match=r"2\.png is 9 x 8"):
        load(tmp_path)
    (tmp_path / "2.png").write_text("not a picture")
    with pytest.raises(InputError, match=r"2\.png"):
        load(tmp_path)


def test_a_real_clip(data):
    path = data / "video/carphone_pristine.mp4"
    image = load(path)
    assert (image.meta.shape, image.meta.warnings) == ((120, 144, 176), ())
    assert rms(frames_of(image), look(path).rgb) < 2


@pytest.mark.parametrize("stems", [["t_0.25", "t_0.5", "t_1"], ["cam1.2", "cam1.9", "cam1.10"]])
def test_frames_named_by_time_or_by_count_are_in_order(tmp_path, stems):
    for stem in stems:
        (tmp_path / f"{stem}.png").touch()
    assert [file.stem for file in frame_files(tmp_path)] == stems
