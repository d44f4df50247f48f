"""What a TIFF page's samples mean: its photometric interpretation, depth and extra samples."""

from typing import Any

import numpy as np
from tifffile import TIFF

from tilegraph.errors import InputError
from tilegraph.io.image import pixels

_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _MASK, _CMYK, _YCBCR = range(7)
_RAW_SENSOR = (32803, 34892)
_PREMULTIPLIED, _OPACITY = 1, 2


class Colour:
    """Turns blocks of `stored` channels, as (channel, depth, y, x), into what they show."""

    def __init__(self, name: str, page: Any, stored: int, *, indexed: bool) -> None:
        kind, planar = int(page.photometric), page.planarconfig == 2
        self.planar = planar
        if page.parent.is_lsm:  # its channels are detectors, whatever the tag calls them
            kind = _GREY
        if kind > _YCBCR and kind not in _RAW_SENSOR:
            space = getattr(page.photometric, "name", kind)
            raise InputError(f"{name}: its colour space, {space}, is not read; save it as RGB")
        self.stored = self.dtype = pixels.working_dtype(name, page.dtype)
        depth = page.bitspersample if isinstance(page.bitspersample, int) else 8
        packed = self.dtype.kind == "u" and 1 < depth < 8 * self.dtype.itemsize
        self.bits = depth if packed else None
        self.white = 1.0 if self.dtype.kind == "f" else np.iinfo(self.dtype).max
        self.white = 2**depth - 1 if packed else self.white
        self.bilevel = depth == 1 and not indexed
        # ImageJ and OME keep measurements under a palette, or inverted, only for display.
        measured = indexed or page.parent.is_imagej or page.parent.is_ome
        self.inverted = (
            kind == _WHITE_IS_ZERO and not measured and "PhotometricInterpretation" in page.tags
        )
        # ImageJ stores signed values as unsigned, with a calibration that takes the offset away.
        fields = (page.parent.is_imagej and page.parent.imagej_metadata) or {}
        calibration = [fields.get(key) for key in ("cf", "c0", "c1")]
        self.shifted = self.dtype == np.uint16 and calibration == [0, -32768, 1]
        if self.shifted:
            self.dtype = np.dtype(np.int16)
        self.palette = None
        if kind == _PALETTE and not measured and stored == 1 and page.colormap is not None:
            self.palette = _palette(page.colormap)
            self.dtype, self.bits, self.bilevel, self.white = self.palette.dtype, None, False, 255
        # Unless told otherwise, tifffile calls any array of four planes RGB with opacity.
        whole = stored == page.samplesperpixel and not (
            planar and stored == 4 and page.is_shaped and kind == _RGB
        )
        self.cmyk = kind == _CMYK and whole and stored >= 4 and page.tags.valueof("InkSet", 1) == 1
        unconverted = planar or page.compression not in TIFF.IMAGE_COMPRESSIONS
        self.luma = kind == _YCBCR and whole and stored == 3 and unconverted
        self.channels = stored - self.cmyk if self.palette is None else len(self.palette)
        self.rgb = whole and self.channels >= 3 and (self.cmyk or kind in (_RGB, _YCBCR, _PALETTE))
        extra = page.extrasamples[-1] if page.extrasamples and whole else 0
        self.alpha = extra in (_PREMULTIPLIED, _OPACITY) and self.channels == 2 + 2 * self.rgb
        self.premultiplied = self.alpha and extra == _PREMULTIPLIED

    @property
    def channelwise(self) -> bool:
        """Whether every channel is stored as one, and is treated like every other."""
        return self.palette is None and not (self.rgb or self.alpha or self.luma or self.cmyk)

    @property
    def plain(self) -> bool:
        """Whether the stored values are what is shown."""
        changes = (
            self.shifted,
            self.bilevel,
            self.inverted,
            self.luma,
            self.premultiplied,
            self.cmyk,
        )
        return self.palette is None and not any(changes)

    @property
    def background(self) -> np.ndarray:
        """What was never scanned, by channel: clear glass in colour, else no signal."""
        values = np.full(self.channels, self.white if self.rgb or self.inverted else 0, self.dtype)
        values[self.channels - self.alpha :] = 0
        return values

    def apply(self, block: np.ndarray) -> np.ndarray:
        """`block` may be changed in place."""
        if self.palette is not None:
            return self.palette.take(block[0], axis=1)
        if self.shifted:
            return (block ^ 0x8000).view(np.int16)
        if self.bilevel:
            block *= 255
        if self.inverted:
            grey = block[: self.channels - self.alpha]
            grey[...] = ~grey if self.dtype.kind == "i" else self.white - grey
        for needed, convert in (
            (self.luma, pixels.from_ycbcr),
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
