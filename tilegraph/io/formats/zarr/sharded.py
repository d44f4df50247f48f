"""A short way to read local arrays that are stored as ours are: shards of Blosc chunks.

zarr-python spends a few milliseconds on each read, which a viewer's screen of tiles feels.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from tilegraph.io.formats.zarr.shards import Box, Packing, cells
from tilegraph.io.storage.paths import is_local

_KEYS = {"name": "default", "configuration": {"separator": "/"}}


class ShardedArray:
    """It is sliced as the zarr array that it stands for, with one plain slice for each axis."""

    def __init__(self, path: Path, array: Any) -> None:
        self.shape = array.shape
        self.chunks = array.chunks
        self._folder = path / "c"
        stored = array.dtype.newbyteorder("<")
        # A Blosc chunk names its own compressor.
        self._packing = Packing(array.shards, array.chunks, stored, compressor="", indexed=True)

    def __getitem__(self, key: Box) -> np.ndarray:
        box = tuple(slice(*part.indices(n)) for part, n in zip(key, self.shape, strict=True))
        out = np.zeros([part.stop - part.start for part in box], self._packing.dtype)
        for position, inner, outer in cells(box, self._packing.shape):
            with suppress(FileNotFoundError):  # a shard of zeros has no file
                self._packing.read(self._folder.joinpath(*map(str, position)), inner, out[outer])
        return out


def quickest(path: Path, array: Any) -> Any:
    """A `ShardedArray` if that can read `array`; else `array` itself."""
    about = array.metadata.to_dict()
    if not is_local(path) or _steps(about.get("codecs", ())) != ["sharding_indexed"]:
        return array
    sharding = about["codecs"][0]["configuration"]
    fits = (
        _steps(sharding["codecs"]) == ["bytes", "blosc"]
        and _steps(sharding["index_codecs"]) == ["bytes", "crc32c"]
        and sharding["index_location"] == "end"
        and about["chunk_key_encoding"] == _KEYS
        and not about.get("storage_transformers")
        and array.fill_value == 0
    )
    return ShardedArray(path, array) if fits else array


def _steps(codecs: Any) -> list[str]:
    """The codecs' names; big-endian bytes get a name of their own."""
    return [
        "big-endian" if codec.get("configuration", {}).get("endian") == "big" else codec["name"]
        for codec in codecs
    ]
