"""Decoded frames to RGB or grey samples (y, x, channel) at their own bit depth, and back.

The matrix is applied here because swscale stops short of white above 8 bits, and stretches the
chroma of an odd size. Chroma is repeated on the way in and averaged on the way out, so a round
trip neither blurs nor moves it.
"""

from typing import NamedTuple

import av
import numpy as np

# FFmpeg's codes, which are those of ITU-T H.273.
RGB, BT709, UNSPECIFIED, BT601 = 0, 1, 2, 6
LIMITED, FULL = 1, 2

_DEPTHS = (8, 9, 10, 12, 14, 16)
_CHROMA = {(1, 1): "444", (1, 2): "422", (2, 2): "420", (2, 1): "440", (1, 4): "411", (4, 4): "410"}
_WEIGHTS = {1: (0.2126, 0.0722), 4: (0.30, 0.11), 7: (0.212, 0.087), 9: (0.2627, 0.0593)}
_WEIGHTS |= dict.fromkeys((UNSPECIFIED, 5, BT601), (0.299, 0.114))  # of red and blue in luma


class Colour(NamedTuple):
    """How samples are stored, and what they mean."""

    model: str  # "grey", "rgb", or the chroma subsampling of YUV, as in "420"
    bits: int = 8
    alpha: bool = False
    range: int = 0
    matrix: int = UNSPECIFIED
    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED

    @classmethod
    def of(cls, frame: av.VideoFrame) -> "Colour":
        layout = frame.format
        parts = layout.components
        alpha = any(part.is_alpha for part in parts)
        if layout.is_rgb or layout.has_palette or layout.name.startswith(("bayer", "xyz")):
            model = "rgb"
        elif len(parts) - alpha == 1:
            model = "grey"
        else:
            model = _CHROMA[64 // layout.chroma_height(64), 64 // layout.chroma_width(64)]
        bits = 16 if "16" in layout.name and layout.is_bayer else max(part.bits for part in parts)
        span = FULL if layout.name.startswith("yuvj") else int(frame.color_range)
        tags = int(frame.colorspace), int(frame.color_primaries), int(frame.color_trc)
        return cls(model, depth_for(bits), alpha, span, *tags)

    @property
    def yuv(self) -> bool:
        return self.model not in ("grey", "rgb")

    @property
    def understood(self) -> bool:
        return not self.yuv or self.matrix in _WEIGHTS

    @property
    def channels(self) -> int:
        return (1 if self.model == "grey" else 3) + self.alpha

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.uint8 if self.bits == 8 else np.uint16)

    @property
    def format(self) -> str:
        """FFmpeg's name for the layout, in the form that FFV1 stores."""
        deep, a = f"{self.bits}le" * (self.bits > 8), "a" * self.alpha
        if self.model == "grey":
            return f"ya{deep or 8}" if self.alpha else f"gray{deep}"
        if self.model == "rgb":
            return f"gbr{a}p{deep}" if deep else f"bgr{a or 0}"
        return f"yuv{a}{self.model}p{deep}"


def depth_for(bits: int) -> int:
    """The least bit depth that video formats have, of `bits` or more."""
    return next((depth for depth in _DEPTHS if depth >= bits), 16)


def in_format(frame: av.VideoFrame, colour: Colour) -> av.VideoFrame:
    """The same samples, repacked if need be as `colour.format`."""
    if frame.format.name == colour.format:
        return frame
    return frame.reformat(
        format=colour.format, src_color_range=colour.range, dst_color_range=colour.range, threads=1
    )


def to_samples(frame: av.VideoFrame, colour: Colour) -> np.ndarray:
    """A new array (channel, y, x)."""
    planes = _planes(in_format(frame, colour), colour)
    if not colour.yuv:
        return np.stack(planes)
    from tilegraph.io.formats.video.yuv import to_rgb  # numba is slow to import

    forward, offset = _transform(colour)
    back = np.linalg.inv(forward).astype(np.float32)
    samples = np.empty((colour.channels, frame.height, frame.width), colour.dtype)
    luma, blue, red = (np.require(plane, requirements=["C", "W"]) for plane in planes[:3])
    to_rgb((luma, blue, red), back, offset, *_subsampling(colour), _top(colour), samples)
    if colour.alpha:
        samples[3] = planes[3]
    return samples


def to_frame(samples: np.ndarray, colour: Colour) -> av.VideoFrame:
    """From (channel, y, x). For YUV, the size is a multiple of the subsampling."""
    frame = av.VideoFrame(samples.shape[2], samples.shape[1], colour.format)
    if colour.format == "bgr0":
        np.frombuffer(memoryview(frame.planes[0]), np.uint8)[:] = 0
    planes = _planes(frame, colour)
    if not colour.yuv:
        for plane, values in zip(planes, samples, strict=True):
            plane[:] = values
    elif len(samples) == 1:  # grey is luma as it stands
        planes[0][:] = samples[0]
        planes[1][:] = planes[2][:] = 2 ** (colour.bits - 1)
    else:
        _fill_yuv(planes, samples, colour)
    return frame


def _fill_yuv(planes: list[np.ndarray], samples: np.ndarray, colour: Colour) -> None:
    from tilegraph.io.formats.video.yuv import to_yuv

    forward, offset = _transform(colour)
    down, across = _subsampling(colour)
    forward[1:] /= down * across
    rgb = np.require(samples, colour.dtype, ["C", "W"])
    # A frame's rows may be padded, and the kernel is compiled for rows that are not.
    luma, blue, red = codes = [np.empty(plane.shape, plane.dtype) for plane in planes]
    to_yuv(rgb, forward.astype(np.float32), offset, down, across, _top(colour), (luma, blue, red))
    for plane, values in zip(planes, codes, strict=True):
        plane[:] = values


def _top(colour: Colour) -> np.float32:
    return np.float32(2**colour.bits - 1)


def _transform(colour: Colour) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and offset that take RGB codes to YUV codes."""
    red, blue = _WEIGHTS.get(colour.matrix, _WEIGHTS[BT601])
    luma = np.array([red, 1 - red - blue, blue])
    unit = np.eye(3)
    matrix = np.array([luma, (unit[2] - luma) / (2 - 2 * blue), (unit[0] - luma) / (2 - 2 * red)])
    step, black = 2 ** (colour.bits - 8), 0
    if colour.range != FULL:
        matrix *= np.array([[219], [224], [224]]) * step / (2**colour.bits - 1)
        black = 16
    return matrix, np.array([black, 128, 128], np.float32) * step


def _subsampling(colour: Colour) -> tuple[int, int]:
    return next(factors for factors, name in _CHROMA.items() if name == colour.model)


def _planes(frame: av.VideoFrame, colour: Colour) -> list[np.ndarray]:
    """Views of a frame in `colour.format`, in the order R, G, B or Y, U, V, and then alpha."""
    packed = {"bg": 4, "ya": 2}.get(colour.format[:2], 1)
    views = []
    for plane in frame.planes:
        rows = np.frombuffer(memoryview(plane), colour.dtype).reshape(plane.height, -1)
        rows = rows[::-1] if plane.line_size < 0 else rows
        views += [rows[:, k : plane.width * packed : packed] for k in range(packed)]
    order = {"bg": (2, 1, 0, 3), "gb": (2, 0, 1, 3)}.get(colour.format[:2], (0, 1, 2, 3))
    return [views[k] for k in order[: colour.channels]]
