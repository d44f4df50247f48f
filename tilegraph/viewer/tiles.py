"""The tiles that the page asks for, as JPEG or PNG."""

import io
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image as Picture

from tilegraph.region import Region
from tilegraph.viewer.colouring import MOST_COLORS, Colouring
from tilegraph.viewer.pixels.channels import Window, encode, mix
from tilegraph.viewer.pixels.layers import Layer
from tilegraph.viewer.pixels.levels import TILE

FINEST_LEVEL = -5  # labels are drawn up to 32 times enlarged, so that outlines stay thin
_RIM_WIDTH = 2  # pixels of an enlarged tile
_RIM_BRIGHTNESS = 0.55  # of the line that parts filled objects
_RIMS_UP_TO = 1  # the level: on coarser ones a nucleus would be all rim


@dataclass(frozen=True)
class Place:
    """A tile of one plane. Below level 0, each level doubles the pixels."""

    level: int
    plane: int
    row: int
    column: int

    def region(self, layer: Layer) -> Region:
        """What the tile shows of its level, or of level 0 if it is enlarged."""
        finest = 0 if layer.kind == "image" else FINEST_LEVEL
        if not finest <= self.level < len(layer.levels):
            raise LookupError(f"no level {self.level}")
        start = (self.plane, self.row, self.column)
        cell = Region(start, (self.plane + 1, self.row + 1, self.column + 1))
        whole = Region.of(layer.levels[max(self.level, 0)].shape)
        region = cell.finer(TILE // self.enlargement) & whole
        if not region.size:
            raise LookupError("the tile lies outside the image")
        return region

    @property
    def enlargement(self) -> int:
        return 2 ** max(-self.level, 0)


def image_tile(
    layer: Layer, place: Place, windows: Sequence[Window], *, lossless: bool
) -> tuple[bytes, str]:
    block = layer.read(place.level, place.region(layer))
    return encode(mix(block, layer.meta, windows), lossless=lossless)


def label_tile(
    layer: Layer, place: Place, colouring: Colouring, *, filled: bool, hidden: Collection[int]
) -> tuple[bytes, str]:
    """A PNG with a palette. `hidden` are places in the colouring's colours."""
    region = place.region(layer)
    level = max(place.level, 0)
    with_margin = layer.read(level, region, margin=1)[0]
    labels = with_margin[1:-1, 1:-1]
    if not labels.any():
        return _png(np.zeros((1, 1), np.uint8), colouring, hidden)
    indices = (colouring.indices(labels, level, region) + 1) * (labels != 0)
    indices = _enlarged(indices, place.enlargement)
    if not filled:
        indices *= _rims(with_margin, place.enlargement)
    elif layer.kind == "objects" and level <= _RIMS_UP_TO:
        rims = _rims(with_margin, place.enlargement) & (indices > 0)
        indices += rims * np.uint8(MOST_COLORS)
    return _png(indices, colouring, hidden)


def _enlarged(pixels: np.ndarray, factor: int) -> np.ndarray:
    return pixels.repeat(factor, 1).repeat(factor, 0) if factor > 1 else pixels


def _rims(with_margin: np.ndarray, factor: int) -> np.ndarray:
    """The enlarged pixels that lie along a border with another label."""
    labels = with_margin[1:-1, 1:-1]
    width = min(factor, _RIM_WIDTH)
    height, across = labels.shape
    rims = np.zeros((height, factor, across, factor), bool)
    rims[:, :width] |= (labels != with_margin[:-2, 1:-1])[:, None, :, None]
    rims[:, -width:] |= (labels != with_margin[2:, 1:-1])[:, None, :, None]
    rims[..., :width] |= (labels != with_margin[1:-1, :-2])[:, None, :, None]
    rims[..., -width:] |= (labels != with_margin[1:-1, 2:])[:, None, :, None]
    return rims.reshape(height * factor, across * factor)


def _png(indices: np.ndarray, colouring: Colouring, hidden: Collection[int]) -> tuple[bytes, str]:
    """Index 0 is clear. The colours follow, and then the same again, darker."""
    colors = np.zeros((MOST_COLORS, 4))
    for place, color in enumerate(colouring.colors):
        colors[place] = (*color, 0 if place in hidden else 255)
    darker = colors * (_RIM_BRIGHTNESS, _RIM_BRIGHTNESS, _RIM_BRIGHTNESS, 1)
    picture = Picture.fromarray(indices)
    picture.putpalette(np.vstack([np.zeros(4), colors, darker]).astype(np.uint8).tobytes(), "RGBA")
    file = io.BytesIO()
    picture.save(file, "png", compress_level=1)
    return file.getvalue(), "image/png"
