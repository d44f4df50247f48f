"""A zarr array that is written one tile at a time, each tile being one shard with one writer."""

import json
import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, cast

import numpy as np

from tilegraph.errors import TilegraphError
from tilegraph.io.paths import is_local, size_of, write_whole
from tilegraph.io.raster import Raster
from tilegraph.region import Region, Triple

Layout = Literal["scratch", "0.4", "0.5"]
"""An intermediate, compressed for speed; or a level of an OME-Zarr of that version."""

_DAMAGE = (ValueError, RuntimeError)  # a failed checksum; a failed decompression
_CHUNK = 512  # viewers fetch chunks, and halos decode them; zarr's cost per chunk forbids less


class TileArray(Raster):
    """The array's metadata stays in memory until `commit`, so half a result never opens."""

    def __init__(
        self,
        path: Path,
        sizes: Mapping[str, int],
        dtype: np.dtype,
        tile: Triple,
        layout: Layout = "scratch",
    ) -> None:
        self.path, self.sizes, self.dtype, self.layout = path, dict(sizes), dtype, layout
        self.channels = sizes.get("c", 1)
        self.shape = sizes.get("t", 1) * sizes.get("z", 1), sizes["y"], sizes["x"]
        depth = "z" if "z" in sizes else "t"
        shard = {"t": 1, "c": self.channels, depth: tile[0], "y": tile[1], "x": tile[2]}
        chunk = {"c": self.channels if self.channels <= 4 else 1}
        for axis in "yx":
            chunk[axis] = max(n for n in range(1, _CHUNK + 1) if shard[axis] % n == 0)
            if sizes[axis] <= chunk[axis]:
                shard[axis] = chunk[axis] = sizes[axis]
        # Thin planes share a chunk, or the cost per chunk would be all there is.
        most = max(1, _CHUNK**2 // 4 // (chunk["y"] * chunk["x"]))
        chunk[depth] = max(n for n in range(1, most + 1) if tile[0] % n == 0)
        self._shard = [shard[axis] for axis in sizes]
        self._chunk = [chunk.get(axis, 1) for axis in sizes]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_array"}

    def read(self, region: Region) -> np.ndarray:
        parts = []
        for selection in self._selections(region):
            try:
                stored = np.asarray(self._array[selection])
            except _DAMAGE as error:
                raise TilegraphError(
                    f"{self.path}: the stored tile at {region} is damaged ({error}). "
                    "Run the same command again to recompute it."
                ) from error
            full = stored.reshape(self._tczyx(selection))
            parts.append(full.swapaxes(0, 1).reshape(self.channels, -1, *region.shape[1:]))
        return np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.concatenate(parts, 1)

    def write(self, region: Region, block: np.ndarray) -> list[tuple[Path, int]]:
        """Store one whole tile; returns the files that hold it, with their lengths."""
        (selection,) = self._selections(region)
        t, c, z, y, x = self._tczyx(selection)
        stored = block.reshape(c, t, z, y, x).swapaxes(0, 1)
        stored = stored.reshape([part.stop - part.start for part in selection])
        try:
            self._array[selection] = stored
        except _DAMAGE:  # zarr reads a shard before it replaces it
            self.discard(region)
            self._array[selection] = stored
        return [(file, size) for file in self._files(selection) if (size := size_of(file))]

    def discard(self, region: Region) -> None:
        for file in self._files(next(self._selections(region))):
            file.unlink(missing_ok=True)

    def commit(self, path: Path) -> None:
        """Write the metadata at `path`, where the tiles now are."""
        name = ".zarray" if self.layout == "0.4" else "zarr.json"
        write_whole(path / name, json.dumps(self._metadata(), indent=2))

    def _selections(self, region: Region) -> Iterator[tuple[slice, ...]]:
        """The region in the array's own axes: one part for each time point of a 5-D image."""
        where = {"c": slice(0, self.channels), "y": region.slices[1], "x": region.slices[2]}
        if "t" in self.sizes and "z" in self.sizes:
            stack = self.sizes["z"]
            for piece in region.pieces((stack, *self.shape[1:])):
                t, z = divmod(piece.start[0], stack)
                where |= {"t": slice(t, t + 1), "z": slice(z, z + piece.shape[0])}
                yield tuple(where[axis] for axis in self.sizes)
        else:
            where["t"] = where["z"] = region.slices[0]
            yield tuple(where[axis] for axis in self.sizes)

    def _tczyx(self, selection: tuple[slice, ...]) -> list[int]:
        spans = {a: s.stop - s.start for a, s in zip(self.sizes, selection, strict=True)}
        return [spans.get(axis, 1) for axis in "tczyx"]

    def _files(self, selection: tuple[slice, ...]) -> Iterator[Path]:
        folder, unit = (
            (self.path, self._chunk) if self.layout == "0.4" else (self.path / "c", self._shard)
        )
        first = [part.start // n for part, n in zip(selection, unit, strict=True)]
        counts = [math.ceil((s.stop - s.start) / n) for s, n in zip(selection, unit, strict=True)]
        for offset in np.ndindex(*counts):
            yield folder.joinpath(*(str(a + b) for a, b in zip(first, offset, strict=True)))

    def _metadata(self) -> dict[str, Any]:
        shape, size = list(self.sizes.values()), self.dtype.itemsize
        blosc = {"cname": "lz4" if self.layout == "scratch" else "zstd", "clevel": 1}
        if self.layout == "0.4":
            return {
                "zarr_format": 2,
                "shape": shape,
                "chunks": self._chunk,
                "dtype": self.dtype.str,
                "compressor": {"id": "blosc", **blosc, "shuffle": 1, "blocksize": 0},
                "fill_value": 0,
                "order": "C",
                "filters": None,
                "dimension_separator": "/",
            }
        little = {"name": "bytes", "configuration": {"endian": "little"}}
        packing = {**blosc, "shuffle": "shuffle", "typesize": size, "blocksize": 0}
        sharding = {
            "chunk_shape": self._chunk,
            "codecs": [little, {"name": "blosc", "configuration": packing}],
            "index_codecs": [little, {"name": "crc32c"}],
            "index_location": "end",
        }
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": shape,
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self._shard}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": False if self.dtype.kind == "b" else 0,
            "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
            "dimension_names": list(self.sizes),
            "attributes": {},
        }

    @cached_property
    def _array(self) -> Any:
        import zarr
        from zarr.storage import FsspecStore, LocalStore, StorePath

        store: Any
        if is_local(self.path):
            store = LocalStore(self.path)
        else:
            store = FsspecStore.from_url(str(self.path), dict(cast(Any, self.path).storage_options))
        return zarr.Array.from_dict(StorePath(store), self._metadata())
