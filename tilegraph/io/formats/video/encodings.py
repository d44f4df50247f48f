"""What .mp4 and .mkv can hold, and the pixel format and codec that an image gets in each."""

import math
from collections.abc import Mapping
from pathlib import Path

import av
import numpy as np

from tilegraph.errors import InputError
from tilegraph.io.formats.video.colour import BT601, BT709, FULL, LIMITED, RGB, Colour, depth_for
from tilegraph.io.formats.video.track import Track
from tilegraph.io.image import Meta

_MAX_SIDE = 16384  # of H.264
_MAX_PIXELS = 2**27
_HEVC_LEAST = 16  # pixels a side
_MAX_LOSSLESS_RATE = 1000  # Matroska is written in milliseconds


def is_lossless(path: Path) -> bool:
    return path.suffix.lower() == ".mkv"


def check_video(path: Path, meta: Meta) -> None:
    lossless, colours = is_lossless(path), meta.channels - meta.alpha
    if meta.height * meta.width > _MAX_PIXELS or max(meta.height, meta.width) > _MAX_SIDE:
        cause = f"{meta.width} x {meta.height} pixels is too large for a video"
    elif meta.frames > 1 and meta.slices > 1:
        cause = "a video holds frames or slices, not both"
    elif colours not in (1, 3):
        cause = f"a video holds grey or colour, not {meta.channels} channels"
    elif meta.classes is None and meta.dtype not in (np.uint8, np.uint16):
        cause = f"a video holds 8-bit or 16-bit unsigned values, not {meta.dtype}"
    elif meta.alpha and not lossless:
        raise InputError(f"{path}: an .mp4 holds no alpha; write .mkv, .tif or .zarr instead")
    elif meta.alpha and colours == 1 and meta.dtype != np.uint8:
        cause = "a video holds grey with alpha in 8 bits only"
    elif lossless and (meta.fps or 0) > _MAX_LOSSLESS_RATE:
        cause = f"an .mkv holds at most {_MAX_LOSSLESS_RATE} frames a second, not {meta.fps:g}"
    else:
        return
    raise InputError(f"{path}: {cause}; write .tif or .zarr instead")


def bits_of(meta: Meta) -> int:
    return math.ceil(math.log2(meta.white + 1))


def lossless_colour(meta: Meta, track: Track) -> Colour:
    """RGB or grey: no YUV of the same depth holds every RGB value."""
    if meta.classes is not None:
        return Colour("grey", 8 if meta.dtype.itemsize == 1 else 16, range=FULL)
    bits = 8 if meta.dtype == np.uint8 else depth_for(max(bits_of(meta), 9 + meta.alpha))
    source = track.colour or Colour("rgb")
    colour = source._replace(bits=bits, alpha=meta.alpha)
    if meta.channels - meta.alpha == 3:
        return colour._replace(model="rgb", range=FULL, matrix=RGB)
    return colour if source.model == "grey" else Colour("grey", bits, meta.alpha, FULL)


def lossy_colour(meta: Meta, track: Track) -> Colour:
    """The input's own YUV where it had one; else what players assume at that size."""
    source = track.colour if track.colour and meta.classes is None else Colour("rgb")
    bits = 8 if meta.classes is not None else bits_of(meta)
    hevc = bits > 10 and source.bits > 10 and min(meta.height, meta.width) >= _HEVC_LEAST
    colour = source._replace(bits=12 if hevc else 10 if bits > 8 else 8, alpha=False)
    if not source.yuv:
        matrix = BT709 if min(meta.height, meta.width) > 576 else BT601
        colour = colour._replace(model="420", range=LIMITED, matrix=matrix)
    if meta.channels == 1 and meta.classes is None:
        limited = source.model == "grey" and source.range == LIMITED
        colour = colour._replace(range=LIMITED if limited else FULL)
    if meta.height % 2 or meta.width % 2 or colour.model not in ("420", "422"):
        colour = colour._replace(model="444")  # H.264 subsamples even sizes only
    return colour


def encoder_for(path: Path, colour: Colour, hdr10: Mapping[str, str]) -> tuple[str, dict[str, str]]:
    """The codec and its options. `hdr10` is a track's mastering display and light level."""
    if is_lossless(path):
        return "ffv1", {"level": "3", "slicecrc": "1", "g": "1"}
    if colour.bits > 10:
        library = "x265"
        tuning = ["log-level=none", "pools=4", "frame-threads=1"]
        keys = {"display": "master-display", "light": "max-cll"}
    else:
        library = "x264"
        # x264 is tuned to the eye, and by default keeps colour less well than brightness.
        tuning = ["chroma-qp-offset=-4"]
        keys = {"display": "mastering-display", "light": "cll"}
    tuning += [f"{keys[key]}={value}" for key, value in hdr10.items()]
    return f"lib{library}", {"crf": "16", "preset": "fast", f"{library}-params": ":".join(tuning)}


def ffv1_holds(colour: Colour) -> bool:
    return any(f.name == colour.format for f in av.Codec("ffv1", "w").video_formats or ())
