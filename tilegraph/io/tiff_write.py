"""Tiled, pyramidal OME-TIFF, written a few tiles at a time."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from tilegraph.errors import InputError
from tilegraph.io.channels import all_names
from tilegraph.io.image import Image, Meta
from tilegraph.io.note import note
from tilegraph.io.paths import replacing
from tilegraph.io.raster import Raster
from tilegraph.io.streams import BAND_BYTES
from tilegraph.region import Region

_TILE = 512
_CLASSIC_BYTES = 2**31  # with its pyramid, more might pass a classic TIFF's 4 GiB
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def check_tiff(path: Path, meta: Meta) -> None:
    if meta.dtype.kind in "iu" and meta.dtype.itemsize == 8:
        raise InputError(f"{path}: OME-TIFF cannot hold {meta.dtype}; write .zarr instead")


def write_tiff(path: Path, image: Image, provenance: dict[str, Any]) -> None:
    """Lossless. Smaller levels are SubIFDs, where Bio-Formats and QuPath look for them."""
    meta = image.meta
    samples = meta.channels if meta.rgb and meta.channels == 3 + meta.alpha else 1
    padded = meta.shape[0] * (meta.height + 16) * (meta.width + 16)
    big = padded * meta.channels * meta.dtype.itemsize > _CLASSIC_BYTES
    differenced = meta.classes is None and meta.dtype.kind != "f"
    with replacing(path) as draft, tifffile.TiffWriter(draft, bigtiff=big, ome=True) as writer:
        for number, level in enumerate(image.levels):
            tile = tuple(min(_TILE, -(-n // 16) * 16) for n in level.shape[1:])
            shape = (meta.frames, meta.slices, meta.channels // samples, *level.shape[1:])
            options: dict[str, Any] = {"subfiletype": 1, "metadata": None}
            if number == 0:
                ome = _ome(meta, samples, provenance)
                options = {"subifds": len(image.levels) - 1 or None, "metadata": ome}
            if meta.mpp:
                options["resolution"] = [1e4 / (n * 2**number) for n in meta.mpp[::-1]]
                options["resolutionunit"] = "centimeter"
            writer.write(
                _in_file_order(level, (*tile, samples), differenced, draft.parent),
                shape=shape + (samples,) * (samples > 1),
                dtype=meta.dtype,
                tile=tile,
                photometric="rgb" if samples > 1 else "minisblack",
                extrasamples=["unassalpha"] if samples == 4 else None,
                compression="zlib",
                predictor=differenced,
                **options,
            )


def _in_file_order(
    level: Raster, tile: tuple[int, ...], differenced: bool, folder: Path
) -> Iterator[bytes]:
    """A raster gives all channels at once, but the file wants one page after another.

    So later pages wait, compressed, in a temporary file, and no pixel is read twice.
    """
    pages = level.channels // tile[2]
    for plane in Region.of(level.shape).pieces((1, *level.shape[1:])):
        with tempfile.TemporaryFile(dir=folder) as spool:
            waiting: list[list[tuple[int, int]]] = [[] for _ in range(pages)]
            for block in _blocks(level, plane, tile):
                for page, samples in enumerate(np.split(block, pages)):
                    data = _encoded(samples, tile, differenced)
                    if page:
                        waiting[page].append((spool.tell(), spool.write(data)))
                    else:
                        yield data
            for at, length in (span for spans in waiting for span in spans):
                spool.seek(at)
                yield spool.read(length)


def _blocks(level: Raster, plane: Region, tile: tuple[int, ...]) -> Iterator[np.ndarray]:
    rows, columns, _ = tile
    across = max(BAND_BYTES // (rows * columns * level.channels * level.dtype.itemsize), 1)
    for run in plane.pieces((1, rows, columns * across)):
        block = level.read(run)[:, 0]
        for left in range(0, block.shape[2], columns):
            yield block[:, :, left : left + columns]


def _encoded(samples: np.ndarray, tile: tuple[int, ...], differenced: bool) -> bytes:
    stored = np.zeros(tile, samples.dtype)
    for index, plane in enumerate(samples):
        target = stored[: plane.shape[0], : plane.shape[1], index]
        if differenced:
            target[:, 0], target[:, 1:] = plane[:, 0], plane[:, 1:] - plane[:, :-1]
        else:
            target[...] = plane
    return bytes(imagecodecs.deflate_encode(stored.tobytes(), level=1))


def _ome(meta: Meta, samples: int, provenance: dict[str, Any]) -> dict[str, Any]:
    y, x = meta.mpp or (None, None)
    names = [_NOT_XML.sub(" ", name) for name in all_names(meta)]
    fields = {
        "axes": "TZCYX" + "S" * (samples > 1),
        "PhysicalSizeY": y,
        "PhysicalSizeX": x,
        "PhysicalSizeZ": meta.slice_um,
        "TimeIncrement": meta.fps and 1 / meta.fps,
        "SignificantBits": meta.bits,
        "Description": note(meta, provenance),
        "Channel": {"Name": names} if samples == 1 else None,
    }
    return {key: value for key, value in fields.items() if value}
