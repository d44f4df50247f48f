"""MP4, MOV, Matroska, AVI and y4m as a stream of upright RGB or grey frames."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction

import av
import numpy as np
from av.container import InputContainer

from tilegraph.errors import InputError
from tilegraph.io.formats.embedded_record import parse_note
from tilegraph.io.formats.readers import Reading
from tilegraph.io.formats.video.colour import Colour, to_samples
from tilegraph.io.formats.video.container import (
    Decoding,
    frames_by_duration,
    opened,
    packets_of,
    picture_stream,
    shortfall,
)
from tilegraph.io.formats.video.side_data import frame_notices, hdr10_of
from tilegraph.io.formats.video.track import Track
from tilegraph.io.image import Meta, Source
from tilegraph.io.image.pixels import upright, upright_meta
from tilegraph.io.storage import fingerprint
from tilegraph.io.storage.files import InputFile, blamed_on
from tilegraph.region import Region

NOTE = "TILEGRAPH"  # the tag that says how a file was made
_COUNTED = 2**26  # bytes: a file up to this long has its packets counted on opening
_UNREADABLE = "the video cannot be decoded"


@dataclass
class _Video(Source):
    file: InputFile = field(kw_only=True)
    track: Track = field(kw_only=True)
    notices: tuple[str, ...] = field(kw_only=True)  # the warnings known before decoding

    def stream(self) -> Iterator[tuple[Region, np.ndarray]]:
        stamps: list[int | None] = []
        duration = 0
        notices = dict.fromkeys(self.notices)  # in order, each once
        with opened(self.file) as container, blamed_on(self.name, _UNREADABLE):
            decoding = Decoding(self.file, container)
            for index, frame in enumerate(decoding):
                block = self._pixels(frame, index)
                stamps.append(frame.pts)
                duration = frame.duration
                notices |= {f"{self.name}: {notice}": None for notice in frame_notices(frame)}
                yield Region((index, 0, 0), (index + 1, *block.shape[2:])), block
            losses = [f"{self.name}: {loss}" for loss in decoding.losses()]
        self.meta = replace(
            self.meta,
            frames=len(stamps),
            video=replace(self.track, times=_times(stamps, duration, self.track)).plain(),
            warnings=(*notices, *losses),
        )

    def _pixels(self, frame: av.VideoFrame, index: int) -> np.ndarray:
        meta, samples = self.meta, to_samples(frame, colour := Colour.of(frame))
        block = upright(samples[:, None], self.track.orientation)
        if block.shape[2:] != (meta.height, meta.width):
            raise InputError(
                f"{self.name}: the size changes from {meta.width} x {meta.height} to "
                f"{block.shape[3]} x {block.shape[2]} at frame {index}; cut the video there"
            )
        if colour.channels != meta.channels or 2**colour.bits - 1 != meta.white:
            raise InputError(
                f"{self.name}: the pixel format changes at frame {index}; cut the video there"
            )
        return np.ascontiguousarray(block)


def open_video(file: InputFile, reading: Reading) -> Source:
    """Decodes one frame: only a frame tells its rotation and its colour for certain."""
    name = file.name
    cut = shortfall(file)
    with opened(file) as container, blamed_on(name, _UNREADABLE):
        decoding = Decoding(file, container)
        frame = next(iter(decoding), None)
        if frame is None:
            raise InputError(f"{name}: {cut or 'damaged or empty'}; no frame can be decoded")
        stream, colour = decoding.stream, Colour.of(frame)
        track = _track(file, stream, frame)
        reader = f"PyAV ({container.format.long_name}, {stream.codec_context.codec.name})"
        found = dict.fromkeys([*_notices(container, colour), *frame_notices(frame)])
        notices = tuple(f"{name}: {notice}" for notice in found)
        labels = stream.codec_context.name == "ffv1" and colour.channels == 1
        meta = Meta(
            frame.height,
            frame.width,
            colour.dtype,
            channels=colour.channels,
            frames=_count(file),
            rgb=colour.model != "grey",
            alpha=colour.alpha,
            bits=colour.bits if 8 < colour.bits < 16 else None,
            fps=float(track.rate),
            classes=parse_note(container.metadata.get(NOTE)).get("classes") if labels else None,
            video=track.plain(),
            warnings=(*notices, f"{name}: {cut}") if cut else notices,
        )
    meta = upright_meta(meta, track.orientation)
    mark = fingerprint.of_file(file)
    return _Video(name, reader, meta, fingerprint=mark, file=file, track=track, notices=notices)


def _track(file: InputFile, stream: av.VideoStream, frame: av.VideoFrame) -> Track:
    rate = stream.average_rate or stream.guessed_rate or Fraction(25)
    if stream.container.format.name == "avi":  # whose average counts empty filler frames
        rate = stream.guessed_rate or rate
    display = frame.side_data.get("DISPLAYMATRIX")
    return Track(
        rate,
        stream.time_base or 1 / rate,
        colour=Colour.of(frame),
        aspect=stream.sample_aspect_ratio or None,
        display=None if display is None else np.frombuffer(bytes(display), np.int32).tolist(),
        path=str(file.path),
        size=file.size,
        sound=bool(stream.container.streams.audio),
        hdr10=hdr10_of(frame) or None,
    )


def _notices(container: InputContainer, colour: Colour) -> Iterator[str]:
    if not colour.understood:
        yield f"its colour matrix ({colour.matrix} in ITU-T H.273) is read as BT.601"
    if sum(not s.disposition & s.disposition.attached_pic for s in container.streams.video) > 1:
        yield "only the first of its video streams is read"
    if container.streams.subtitles:
        yield "its subtitles are not carried over"
    if container.chapters():
        yield "not carried over: its chapters"
    if container.streams.data and not container.chapters():  # MP4 keeps chapters in such a stream
        yield "not carried over: its data streams, such as a timecode or a camera's positions"
    covers = any(s.disposition & s.disposition.attached_pic for s in container.streams.video)
    if covers or container.streams.attachments:
        yield "not carried over: its cover picture or attached files"


def _count(file: InputFile) -> int:
    with opened(file) as container:
        stream = picture_stream(container, file.name)
        if file.size <= _COUNTED:
            return max(1, sum(not packet.is_discard for packet in packets_of(container, [stream])))
        return max(2, stream.frames or frames_by_duration(container, stream))


def _times(stamps: list[int | None], duration: int, track: Track) -> list[int]:
    """Rising times, and an end. AVI stamps frames in the order stored, or not at all."""
    step = max(1, round(1 / (track.rate * track.time_base)))
    times = sorted(stamp for stamp in stamps if stamp is not None) or [0]
    times += [times[-1] + step * k for k in range(1, len(stamps) - len(times) + 1)]
    times = list(itertools.accumulate(times, lambda before, time: max(time, before + 1)))
    return [*times, times[-1] + (duration if duration > 0 else step)]
