"""Opening a video file and nothing else, decoding it, and noticing what it has lost."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import av
from av.container import InputContainer
from av.stream import Disposition

from tilegraph.errors import InputError
from tilegraph.io.image.limits import MAX_PIECE
from tilegraph.io.storage.files import Fetch, InputFile, blamed_on

# FFmpeg also takes text, stills and playlists for video, and opens what a playlist names.
_OPTIONS = {
    "format_whitelist": "mov,matroska,avi,yuv4mpegpipe",
    "protocol_whitelist": "none",
    "max_pixels": str(MAX_PIECE // 8),
}
# Before version 19, PyAV refuses a file whose tags are not UTF-8 unless it is told not to.
_LENIENT: dict[str, Any] = (
    {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
)
_STILL_BRANDS = ("avif", "heic", "heix", "mif1")
_MATROSKA = b"\x1a\x45\xdf\xa3"
_SEAM = 256  # more bytes than Matroska puts between two packets


@contextmanager
def opened(file: InputFile) -> Iterator[InputContainer]:
    with file.open() as handle:
        with blamed_on(file.name, "not a readable image or video"):
            try:
                container = av.open(handle, "r", options=_OPTIONS, **_LENIENT)
            except av.FFmpegError as error:
                cause = shortfall(file) or "not an image or video in a format that is read"
                raise InputError(f"{file.name}: {cause}") from error
        with container:
            yield container


def picture_stream(container: InputContainer, name: str) -> av.VideoStream:
    if container.metadata.get("major_brand") in _STILL_BRANDS:
        raise InputError(f"{name}: HEIF and AVIF stills are not read; save it as PNG or TIFF")
    streams = [s for s in container.streams.video if not s.disposition & Disposition.attached_pic]
    if not streams:
        raise InputError(f"{name}: holds no video stream")
    if streams[0].codec_context is None:
        raise InputError(f"{name}: there is no decoder for its video codec")
    return streams[0]


def packets_of(container: InputContainer, streams: list[Any]) -> Iterator[av.Packet]:
    """Those that hold data, as far as the file can be read; `Decoding` reports an early end."""
    try:
        yield from (packet for packet in container.demux(streams) if packet.size)
    except (av.InvalidDataError, av.EOFError):
        return


class Decoding:
    """Every frame that can be decoded, and afterwards the `losses`, in words."""

    def __init__(self, file: InputFile, container: InputContainer) -> None:
        self._file, self._container = file, container
        self.stream = picture_stream(container, file.name)
        self.stream.codec_context.thread_type = "SLICE"  # frame threads swallow errors
        self._frames = self._damaged = self._shown = 0
        self._position = self._skipped = 0  # bytes

    def __iter__(self) -> Iterator[av.VideoFrame]:
        for packet in packets_of(self._container, list(self._container.streams)):
            if packet.pos is not None:
                if self._position and packet.pos > self._position + _SEAM:
                    self._skipped += packet.pos - self._position
                self._position = max(self._position, packet.pos + packet.size)
            if packet.stream_index == self.stream.index:
                self._shown += not packet.is_discard
                yield from self._decode(packet)
        yield from self._decode(None)

    def _decode(self, packet: av.Packet | None) -> list[av.VideoFrame]:
        try:
            frames = self.stream.decode(packet)
        except av.FFmpegError as error:
            if isinstance(error, MemoryError):
                raise
            self._damaged += 1
            return []
        self._damaged += sum(frame.is_corrupt for frame in frames)
        self._frames += len(frames)
        return frames

    def losses(self) -> list[str]:
        cause, kind = shortfall(self._file), self._container.format.name
        if kind == "yuv4mpegpipe" and self._position < self._file.size:
            cause = "truncated or damaged: it ends in what is not a whole frame"
        elif not cause and (missing := self._missing(kind)) > 0:
            cause = f"damaged or cut: about {missing} frames are missing or cannot be decoded"
        found = [f"{cause}; {self._frames} frames were read"] if cause else []
        if self._damaged:
            found.append(f"damaged: the decoder found errors in {self._damaged} frames")
        return found

    def _missing(self, kind: str) -> int:
        expected = self._shown
        if kind.startswith("mov"):
            expected = sum(not entry.is_discard for entry in self.stream.index_entries)
        elif kind == "avi":
            expected = max(expected, len(self.stream.index_entries))
        elif self._skipped or self._position < self._file.size * 0.9:
            # Matroska has no count, and its reader steps over damage in silence.
            expected = max(expected, frames_by_duration(self._container, self.stream))
        return expected - self._frames


def frames_by_duration(container: InputContainer, stream: av.VideoStream) -> int:
    seconds = (container.duration or 0) / av.time_base
    if end := stream.metadata.get("DURATION"):  # Matroska's own for this stream, as h:m:s
        try:
            seconds = sum(float(part) * 60**k for k, part in enumerate(end.split(":")[::-1]))
        except ValueError:
            return 0
    start = (stream.start_time or 0) * (stream.time_base or 0)
    return round((seconds - start) * (stream.average_rate or stream.guessed_rate or 0))


def shortfall(file: InputFile) -> str | None:
    """In words, if the file is shorter than its own headers say. FFmpeg only logs that."""
    with file.ranges() as fetch:
        head = fetch(0, min(256, file.size))
        if head.startswith(_MATROSKA):
            length = _matroska_length(head)
        elif head.startswith(b"RIFF") or head[4:8] in (b"ftyp", b"moov", b"mdat", b"wide"):
            length = _chunked_length(fetch, file.size, riff=head.startswith(b"RIFF"))
        else:
            return None
    if length is None:
        return "possibly truncated: its recording was never closed"
    return f"truncated: it has {file.size:,} of {length:,} bytes" if length > file.size else None


def _matroska_length(head: bytes) -> int | None:
    """The end of the second element, the segment; None if its size was left open."""
    at = 0
    for _ in range(2):
        if at + 5 > len(head):
            return at + 5
        width = 9 - head[at + 4].bit_length()
        unknown = 2 ** (7 * width) - 1
        size = int.from_bytes(head[at + 4 : at + 4 + width]) & unknown
        if size == unknown:
            return None
        at += 4 + width + size
    return at


def _chunked_length(fetch: Fetch, size: int, *, riff: bool) -> int | None:
    """The end of the last top-level box of an MP4, or chunk of an AVI."""
    at = 0
    while at + 8 <= size:
        head = fetch(at, min(16, size - at))
        if riff:
            length = int.from_bytes(head[4:8], "little")
            if length in (0, 2**32 - 1) and not at:
                return None
            length = length + 8 if head.startswith(b"RIFF") else 0
        else:
            length = int.from_bytes(head[8:] if head[:4] == b"\0\0\0\1" else head[:4])
            length *= head[4:8].isalnum()  # cameras append data of their own
        if length < 8:
            break
        at += length
    return at
