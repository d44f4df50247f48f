"""What a video has besides its pixels: the plain data in `Meta.video`, from reader to writer."""

import base64
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from tilegraph.io.formats.video.colour import Colour
from tilegraph.io.image import Meta

_VERSION = 1
_DEFAULT_RATE = 25
# The signs of a display matrix's (a, b, c, d), and the TIFF orientation that does the same.
_ORIENTATIONS = {
    (-1, 0, 0, 1): 2,
    (-1, 0, 0, -1): 3,
    (1, 0, 0, -1): 4,
    (0, 1, 1, 0): 5,
    (0, 1, -1, 0): 6,
    (0, -1, -1, 0): 7,
    (0, -1, 1, 0): 8,
}


@dataclass(frozen=True)
class Track:
    rate: Fraction  # frames a second, on average
    time_base: Fraction  # seconds a tick
    times: Sequence[int] = ()  # in ticks: each frame's start, then the last one's end
    colour: Colour | None = None
    aspect: Fraction | None = None  # of a stored pixel: width over height
    display: Sequence[int] | None = None  # FFmpeg's 3 x 3 display matrix
    path: str | None = None  # the file that the sound is copied from
    size: int = 0  # its length, to notice a change
    sound: bool = False
    hdr10: Mapping[str, str] | None = None  # see `side_data.hdr10_of`

    @property
    def orientation(self) -> int:
        """How stored frames are turned upright; 1 also for an angle that would need resampling."""
        if self.display is None:
            return 1
        a, b, c, d = (int(np.sign(self.display[k])) for k in (0, 1, 3, 4))
        return _ORIENTATIONS.get((a, b, c, d), 1)

    def plain(self) -> dict[str, Any]:
        fields: dict[str, Any] = {
            "version": _VERSION,
            "rate": str(self.rate),
            "time_base": str(self.time_base),
            "colour": self.colour and self.colour._asdict(),
            "aspect": str(self.aspect) if self.aspect else None,
            "display": self.display,
            "path": self.path,
            "size": self.size,
            "sound": self.sound,
            "hdr10": self.hdr10,
        }
        if self.times:  # steps repeat, so that an hour packs into a few kilobytes
            steps = np.diff(self.times, prepend=0).astype("<i8")
            fields["times"] = base64.b64encode(zlib.compress(steps.tobytes())).decode()
        return fields

    @classmethod
    def of(cls, meta: Meta) -> "Track":
        """With a time for every plane: at a steady rate, unless the planes are a video's frames."""
        rate = Fraction(meta.fps or _DEFAULT_RATE).limit_denominator(2**16) or Fraction(1, 2**16)
        track = cls._restore(meta.video) if meta.video else cls(rate, 1 / rate)
        if len(track.times) == meta.shape[0] + 1:
            return track
        return replace(track, time_base=1 / track.rate, times=range(meta.shape[0] + 1))

    @classmethod
    def _restore(cls, fields: Mapping[str, Any]) -> "Track":
        steps = zlib.decompress(base64.b64decode(fields["times"])) if "times" in fields else b""
        return cls(
            Fraction(fields["rate"]),
            Fraction(fields["time_base"]),
            np.frombuffer(steps, "<i8").cumsum().tolist(),
            colour=Colour(**fields["colour"]),
            aspect=fields["aspect"] and Fraction(fields["aspect"]),
            hdr10=fields.get("hdr10"),
            **{key: fields[key] for key in ("display", "path", "size", "sound")},
        )
