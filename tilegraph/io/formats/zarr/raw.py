"""A tile of an intermediate as plain pixels, of which any rows can be read without the others.

Compression saves little on a camera's frames, and a halo makes a reader unpack nine chunks for each
one that it needs. The file is a header, and then (plane, y, channel, x) in this machine's byte order.
"""

import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tilegraph.io.formats.zarr.shards import Box

_HEADER = struct.Struct("<4s4I")  # the version, and the four lengths
_VERSION = b"RAW1"
_ORDER = 0, 2, 3, 1, 4  # from an intermediate's axes, tczyx, to tzycx


@dataclass(frozen=True)
class RawPacking:
    """As `shards.Packing`, for local files with the axes tczyx, in which t or z has length 1."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def encode(self, pixels: np.ndarray) -> bytes:
        """The file for `pixels`, which may stop short of `shape`."""
        ordered = np.ascontiguousarray(pixels.transpose(_ORDER), self.dtype)
        times, slices, *plane = ordered.shape
        return b"".join([_HEADER.pack(_VERSION, times * slices, *plane), ordered.data.cast("B")])

    def read(self, path: Path, box: Box, out: np.ndarray) -> None:
        """Copy `box` of the file into `out`, which holds zeros. ValueError if it is damaged."""
        times, _, slices, rows, columns = box
        ordered = out.transpose(_ORDER)
        with path.open("rb", buffering=0) as file:
            header = file.read(_HEADER.size).ljust(_HEADER.size)
            version, planes, height, channels, width = _HEADER.unpack(header)
            row_bytes = channels * width * self.dtype.itemsize
            size = _HEADER.size + planes * height * row_bytes
            if version != _VERSION or file.seek(0, 2) != size:
                raise ValueError("its header does not fit its length")
            band = np.empty((rows.stop - rows.start, channels, width), self.dtype)
            for t, z in np.ndindex(ordered.shape[:2]):
                plane = times.start + t + slices.start + z
                file.seek(_HEADER.size + (plane * height + rows.start) * row_bytes)
                if file.readinto(band.data.cast("B")) != band.nbytes:
                    raise ValueError("it is cut short")
                ordered[t, z] = band[..., columns]
