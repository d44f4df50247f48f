"""The input's sound, carried into an output: copied if the container takes it, else re-encoded."""

import logging
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import av
from av.container import InputContainer, OutputContainer

from tilegraph.io.formats.video.container import packets_of

log = logging.getLogger("tilegraph")
_PLAYS_IN_MP4 = ("aac", "mp3", "ac3", "eac3", "alac", "flac", "opus")
_PRIMING = 0.06  # seconds before the start that a decoder needs
_AAC_BITS = 96_000  # a second, for each channel


class Sound:
    """Adds a stream to `output` for each audio stream of `source`, and feeds them in step."""

    def __init__(self, source: InputContainer, output: OutputContainer) -> None:
        self._output = output
        self._targets: dict[int, Any] = {}
        self._encoded: set[int] = set()
        self._last: dict[int, int] = {}
        for stream in source.streams.audio:
            if stream.codec_context is None:
                log.warning("Audio stream %d is in an unknown codec, and is left out", stream.index)
                continue
            target = self._targets[stream.index] = self._add(stream)
            target.disposition = stream.disposition.value
            target.metadata.update(
                {k: v for k, v in stream.metadata.items() if k in ("language", "title")}
            )
        wanted = [source.streams[index] for index in self._targets]
        self._packets = packets_of(source, wanted) if wanted else iter(())
        self._next = next(self._packets, None)

    def _add(self, stream: av.AudioStream) -> Any:
        output, codec = self._output, stream.codec_context.codec.canonical_name
        mp4 = output.format.name == "mp4"
        if codec in (_PLAYS_IN_MP4 if mp4 else output.supported_codecs):
            return output.add_stream_from_template(stream)
        self._encoded.add(stream.index)
        name = "aac" if mp4 else "flac"
        given = stream.codec_context
        rates = av.Codec(name, "w").audio_rates or [given.rate]
        rate = min(rates, key=lambda rate: (rate < given.rate, abs(rate - given.rate)))
        layout = f"{given.channels}c"  # the usual one for that many
        target: Any = output.add_stream(name, rate, layout=layout)
        target.codec_context.bit_rate = _AAC_BITS * given.channels
        return target

    def play_until(self, seconds: Fraction | None) -> None:
        """Write the sound that starts by then; with None, all that is left."""
        while (packet := self._next) is not None:
            if seconds is not None and (packet.dts or 0) * packet.time_base > seconds:
                return
            self._write(self._converted(packet))
            self._next = next(self._packets, None)
        if seconds is None:
            for index in self._encoded:
                self._write(iter(self._targets[index].encode(None)))

    def _converted(self, packet: Any) -> Iterator[av.Packet]:
        index = packet.stream_index
        if index not in self._encoded:
            # Matroska has no edit list, so it would play what an MP4's edit hides.
            hidden = packet.is_discard and (packet.pts or 0) * packet.time_base < -_PRIMING
            if not hidden or self._output.format.name == "mp4":
                packet.stream = self._targets[index]
                yield packet
            return
        try:
            frames = packet.decode()
        except av.InvalidDataError:  # the last packet of a truncated file, which has its warning
            return
        for frame in frames:
            yield from self._targets[index].encode(frame)

    def _write(self, packets: Iterator[av.Packet]) -> None:
        for packet in packets:
            last = self._last.get(packet.stream_index)
            if packet.dts is None or (last is not None and packet.dts <= last):
                packet.pts = packet.dts = 0 if last is None else last + 1  # muxers need them rising
            self._last[packet.stream_index] = packet.dts
            self._output.mux(packet)
