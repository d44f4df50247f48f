"""A video's metadata is kept, or the user is told what is dropped."""

from fractions import Fraction

import av
import numpy as np
import pytest

from tests.io.formats.filming import film, look
from tests.running import run
from tilegraph.io.formats.open import open_source

DISPLAY = "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,1)"


def hdr_film(path, pixels="yuv420p10le"):
    encoder = {"x265-params": f"log-level=none:master-display={DISPLAY}:max-cll=1000,400"}
    tags = {"colorspace": 9, "color_primaries": 9, "color_trc": 16}
    return film(path, codec="libx265", pix_fmt=pixels, encoder=encoder, tags=tags)


def hdr10(path):
    data = look(path).frames[0].side_data
    pairs = np.frombuffer(bytes(data["MASTERING_DISPLAY_METADATA"]), np.int32, 20).reshape(10, 2)
    light = np.frombuffer(bytes(data["CONTENT_LIGHT_LEVEL"]), np.uint32, 2)
    return (pairs[:, 0] / pairs[:, 1]).tolist(), light.tolist()


@pytest.mark.parametrize("pixels", ["yuv420p10le", "yuv420p12le"])
def test_an_mp4_keeps_the_mastering_display_and_the_light_level(tmp_path, pixels):
    result = run("convert", hdr_film(tmp_path / "in.mp4", pixels), tmp_path / "out.mp4")
    display = [0.68, 0.32, 0.265, 0.69, 0.15, 0.06, 0.3127, 0.329, 0.0001, 1000]
    assert hdr10(result.path) == (display, [1000, 400])
    assert not result.summary["warnings"]


@pytest.mark.parametrize("name", ["out.mkv", "out.zarr"])
def test_other_outputs_say_that_they_drop_them(tmp_path, name):
    result = run("convert", hdr_film(tmp_path / "in.mp4"), tmp_path / name)
    assert "HDR10" in "".join(result.summary["warnings"])


@pytest.mark.parametrize(
    ("setting", "word"), [("bff=1", "interlaced"), ("frame-packing=3", "stereo layout")]
)
def test_what_frames_say_and_outputs_cannot_is_told_once(tmp_path, setting, word):
    encoder = {"x264-params": setting, "flags": "+ildct" if word == "interlaced" else "0"}
    path = film(tmp_path / "in.mp4", encoder=encoder)
    (told,) = open_source(path).meta.warnings
    assert word in told
    assert run("convert", path, tmp_path / "out.mp4").summary["warnings"] == [told]


def test_chapters_are_told_of_and_the_language_is_kept(tmp_path):
    chapter = {"id": 1, "start": 0, "end": 4, "time_base": Fraction(1, 25), "metadata": {}}
    with av.open(film(tmp_path / "a.mkv")) as plain, av.open(tmp_path / "b.mkv", "w") as marked:
        stream = marked.add_stream_from_template(plain.streams.video[0])
        stream.metadata["language"] = "fin"
        marked.set_chapters([chapter])
        for packet in plain.demux():
            if packet.size:
                packet.stream = stream
                marked.mux(packet)
    result = run("convert", tmp_path / "b.mkv", tmp_path / "out.mp4")
    assert "chapters" in "".join(result.summary["warnings"])
    with av.open(result.path) as output:
        assert output.streams.video[0].language == "fin"
