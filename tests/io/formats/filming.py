"""Make synthetic videos with PyAV, and look at files with PyAV alone."""

from fractions import Fraction
from types import SimpleNamespace

import av
import numpy as np

from tilegraph.io.formats.open import open_source
from tilegraph.io.formats.writers import write_file
from tilegraph.io.image import Image
from tilegraph.io.image.raster import ArrayRaster

MATRICES = {1: "ITU709", 6: "ITU601", 9: "BT2020"}


def scene(count=8, height=48, width=64):
    """Smooth moving colours, as (frame, y, x, channel)."""
    t, y, x = np.ogrid[:count, :height, :width]
    waves = [np.sin(x / 19 + y / 23 * k + t / 3 + 2 * k) for k in range(3)]
    return np.rint(128 + 90 * np.stack(waves, -1)).astype(np.uint8)


def film(path, frames=None, codec="libx264", pix_fmt="yuv420p", **given):
    """Takes `times` with `tick`, `tags`, `turn`, `aspect`, `audio`, `encoder`, the muxer's `options`."""
    frames = scene() if frames is None else frames
    tick, tags = given.get("tick", Fraction(1, 25)), given.get("tags", {})
    with av.open(str(path), "w", container_options=given.get("options", {})) as output:
        options = {"ffv1": {"level": "1"}, "mpeg4": {"qmax": "2"}}.get(codec, {})
        options |= given.get("encoder", {})
        stream = output.add_stream(codec, 25, options, time_base=tick, pix_fmt=pix_fmt, **tags)
        stream.codec_context.height, stream.codec_context.width = frames.shape[1:3]
        if "turn" in given:
            stream.set_display_rotation(*given["turn"])
        if "aspect" in given:
            stream.codec_context.sample_aspect_ratio = given["aspect"]
        sounds = [output.add_stream(name, 48000) for name in given.get("audio", ())]
        for time, rgb in zip(given.get("times", range(len(frames))), frames, strict=True):
            frame = av.VideoFrame.from_ndarray(rgb, "rgb24").reformat(
                format=pix_fmt,
                dst_colorspace=MATRICES.get(tags.get("colorspace")),
                dst_color_range=tags.get("color_range"),
            )
            frame.pts, frame.time_base = time, tick
            output.mux(stream.encode(frame))
        output.mux(stream.encode())
        for sound in sounds:
            tone = np.sin(np.arange(len(frames) * 1920, dtype=np.float32) / 20) / 2
            frame = av.AudioFrame.from_ndarray(np.stack([tone, -tone]), "fltp", "stereo")
            frame.sample_rate, frame.pts = 48000, 0
            output.mux(sound.encode(frame) + sound.encode())
    return path


def look(path):
    with av.open(str(path)) as container:
        stream = container.streams.video[0]
        frames = list(container.decode(stream))
        first, display = frames[0], frames[0].side_data.get("DISPLAYMATRIX")
        return SimpleNamespace(
            frames=frames,
            rgb=np.stack([frame.to_ndarray(format="rgb24") for frame in frames]),
            times=[frame.pts * stream.time_base for frame in frames],
            format=first.format.name,
            tags=(first.color_range, first.colorspace, first.color_primaries, first.color_trc),
            display=None if display is None else bytes(display),
            aspect=stream.sample_aspect_ratio,
            title=stream.metadata.get("title"),
        )


def listen(path, track=0):
    """The codec, the packets' bytes, the left channel, and the time of its first sample."""
    with av.open(str(path)) as container:
        packets = list(container.demux(audio=track))
        frames = [frame for packet in packets for frame in packet.decode()]
        floats = av.AudioResampler("fltp")
        left = np.hstack([f.to_ndarray()[0] for frame in frames for f in floats.resample(frame)])
        name = container.streams.audio[track].codec_context.codec.canonical_name
        return name, b"".join(map(bytes, packets)), left, frames[0].time


def load(path):
    source = open_source(path)
    block = np.concatenate([block for _, block in source.stream()], axis=1)
    assert block.shape[1:] == source.meta.shape
    return Image(source.meta, (ArrayRaster(block),))


def copy(source, target, *, edit=False):
    """Read and write; with `edit`, change one pixel of the last frame on the way."""
    image = load(source)
    if edit:
        image.levels[0].pixels[0, -1, 0, 0] ^= 1
    write_file(target, image, {})
    return image.levels[0].pixels


def rms(a, b):
    return np.sqrt(np.mean((np.asarray(a, float) - b) ** 2))
