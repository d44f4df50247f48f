"""Tiled, pyramidal OME-TIFF, written a few tiles at a time."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tilegraph.errors import InputError
from tilegraph.io.image import Image, Meta
from tilegraph.io.paths import replacing
from tilegraph.io.raster import Raster
from tilegraph.io.streams import BAND_BYTES
from tilegraph.region import Region

_TILE = 512
_CLASSIC_BYTES = 2**31  # with its pyramid and padding, more might pass a classic TIFF's 4 GiB


def check_tiff(path: Path, meta: Meta) -> None:
    if meta.dtype.kind in "iu" and meta.dtype.itemsize == 8:
        raise InputError(f"{path}: OME-TIFF cannot hold {meta.dtype}; write .zarr instead")


def write_tiff(path: Path, image: Image, provenance: dict[str, Any]) -> None:
    meta = image.meta
    samples = meta.channels if meta.rgb and meta.channels == 3 + meta.alpha else 1
    size = math.prod(meta.shape) * meta.channels * meta.dtype.itemsize
    with (
        replacing(path) as draft,
        tifffile.TiffWriter(draft, bigtiff=size > _CLASSIC_BYTES, ome=True) as writer,
    ):
        for number, level in enumerate(image.levels):
            tile = tuple(min(_TILE, -(-n // 16) * 16) for n in level.shape[1:])
            shape = (meta.frames, meta.slices, meta.channels // samples, *level.shape[1:])
            options: dict[str, Any] = {"subfiletype": 1, "metadata": None}
            if number == 0:
                options = {
                    "subifds": len(image.levels) - 1 or None,
                    "metadata": _ome(meta, samples, provenance),
                }
            if meta.mpp:
                options["resolution"] = [1e4 / (n * 2**number) for n in meta.mpp[::-1]]
                options["resolutionunit"] = "centimeter"
            writer.write(
                _tiles(level, samples, tile),
                shape=shape + (samples,) * (samples > 1),
                dtype=meta.dtype,
                tile=tile,
                photometric="rgb" if samples > 1 else "minisblack",
                compression="zlib",
                compressionargs={"level": 1},
                predictor=meta.classes is None and meta.dtype.kind != "f",
                buffersize=BAND_BYTES,
                **options,
            )


def _tiles(level: Raster, samples: int, tile: tuple[int, ...]) -> Iterator[np.ndarray]:
    across = max(BAND_BYTES // (math.prod(tile) * level.channels * level.dtype.itemsize), 1)
    for plane in Region.of(level.shape).pieces((1, *level.shape[1:])):
        for channel in range(0, level.channels, samples):
            for run in plane.pieces((1, tile[0], tile[1] * across)):
                block = level.read(run)[channel : channel + samples, 0]
                for left in range(0, block.shape[2], tile[1]):
                    yield np.stack(list(block[:, :, left : left + tile[1]]), axis=-1)


def _ome(meta: Meta, samples: int, provenance: dict[str, Any]) -> dict[str, Any]:
    y, x = meta.mpp or (None, None)
    fields = {
        "axes": "TZCYX" + "S" * (samples > 1),
        "PhysicalSizeY": y,
        "PhysicalSizeX": x,
        "PhysicalSizeZ": meta.slice_um,
        "TimeIncrement": meta.fps and 1 / meta.fps,
        "SignificantBits": meta.bits,
        "Description": json.dumps({"tilegraph": provenance}),
        "Channel": {"Name": list(meta.channel_names)}
        if samples == 1 and meta.channel_names
        else None,
    }
    return {key: value for key, value in fields.items() if value}
