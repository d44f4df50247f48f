"""What a TIFF page's samples mean: its photometric interpretation, depth and extra samples."""

from typing import Any

import numpy as np

from tilegraph.errors import InputError
from tilegraph.io import pixels

_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _MASK, _CMYK, _YCBCR = range(7)
_RAW_SENSOR = (32803, 34892)
_PREMULTIPLIED, _OPACITY = 1, 2


class Colour:
    """Turns blocks of stored samples, as (channel, depth, y, x), into what they show."""

    def __init__(self, name: str, page: Any, stored: int, *, indexed: bool) -> None:
        kind = int(page.photometric)
        if kind > _YCBCR and kind not in _RAW_SENSOR:
            space = getattr(page.photometric, "name", kind)
            raise InputError(f"{name}: its colour space, {space}, is not read; save it as RGB")
        self.dtype = pixels.working_dtype(name, page.dtype)
        depth = page.bitspersample if isinstance(page.bitspersample, int) else 8
        self.bits = (
            depth if self.dtype.kind == "u" and 1 < depth < 8 * self.dtype.itemsize else None
        )
        self.white = 1.0 if self.dtype.kind == "f" else np.iinfo(self.dtype).max
        self.white = 2**self.bits - 1 if self.bits else self.white
        # ImageJ and OME keep measurements under a palette, or inverted, only for display.
        measured = indexed or page.parent.is_imagej or page.parent.is_ome
        whole = stored == page.samplesperpixel  # no other axis holds channels
        self.bilevel = depth == 1 and not indexed
        self.inverted = kind == _WHITE_IS_ZERO and not measured and 262 in page.tags
        self.palette = None
        if kind == _PALETTE and not measured and stored == 1 and page.colormap is not None:
            self.palette = _palette(page.colormap)
            self.dtype, self.bits, self.bilevel = self.palette.dtype, None, False
        self.cmyk = kind == _CMYK and whole and stored >= 4 and page.tags.valueof(332, 1) == 1
        self.planar_luma = kind == _YCBCR and page.planarconfig == 2 and whole and stored == 3
        self.channels = stored - self.cmyk if self.palette is None else len(self.palette)
        extra = page.extrasamples[-1] if page.extrasamples and whole else 0
        self.alpha = extra in (_PREMULTIPLIED, _OPACITY) and self.channels in (2, 4)
        self.premultiplied = self.alpha and extra == _PREMULTIPLIED
        coloured = self.cmyk or kind in (_RGB, _YCBCR, _PALETTE)
        self.rgb = coloured and whole and self.channels >= 3

    @property
    def blank(self) -> float:
        """The stored value of what was never scanned: glass in colour, else no signal."""
        return self.white if self.rgb and not self.cmyk and self.palette is None else 0

    def apply(self, block: np.ndarray) -> np.ndarray:
        if self.palette is not None:
            return np.ascontiguousarray(self.palette[:, block[0]])
        if self.bilevel:
            block *= 255
        if self.inverted:
            grey = block[: self.channels - self.alpha]
            grey[...] = ~grey if self.dtype.kind == "i" else self.white - grey
        for needed, convert in (
            (self.planar_luma, pixels.from_ycbcr),
            (self.premultiplied, pixels.unpremultiplied),
            (self.cmyk, pixels.from_cmyk),
        ):
            if needed:
                block = np.moveaxis(convert(np.moveaxis(block, 0, -1), self.white), -1, 0)
        return np.ascontiguousarray(block)


def _palette(colormap: np.ndarray) -> np.ndarray:
    """8-bit entries, from 16-bit ones or from the 8-bit ones that some writers store."""
    table = (colormap >> 8 if colormap.max() > 255 else colormap).astype(np.uint8)
    return table[:1] if (table == table[0]).all() else table
