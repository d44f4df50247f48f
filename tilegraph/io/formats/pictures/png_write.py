"""PNG, written a band at a time.

This is our own code because pyvips, which is a tenth faster (scripts/bench_libraries.py), chooses
its own palette, and so cannot store labels as indices.
"""

import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from tilegraph.errors import InputError
from tilegraph.io.formats.embedded_record import note
from tilegraph.io.formats.pictures.png_read import (
    COLOUR_TYPES,
    MAX_SIDE,
    NOTE,
    PALETTE,
    chunk,
    start,
)
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.streams import in_bands
from tilegraph.io.storage.paths import replacing

MAX_PIXELS = 2**28  # viewers decode a PNG whole
_FILTER_UP = 2


def check(path: Path, meta: Meta) -> None:
    if meta.height * meta.width > MAX_PIXELS or max(meta.height, meta.width) > MAX_SIDE:
        cause = f"{meta.width} x {meta.height} pixels is too large for a PNG"
    elif meta.shape[0] > 1:
        cause = f"a PNG holds one plane, not {meta.shape[0]}"
    elif meta.channels - meta.alpha not in (1, 3):
        cause = f"a PNG holds grey or colour, not {meta.channels} channels"
    elif meta.classes is None and meta.dtype not in (np.uint8, np.uint16):
        cause = f"a PNG holds 8-bit or 16-bit unsigned values, not {meta.dtype}"
    else:
        return
    raise InputError(f"{path}: {cause}; write .tif or .zarr instead")


def write(path: Path, image: Image, provenance: dict[str, Any], cores: int) -> None:
    """Labels keep their values: under a palette if they have colours, else as grey."""
    meta = image.meta
    stored = np.dtype(">u1" if meta.dtype.itemsize == 1 else ">u2")
    packer = zlib.compressobj(3)
    above = np.zeros((1, meta.width * meta.channels * stored.itemsize), np.uint8)
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(_header(meta, stored) + chunk(b"tEXt", NOTE + note(meta, provenance).encode()))
        for _, block in in_bands(image.levels[0].read, meta):
            if block.min() < 0 or block.max() > np.iinfo(stored).max:
                raise InputError(f"{path}: a PNG holds labels 0 to 65535; write .tif or .zarr")
            samples = np.ascontiguousarray(np.moveaxis(block[:, 0], 0, -1), stored)
            rows = samples.view(np.uint8).reshape(len(samples), -1)
            lines = np.insert(np.diff(rows, axis=0, prepend=above), 0, _FILTER_UP, axis=1)
            above = rows[-1:]
            file.write(chunk(b"IDAT", packer.compress(lines.tobytes())))
        file.write(chunk(b"IDAT", packer.flush()) + chunk(b"IEND", b""))


def _header(meta: Meta, stored: np.dtype) -> bytes:
    kind, extras = COLOUR_TYPES[meta.channels], b""
    if meta.classes and stored.itemsize == meta.channels == 1:
        palette = np.repeat(np.arange(256, dtype=np.uint8), 3).reshape(256, 3)
        for value, entry in meta.classes.items():
            palette[value] = entry.color
        kind, extras = PALETTE, chunk(b"PLTE", palette.tobytes())
    if meta.mpp and min(meta.mpp) > 1e-3:
        y, x = (round(1e6 / size) for size in meta.mpp)
        extras += chunk(b"pHYs", struct.pack(">IIB", x, y, 1))
    return start(meta.width, meta.height, 8 * stored.itemsize, kind) + extras
