"""The pixel aspect of a Matroska file, which PyAV has no way to hand to the muxer.

The track is written with a title that only keeps room. Afterwards the title is taken out, and a
display width and height of the same length go in, so nothing else in the file moves.
"""

import re
from fractions import Fraction
from pathlib import Path

from tilegraph.errors import TilegraphError

ROOM = "keep-aspect"
_TITLE = b"\x53\x6e\x8b" + ROOM.encode()
_VIDEO = re.compile(rb"\xe0([\x80-\xf0])(?=\xb0[\x81-\x84])")  # its size, then the pixel width
_UNIT_UNKNOWN, _UNIT_RATIO = b"\x54\xb2\x81\x04", b"\x54\xb2\x81\x03"


def set_display_aspect(path: Path, ratio: Fraction) -> None:
    """`ratio` is a whole frame's width over its height. The file has no checksums on its header."""
    ratio = ratio.limit_denominator(2**20)
    sides = b"\x54\xb0\x84%b\x54\xba\x84%b" % tuple(n.to_bytes(4) for n in ratio.as_integer_ratio())
    with path.open("r+b") as file:
        before, title, after = file.read(2**13).partition(_TITLE)
        video = _VIDEO.search(after)
        if not title or not video or _UNIT_UNKNOWN not in after[video.end() :]:
            raise TilegraphError("This release of PyAV cannot keep the pixel aspect in .mkv")
        size = bytes([video[1][0] + len(sides)])
        rest = after[video.end() :].replace(_UNIT_UNKNOWN, sides + _UNIT_RATIO, 1)
        file.seek(0)
        file.write(before + after[: video.start(1)] + size + rest)
