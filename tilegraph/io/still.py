"""JPEG and the other still formats that Pillow reads, each decoded whole."""

import warnings
from functools import partial
from typing import IO, Any

import numpy as np
from PIL import Image as Pillow

from tilegraph.errors import InputError
from tilegraph.io import fingerprint, units
from tilegraph.io.files import InputFile, blamed_on
from tilegraph.io.image import Meta, Source
from tilegraph.io.limits import check_piece, check_size
from tilegraph.io.pixels import as_working, upright
from tilegraph.io.streams import Bands, Streamed, in_bands

_DTYPES = {"I;16": "u2", "I;16B": "u2", "I;16L": "u2", "I": "i4", "F": "f4"}


def open_still(file: InputFile, kind: str, *, indexed: bool) -> Source:
    """`kind` is Pillow's name for the format."""
    with blamed_on(file.name, f"a damaged {kind} file"), file.open() as handle:
        picture = _header(handle, kind)
        width, height = picture.size
        mode = _mode(picture, indexed)
        dtype, channels = np.dtype(_DTYPES.get(mode, "u1")), Pillow.getmodebands(mode)
        check_piece(file.name, height * width * channels * dtype.itemsize, f"the {kind} image")
        mpp = units.from_density(*map(float, picture.info.get("dpi", (0, 0))[::-1]), "inch")
        with warnings.catch_warnings(action="ignore"):
            orientation = picture.getexif().get(0x0112, 1)
    if orientation in (5, 6, 7, 8):
        height, width, mpp = width, height, mpp and (mpp[1], mpp[0])
    meta = Meta(height, width, dtype, channels, rgb="RGB" in mode, alpha="A" in mode, mpp=mpp)
    check_size(file.name, meta)
    bands = partial(_bands, file, kind, mode, orientation, meta)
    mark = fingerprint.of_file(file)
    return Streamed(file.name, f"Pillow ({kind})", meta, bands=bands, fingerprint=mark)


def _header(handle: IO[bytes], kind: str) -> Any:
    """Not `Pillow.open`, whose process-wide limit on pixels refuses real overview images."""
    Pillow.preinit()
    if kind not in Pillow.OPEN:
        Pillow.init()
    return Pillow.OPEN[kind][0](handle, "")


def _mode(picture: Any, indexed: bool) -> str:
    if picture.mode in _DTYPES or (indexed and picture.mode == "P"):
        return picture.mode
    grey = picture.mode in ("1", "L", "LA")
    return ("L" if grey else "RGB") + "A" * picture.has_transparency_data


def _bands(file: InputFile, kind: str, mode: str, orientation: int, meta: Meta) -> Bands:
    with blamed_on(file.name, f"a truncated or damaged {kind} file"), file.open() as handle:
        picture = _header(handle, kind)
        pixels = np.atleast_3d(
            np.asarray(picture if picture.mode == mode else picture.convert(mode))
        )
        del picture
    block = upright(pixels.transpose(2, 0, 1)[:, None], orientation)
    if block.shape != (meta.channels, *meta.shape):
        raise InputError(f"{file.name}: its pixels do not match its header")
    return in_bands(lambda band: as_working(block[:, *band.slices], meta.dtype), meta)
