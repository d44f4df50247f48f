"""An image as .mp4 (H.264) or lossless .mkv (FFV1), with the timing and sound of its source."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import OutputContainer
from av.stream import Disposition

from tilegraph.errors import InputError
from tilegraph.io.formats.embedded_record import note
from tilegraph.io.formats.video.aspect import ROOM, set_display_aspect
from tilegraph.io.formats.video.colour import Colour, in_format, to_frame, to_samples
from tilegraph.io.formats.video.container import Decoding, opened, picture_stream
from tilegraph.io.formats.video.encodings import (
    bits_of,
    check_video,
    encoder_for,
    ffv1_holds,
    is_lossless,
    lossless_colour,
    lossy_colour,
)
from tilegraph.io.formats.video.read import NOTE
from tilegraph.io.formats.video.sound import Sound
from tilegraph.io.formats.video.track import Track
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.pixels import upright
from tilegraph.io.storage.files import InputFile
from tilegraph.io.storage.paths import as_path, replacing, size_of
from tilegraph.region import Region

_READ_BYTES = 2**24
_THREADS = 4  # not the machine's count, which would change the bytes
_UNDO = {6: 8, 8: 6}  # every other orientation undoes itself


class _Changed(Exception):
    """The image is not the source's own frames."""


def check(path: Path, meta: Meta) -> None:
    check_video(path, meta)


def write(path: Path, image: Image, provenance: dict[str, Any], cores: int) -> None:
    """Labels keep their values in .mkv, and are painted in their colours in .mp4."""
    meta, track = image.meta, Track.of(image.meta)
    if meta.classes is not None:  # painted in plain colours, whatever the source's range
        track = replace(track, hdr10=None)
    source = _source(track)
    with replacing(path) as draft:
        writer = _Writer(path, draft, track, source, note(meta, provenance))
        if not is_lossless(path):
            colour = lossy_colour(meta, track)
            shown = (_shown(samples, meta, colour) for samples in _stored(image, track))
            writer.write((to_frame(samples, colour) for samples in shown), colour)
            return
        own = track.colour
        if source and own and own.yuv and ffv1_holds(own) and meta.classes is None:
            with suppress(_Changed):  # a plain copy keeps the very YUV samples
                writer.write(_originals(source, own, _stored(image, track)), own)
                return
        colour = lossless_colour(meta, track)
        exact = (_exact(samples, colour, path) for samples in _stored(image, track))
        writer.write((to_frame(samples, colour) for samples in exact), colour)


def _source(track: Track) -> InputFile | None:
    if track.path and size_of(path := as_path(track.path)) == track.size:
        return InputFile.at(path, track.path)
    if track.sound:
        raise InputError(f"{track.path}: has moved or changed, so its sound cannot be copied")
    return None


