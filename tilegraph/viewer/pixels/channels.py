"""An image's channels on a screen: the contrast to begin with, and their mix as one picture."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import imagecodecs
import numpy as np
import simplejpeg

from tilegraph.io.image import Meta
from tilegraph.io.image.channels import all_names, colors_of, usual_colors
from tilegraph.region import Region
from tilegraph.solvers.basics.value_range import value_range
from tilegraph.viewer.pixels.layers import Layer

_CLIPPED = 0.001  # the share of pixels at each end that the first contrast gives up
_SHOWN_AT_FIRST = 6  # channels: more than this add up to white
_PATCH = 256  # pixels along the side of each square that is sampled
_SAMPLED_PLANES = 3
_JPEG_QUALITY = 90
_NUCLEAR = re.compile("dapi|hoechst", re.IGNORECASE)
_BLUE = "0000FF"


@dataclass(frozen=True)
class Window:
    """How one channel is shown: black at `low`, and in its full colour at `high`."""

    channel: int
    low: float
    high: float
    color: str  # as in "00FF00"

    @classmethod
    def parse(cls, text: str) -> "Window":
        """From CHANNEL:LOW:HIGH:COLOR, as the page writes it."""
        channel, low, high, color = text.split(":")
        if not np.isfinite([float(low), float(high)]).all() or len(bytes.fromhex(color)) != 3:
            raise ValueError(f"not a window: {text}")
        return cls(int(channel), float(low), float(high), color.upper())


_AS_STORED = [Window(k, 0, 255, color) for k, color in enumerate(("FF0000", "00FF00", _BLUE))]


def describe_channels(layer: Layer) -> list[dict[str, Any]]:
    """For each channel: name, colour, first window (`low`, `high`) and range (`min`, `max`)."""
    meta = layer.meta
    count = meta.channels - meta.alpha
    if meta.rgb and meta.dtype == np.uint8:
        ranges = [(0.0, 0.0, 255.0, 255.0)] * count
    else:
        sample = np.stack([layer.read(0, patch)[:count] for patch in _patches(layer)], axis=1)
        usual = [patches[value_range(patches).holds(patches)] for patches in sample]
        ranges = [_range(values) for values in usual]
        if meta.rgb:  # one window for all three keeps the hues
            least, _, high, most = _range(np.concatenate(usual[:3]))
            ranges[:3] = [(least, least, high, most)] * 3
    names = all_names(meta)
    colors = _colors(meta)
    return [
        {
            "name": names[k],
            "color": colors[k],
            "shown": k < (3 if meta.rgb else _SHOWN_AT_FIRST),
            "whole": meta.dtype.kind != "f",
            **dict(zip(("min", "low", "high", "max"), ranges[k], strict=True)),
        }
        for k in range(count)
    ]


def _colors(meta: Meta) -> list[str]:
    """The file's own; or else the usual ones, with blue for a nuclear stain."""
    if colors_of(meta):
        return list(colors_of(meta))
    colors = usual_colors(meta)
    nuclear = [k for k, name in enumerate(meta.channel_names) if _NUCLEAR.search(name)]
    if nuclear and meta.channels > 1 and not meta.rgb:
        colors = [color for color in colors if color != _BLUE] + ["FFFFFF"] * meta.channels
        colors.insert(nuclear[0], _BLUE)
    return colors


def _patches(layer: Layer) -> Iterator[Region]:
    """Squares of one size: some spread evenly, and the brightest in case those are empty."""
    depth, height, width = layer.meta.shape
    rows = min(_PATCH, height)
    columns = min(_PATCH, width)
    # A stream would have to be decoded as far as each plane.
    planes = _spread(depth, _SAMPLED_PLANES) if layer.source.levels else [0]
    across = 3 if len(planes) == 1 else 2
    for plane in planes:
        centres = list(itertools.product(_spread(height, across), _spread(width, across)))
        if layer.has_overview:
            centres.append(_brightest(layer, plane))
        for y, x in centres:
            top = min(max(y - rows // 2, 0), height - rows)
            left = min(max(x - columns // 2, 0), width - columns)
            yield Region((plane, top, left), (plane + 1, top + rows, left + columns))


def _spread(length: int, count: int) -> list[int]:
    """The middles of `count` equal parts."""
    return sorted({(2 * part + 1) * length // (2 * count) for part in range(count)})


def _brightest(layer: Layer, plane: int) -> tuple[int, int]:
    level = len(layer.levels) - 1
    _, height, width = layer.levels[level].shape
    overview = layer.read(level, Region((plane, 0, 0), (plane + 1, height, width)))
    y, x = divmod(int(np.nan_to_num(overview, posinf=0).max(0).argmax()), width)
    return y << level, x << level


def _range(values: np.ndarray) -> tuple[float, float, float, float]:
    """The two ends of the sliders, and between them the two ends of the first window."""
    if not values.size:
        return 0.0, 0.0, 1.0, 1.0
    shares = (0, _CLIPPED, 1 - _CLIPPED, 1)
    least, low, high, most = map(float, np.quantile(values, shares, method="nearest"))
    if low == high:
        low = min(least, 0.0)
        high = most if most > low else low + 1
    return min(least, 0.0), low, high, max(most, high)


def mix(block: np.ndarray, meta: Meta, windows: Sequence[Window]) -> np.ndarray:
    """A block of (channel, y, x) as 8-bit (y, x, rgb). Channels add up, as light does."""
    if block.dtype == np.uint8 and list(windows) == _AS_STORED and not meta.alpha:
        return np.stack(list(block[:3]), axis=-1)
    light = np.zeros((3, *block.shape[1:]), np.float32)
    for window in windows:
        brightness = _brightness(block[window.channel], window.low, window.high)
        for primary, amount in zip(light, bytes.fromhex(window.color), strict=True):
            if amount:
                primary += brightness * amount
    np.minimum(light, 255, out=light)
    if meta.alpha:  # over white paper
        light = 255 - (255 - light) * _brightness(block[-1], 0, meta.white)
    return np.stack(list((light + 0.5).astype(np.uint8)), axis=-1)


def _brightness(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """From 0 to 1. NaN is black, and a window of no width is a threshold."""
    exact = np.result_type(values.dtype, np.float32)
    with np.errstate(all="ignore"):
        scaled = (values.astype(exact) - low) / (high - low)
    return np.fmin(np.fmax(scaled, 0), 1).astype(np.float32, copy=False)


def encode(picture: np.ndarray, *, lossless: bool) -> tuple[bytes, str]:
    """The bytes of a PNG or a JPEG, and their media type."""
    if lossless:
        return bytes(imagecodecs.png_encode(picture, level=1)), "image/png"
    return simplejpeg.encode_jpeg(picture, _JPEG_QUALITY, colorsubsampling="444"), "image/jpeg"
