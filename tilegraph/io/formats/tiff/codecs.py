"""Decoding one tile or strip. tifffile does it, but for two things that it lets through."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tilegraph.io.formats.pictures.jpeg import decode_jpeg
from tilegraph.io.image import pixels

Decoder = Callable[[bytes, int], np.ndarray]
"""From a tile's bytes and its index within its plane to (y, x, sample)."""

_JPEG2000 = (33003, 33004, 33005, 34712)
_JPEG, _APERIO_YCBCR, _APERIO_RGB = 7, 33003, 33005
_GREY, _RGB, _YCBCR = 1, 2, 6
_START, _END = b"\xff\xd8", b"\xff\xd9"
_STORED_AS_RGB = b"\xff\xee\0\x0eAdobe\0\x64\0\0\0\0\0"  # else libjpeg takes it for YCbCr


def decoder(page: Any) -> Decoder:
    """For a page or a frame; each may have JPEG tables of its own."""
    key, tables = page.keyframe, page.jpegtables
    header = getattr(page, "jpegheader", None) or key.jpegheader
    decode, samples = key.decode, key.shaped[-1]

    def general(data: bytes, index: int) -> np.ndarray:
        return decode(data, index, jpegtables=tables, jpegheader=header)[0][0]

    usual = (samples, key.photometric) in ((1, _GREY), (3, _RGB), (3, _YCBCR))
    if key.compression == _JPEG and key.bitspersample == 8 and usual:
        return _strict_jpeg(key, tables, header, general)
    if key.compression in _JPEG2000 and samples == 3 and _holds_ycbcr(key):
        return _ycbcr_jpeg2000(2**key.bitspersample - 1, general)
    return general


def _strict_jpeg(key: Any, tables: bytes | None, header: bytes | None, general: Decoder) -> Decoder:
    start = _START + _STORED_AS_RGB * (key.photometric == _RGB) + (tables or b"")[2:-2]
    size = key.tilelength or key.rowsperstrip, key.tilewidth or key.imagewidth
    count = key.shaped[-1]  # the closure must not keep the page, and so the whole header, alive

    def decode(data: bytes, index: int) -> np.ndarray:
        # An NDPI level is one JPEG, and its tiles are the runs between restart markers.
        stream = header + data[:-2] + _END if header else start + data[2:]
        samples = decode_jpeg(stream, size, count)
        return general(data, index) if samples is None else samples

    return decode


def _holds_ycbcr(key: Any) -> bool:
    """Aperio's code for YCbCr is the one that Bio-Formats gives to any JPEG 2000."""
    if key.compression == _APERIO_YCBCR and not key.parent.is_ome:
        return True
    return key.photometric == _YCBCR and key.compression != _APERIO_RGB


def _ycbcr_jpeg2000(white: int, general: Decoder) -> Decoder:
    def decode(data: bytes, index: int) -> np.ndarray:
        samples = general(data, index)
        # The codec converts by itself if there is a JP2 header, or if chroma is subsampled.
        bare = data.startswith(b"\xff\x4f\xff\x51") and data[46] == 1
        return pixels.from_ycbcr(samples, white) if bare else samples

    return decode
