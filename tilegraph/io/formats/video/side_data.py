"""What frames say of themselves besides their pixels: kept if it can be, and else told of."""

from collections.abc import Iterator

import av
import numpy as np
from av.sidedata.sidedata import SideDataContainer

_MASTERING = "MASTERING_DISPLAY_METADATA"
_LIGHT_LEVEL = "CONTENT_LIGHT_LEVEL"
_COLOUR_STEPS = 50_000  # in a chromaticity of 1, as H.264 and HEVC count
_LIGHT_STEPS = 10_000  # in a candela per square metre
# By FFmpeg's names. PyAV has no way to hand these to an encoder.
_NOT_KEPT = {
    "A53_CC": "closed captions",
    "AMBIENT_VIEWING_ENVIRONMENT": "ambient light for viewing",
    "DOVI_METADATA": "Dolby Vision metadata",
    "DOVI_RPU_BUFFER": "Dolby Vision metadata",
    "DYNAMIC_HDR_PLUS": "HDR10+ metadata",
    "DYNAMIC_HDR_VIVID": "HDR Vivid metadata",
    "FILM_GRAIN_PARAMS": "film grain parameters",
    "ICC_PROFILE": "ICC colour profile",
    "S12M_TIMECODE": "timecode",
    "SPHERICAL": "360-degree projection",
    "STEREO3D": "stereo layout",
}


def frame_notices(frame: av.VideoFrame) -> Iterator[str]:
    """What no output will say of this frame, in words."""
    if frame.interlaced_frame:
        yield (
            "it is interlaced: both fields are processed as one picture, and the output is "
            "flagged progressive; deinterlace it first"
        )
    for name in _side_data(frame):
        if name in _NOT_KEPT:
            yield f"not carried over: its {_NOT_KEPT[name]}"


def hdr10_of(frame: av.VideoFrame) -> dict[str, str]:
    """The mastering `display` and the `light` level, if there, as x264 and x265 take them."""
    data = _side_data(frame)
    found = {}
    if _MASTERING in data:
        # Ten fractions: x and y of red, green, blue and white; the least and greatest luminance.
        # Two flags follow, for whether the colours and the luminances are set.
        pairs = np.frombuffer(data[_MASTERING], np.int32, 22).reshape(11, 2)
        if pairs[10].all() and pairs[:10, 1].all():
            values = pairs[:10, 0] / pairs[:10, 1]
            colours = np.rint(values[:8] * _COLOUR_STEPS).astype(int).reshape(4, 2)
            red, green, blue, white = (f"({x},{y})" for x, y in colours)
            least, greatest = np.rint(values[8:] * _LIGHT_STEPS).astype(int)
            found["display"] = f"G{green}B{blue}R{red}WP{white}L({greatest},{least})"
    if _LIGHT_LEVEL in data:
        brightest_pixel, brightest_frame = np.frombuffer(data[_LIGHT_LEVEL], np.uint32, 2)
        found["light"] = f"{brightest_pixel},{brightest_frame}"
    return found


def _side_data(frame: av.VideoFrame) -> dict[str, bytes]:
    # `frame.side_data` would keep a container that refers back to the frame, so that every
    # decoded frame would wait for the garbage collector.
    entries = SideDataContainer(frame)  # type: ignore[call-arg]
    return {entry.type.name: bytes(entry) for entry in entries.values()}
