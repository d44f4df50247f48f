"""A zarr array that is written one tile at a time, each tile being one shard with one writer."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from tilegraph.errors import DamagedFileError, TilegraphError
from tilegraph.io.formats.zarr.raw import RawPacking
from tilegraph.io.formats.zarr.shards import Box, Packing, cells
from tilegraph.io.image.raster import Raster
from tilegraph.io.storage.paths import is_local, write_whole
from tilegraph.region import Region, Triple

Layout = Literal["scratch", "raw", "0.4", "0.5"]
"""An intermediate, compressed for speed or not at all; or a level of an OME-Zarr of that version."""

_CHUNK = 256  # viewers fetch whole chunks, and so does a halo
# Labels compress so quickly that smaller chunks leave threads queuing for the GIL.
_GREY_CHUNK = 512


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
        if layout == "raw" and not is_local(path):  # each plane of a read would be a request
            layout = "scratch"
        self.path, self.sizes, self.dtype, self.layout = path, dict(sizes), dtype, layout
        self._expected: set[str] = set()  # the files known to hold pixels, relative to `path`
        self.channels = sizes.get("c", 1)
        self.shape = sizes.get("t", 1) * sizes.get("z", 1), sizes["y"], sizes["x"]
        depth = "z" if "z" in sizes else "t"
        shard = {"t": 1, "c": self.channels, depth: tile[0], "y": tile[1], "x": tile[2]}
        chunk = {"c": self.channels if self.channels <= 4 else 1}
        widest = _CHUNK if layout == "scratch" or self.channels > 1 else _GREY_CHUNK
        for axis in "yx":
            chunk[axis] = max(n for n in range(1, widest + 1) if shard[axis] % n == 0)
            if sizes[axis] <= chunk[axis]:
                shard[axis] = chunk[axis] = sizes[axis]
        # Thin planes share a chunk, or the cost per chunk would be all there is.
        most = max(1, _CHUNK**2 // (chunk["y"] * chunk["x"]))
        chunk[depth] = max(n for n in range(1, most + 1) if tile[0] % n == 0)
        self._shard = tuple(shard[axis] for axis in sizes)
        self._chunk = tuple(chunk.get(axis, 1) for axis in sizes)
        self._packing: Packing | RawPacking
        if layout == "raw":
            self._packing = RawPacking(self._shard, dtype)
            return
        self._packing = Packing(
            self._chunk if layout == "0.4" else self._shard,
            self._chunk,
            dtype.newbyteorder("<"),
            # On colour, zstd takes four times as long as lz4 to save a seventh.
            "lz4" if layout == "scratch" or self.channels > 1 else "zstd",
            indexed=layout != "0.4",
            # It shrinks measured values by a fifth, but makes ids larger, and costs lz4 time.
            shuffled=layout != "scratch" and (dtype.itemsize == 2 or dtype.kind == "f"),
        )

    def read(self, region: Region) -> np.ndarray:
        block = np.zeros((self.channels, *region.shape), self.dtype)
        for piece in self._pieces(region):
            stored = self._as_stored(block[:, *piece.within(region)])
            for file, inner, outer in self._files(piece):
                try:
                    self._packing.read(file, inner, stored[outer])
                except FileNotFoundError as error:
                    if self._key(file) in self._expected:  # any other is a blank tile
                        raise TilegraphError(
                            f"{file}: this stored tile is missing. "
                            "Run the same command again to recompute it."
                        ) from error
                except ValueError as error:
                    raise DamagedFileError(
                        f"{file}: this stored tile was damaged ({error}). "
                        "Run the same command again to recompute it.",
                        file,
                    ) from error
        return block

    def write(
        self, region: Region, block: np.ndarray, store: Callable[[Path, bytes], None] = write_whole
    ) -> list[tuple[Path, int]]:
        """Store one whole tile; returns the files that hold it, with their lengths."""
        stored, written = self._as_stored(block), []
        for file, _, outer in self._files(region):
            if data := self._packing.encode(stored[outer]):
                store(file, data)
                written.append((file, len(data)))
        return written

    def expect(self, files: Iterable[str]) -> None:
        """Make it an error to find one of `files` missing. Those of other arrays are ignored."""
        root = str(self.path)
        for file in files:
            if file.startswith(root):
                self._expected.add(file[len(root) :])

    def discard(self, region: Region) -> None:
        for file, _, _ in self._files(region):
            self._expected.discard(self._key(file))
            file.unlink(missing_ok=True)

    def commit(self, path: Path) -> None:
        """Write the metadata at `path`, where the tiles now are."""
        name = ".zarray" if self.layout == "0.4" else "zarr.json"
        write_whole(path / name, json.dumps(self._metadata(), indent=2))

    def _key(self, file: Path | str) -> str:
        return str(file).removeprefix(str(self.path))

    def _pieces(self, region: Region) -> Iterator[Region]:
        """One part for each time point of a 5-D image; else the region itself."""
        return region.pieces((self.sizes.get("z", self.shape[0]), *self.shape[1:]))

    def _as_stored(self, block: np.ndarray) -> np.ndarray:
        """A view of a block in the array's own axes."""
        tczyx = block[None] if "z" in self.sizes else block.swapaxes(0, 1)[:, :, None]
        return tczyx[tuple(slice(None) if axis in self.sizes else 0 for axis in "tczyx")]

    def _files(self, region: Region) -> Iterator[tuple[Path, Box, Box]]:
        """Each file that a piece meets, and their overlap within the file and within the piece."""
        where = dict(zip("tyx", region.slices, strict=True), c=slice(0, self.channels))
        if "z" in self.sizes:
            t, z = divmod(region.start[0], self.sizes["z"])
            where |= {"t": slice(t, t + 1), "z": slice(z, z + region.shape[0])}
        folder = self.path if self.layout == "0.4" else self.path / "c"
        box = tuple(where[axis] for axis in self.sizes)
        for position, inner, outer in cells(box, self._packing.shape):
            yield folder / "/".join(map(str, position)), inner, outer

    def _metadata(self) -> dict[str, Any]:
        assert isinstance(self._packing, Packing)
        shape, size = list(self.sizes.values()), self.dtype.itemsize
        blosc = {"cname": self._packing.compressor, "clevel": 1}
        shuffled = self._packing.shuffled
        if self.layout == "0.4":
            return {
                "zarr_format": 2,
                "shape": shape,
                "chunks": self._chunk,
                "dtype": self._packing.dtype.str,
                "compressor": {"id": "blosc", **blosc, "shuffle": int(shuffled), "blocksize": 0},
                "fill_value": 0,
                "order": "C",
                "filters": None,
                "dimension_separator": "/",
            }
        little = {"name": "bytes", "configuration": {"endian": "little"}}
        shuffle = "shuffle" if shuffled else "noshuffle"
        packing = {**blosc, "shuffle": shuffle, "typesize": size, "blocksize": 0}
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
