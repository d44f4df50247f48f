"""Arrays as inputs: numpy, dask and in-memory zarr are streamed; `.npy` is read in place."""

import hashlib
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from tilegraph.errors import InputError
from tilegraph.io.formats.readers import Reading
from tilegraph.io.image import Meta, Source
from tilegraph.io.image.axes import Axes, resolve
from tilegraph.io.image.limits import check_size
from tilegraph.io.image.pixels import as_working, working_dtype
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.streams import BAND_BYTES, Bands, Streamed, band_rows
from tilegraph.io.storage import fingerprint
from tilegraph.io.storage.files import InputFile, blamed_on
from tilegraph.io.storage.paths import is_local
from tilegraph.region import Region


def describe(name: str, array: Any, stated: str | None, wanted: str | None) -> tuple[Axes, Meta]:
    """What can be told from a bare array: three or four channels that come last are colour."""
    axes, warnings = resolve(name, array.shape, stated, wanted)
    colour = axes.letters[-1] == "c" and axes.shape[-1] == axes.size("c") in (3, 4)
    alpha = colour and axes.size("c") == 4 and array.dtype == np.uint8
    if axes.size("c") == 4 and colour:
        meaning = "red, green, blue and opacity" if alpha else "four channels, none of them opacity"
        warnings += (f"assumed that the last axis holds {meaning}",)
    rgb = alpha or (colour and axes.size("c") == 3)
    meta = axes.meta(working_dtype(name, array.dtype), rgb=rgb, alpha=alpha, warnings=warnings)
    check_size(name, meta)
    return axes, meta


def open_array(
    array: Any, wanted: str | None, *, stated: str | None = None, name: str = ""
) -> Source:
    """The axes are as the user `wanted`, else as the array's labels `stated`, else assumed."""
    library = type(array).__module__.partition(".")[0]
    name = name or f"the {library} array"
    if any(math.isnan(n) for n in array.shape):
        raise InputError(f"{name}: its shape is unknown; call compute_chunk_sizes() first")
    axes, meta = describe(name, array, stated, wanted)
    bands = partial(array_bands, array, axes, meta)
    # A dask array's name hashes its recipe, not the files behind it, so only pixels will do.
    digest = hashlib.sha256(repr((meta.sizes, meta.dtype)).encode())
    for _, block in bands():
        digest.update(block.data)
    return Streamed(name, library, meta, bands=bands, fingerprint=digest.hexdigest()[:32])


def array_bands(array: Any, axes: Axes, meta: Meta) -> Bands:
    """Whole chunks at a time where they fit, since each cut of a lazy array computes them anew."""
    chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None)
    chunk = Axes(axes.letters, tuple(chunks) if chunks else (1,) * len(axes.shape))
    row = meta.width * meta.channels * meta.dtype.itemsize
    most = 16 * BAND_BYTES // row
    rows = band_rows(meta, max(min(chunk.size("y"), most), 1))
    planes = max(min(chunk.extent[0], most // meta.height), 1)
    slab = (planes, meta.height if planes > 1 else rows, meta.width)
    for region in Region.of(meta.shape).pieces(slab):
        block = axes.cut(array, region)
        for band in region.pieces((1, rows, meta.width)):
            yield band, as_working(block[:, *band.within(region)], meta.dtype)


class NpyRaster(Raster):
    def __init__(self, file: InputFile, axes: Axes, dtype: np.dtype) -> None:
        self.file, self.axes, self.dtype = file, axes, dtype
        self.channels, self.shape = axes.size("c"), axes.extent

    def read(self, region: Region) -> np.ndarray:
        return self._read(region, None)

    def read_channels(self, region: Region, channels: Sequence[int]) -> np.ndarray:
        if self.axes.letters.count("c") != 1:
            return super().read_channels(region, channels)
        return np.concatenate([self._read(region, channel) for channel in channels])

    def _read(self, region: Region, channel: int | None) -> np.ndarray:
        # Mapped anew each time, or every page ever touched would count as this process's memory.
        with blamed_on(self.file.name, f"cannot read {region}"), self.file.open():
            mapped = np.load(self.file.path, "r")
            return as_working(self.axes.cut(mapped, region, channel), self.dtype)


def open_npy(file: InputFile, reading: Reading) -> Source:
    if not is_local(file.path):
        raise InputError(f"{file.name}: a .npy file must be on a local disk; download it first")
    with blamed_on(file.name, "a truncated or unreadable .npy file"):
        array = np.load(file.path, "r")
    axes, meta = describe(file.name, array, None, reading.axes)
    levels = (NpyRaster(file, axes, meta.dtype),)
    return Source(file.name, "numpy (.npy)", meta, levels, fingerprint=fingerprint.of_file(file))