def _stored(image: Image, track: Track) -> Iterator[np.ndarray]:
    """Each plane as (channel, y, x), turned back as the source stored it."""
    meta, turn = image.meta, _UNDO.get(track.orientation, track.orientation)
    depth = max(1, _READ_BYTES // (meta.height * meta.width * meta.channels * meta.dtype.itemsize))
    for region in Region.of(meta.shape).pieces((depth, meta.height, meta.width)):
        yield from upright(image.levels[0].read(region), turn).swapaxes(0, 1)


def _originals(
    source: InputFile, colour: Colour, planes: Iterable[np.ndarray]
) -> Iterator[av.VideoFrame]:
    with opened(source) as container:
        for frame, samples in itertools.zip_longest(Decoding(source, container), planes):
            if frame is None or Colour.of(frame) != colour:
                raise _Changed
            if not np.array_equal(to_samples(frame, colour), samples):
                raise _Changed
            yield in_format(frame, colour)


def _exact(samples: np.ndarray, colour: Colour, path: Path) -> np.ndarray:
    top = 2**colour.bits - 1
    if samples.min() < 0 or samples.max() > top:
        raise InputError(f"{path}: holds values 0 to {top} only; write .tif or .zarr instead")
    return samples


def _shown(samples: np.ndarray, meta: Meta, colour: Colour) -> np.ndarray:
    """What a viewer should see, at the depth of `colour`."""
    if meta.classes is not None:
        values, places = np.unique(samples[0], return_inverse=True)
        # A label without a colour of its own gets a scrambled one; 0 stays black.
        palette = (values[:, None].astype(np.int64) * (97, 173, 59) % 256).astype(np.uint8)
        for row, value in enumerate(values.tolist()):
            if value in meta.classes:
                palette[row] = meta.classes[value].color
        return palette.T[:, places.reshape(samples.shape[1:])]
    if meta.white < np.iinfo(samples.dtype).max:
        samples = np.minimum(samples, int(meta.white))
    if bits_of(meta) == colour.bits:
        return samples
    return np.rint(samples * np.float32((2**colour.bits - 1) / meta.white))


@dataclass
class _Writer:
    path: Path
    draft: Path
    track: Track
    source: InputFile | None
    note: str

    def write(self, frames: Iterator[av.VideoFrame], colour: Colour) -> None:
        first, track = next(frames), self.track
        stretched = is_lossless(self.path) and track.aspect not in (None, 1)
        with ExitStack() as stack:
            output = stack.enter_context(self._open(checksums=not stretched))
            stream = self._add_stream(output, first, colour)
            if stretched:
                stream.metadata["title"] = ROOM
            sound = None
            if self.source:
                original = stack.enter_context(opened(self.source))
                output.metadata.update(_own_tags(original.metadata))
                if language := picture_stream(original, self.source.name).language:
                    stream.metadata["language"] = language
                sound = Sound(original, output)
            output.metadata[NOTE] = self.note
            for packet in self._encode(stream, itertools.chain([first], frames), colour):
                if sound:
                    sound.play_until((packet.dts or 0) * track.time_base)
                output.mux(packet)
            if sound:
                sound.play_until(None)
        if stretched and track.aspect:
            set_display_aspect(self.draft, track.aspect * Fraction(first.width, first.height))

    def _open(self, *, checksums: bool) -> OutputContainer:
        options = {
            "fflags": "+bitexact",
            "avoid_negative_ts": "disabled",  # sound that starts before 0 must not shift frames
            "max_interleave_delta": "500000",  # microseconds of video held back when sound ends
        }
        if is_lossless(self.path):
            kind, options["write_crc32"] = "matroska", str(int(checksums))
        else:
            kind, options["movflags"] = "mp4", "+faststart+use_metadata_tags"
            options["movie_timescale"] = str(max(1000, self.track.time_base.denominator))
        return av.open(str(self.draft), "w", kind, container_options=options)

    def _add_stream(self, output: OutputContainer, first: av.VideoFrame, colour: Colour) -> Any:
        track = self.track
        codec, options = encoder_for(self.path, colour, track.hdr10 or {})
        if codec == "ffv1" and min(first.width, first.height) < 16:
            options["level"] = "1"  # too small to cut into slices
            del options["slicecrc"]
        stream: Any = output.add_stream(codec, track.rate, options, time_base=track.time_base)
        context = stream.codec_context
        context.width, context.height, context.pix_fmt = first.width, first.height, colour.format
        context.thread_type, context.thread_count = "AUTO", _THREADS
        _tag(context, colour)
        if codec == "libx265":
            context.codec_tag = "hvc1"  # the one that Apple's players take
        if track.aspect:
            context.sample_aspect_ratio = track.aspect
        stream.disposition = Disposition.default.value
        stream.set_display_matrix(track.display)
        return stream

    def _encode(
        self, stream: Any, frames: Iterator[av.VideoFrame], colour: Colour
    ) -> Iterator[av.Packet]:
        spans, durations = itertools.pairwise(self.track.times), {}
        for frame in itertools.chain(frames, [None]):
            if frame is not None:
                start, stop = next(spans)
                frame.pts, frame.time_base = start, self.track.time_base
                durations[start] = stop - start
                _tag(frame, colour)
            for packet in stream.encode(frame):
                packet.duration = durations.pop(packet.pts)
                yield packet


def _tag(target: Any, colour: Colour) -> None:
    target.color_range, target.colorspace = colour.range, colour.matrix
    target.color_primaries, target.color_trc = colour.primaries, colour.transfer


def _own_tags(tags: dict[str, str]) -> dict[str, str]:
    """The title, date and so on, without what described the old container."""
    stale = ("ENCODER", "MAJOR_BRAND", "MINOR_VERSION", "COMPATIBLE_BRANDS", "SOFTWARE", NOTE)
    return {key: value for key, value in tags.items() if key.upper() not in stale}
