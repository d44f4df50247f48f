"""Tiled, pyramidal OME-TIFF, written a few tiles at a time through tifffile.

pyvips is a sixth faster (scripts/bench_libraries.py), but it makes its own smaller levels and cannot
ask a raster for tiles, so the image would first have to be written out in another format.
"""

import math
import re
import tempfile
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from tilegraph.errors import InputError
from tilegraph.io.formats.embedded_record import note
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.channels import all_names, colors_of
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.streams import BAND_BYTES
from tilegraph.io.storage.paths import replacing
from tilegraph.region import Region

_TILE = 512
_CLASSIC_BYTES = 2**31  # with its pyramid, more might pass a classic TIFF's 4 GiB
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MOST_THREADS = 8  # that compress at once; each holds about 40 MB


def check(path: Path, meta: Meta) -> None:
    if meta.dtype.kind in "iu" and meta.dtype.itemsize == 8:
        raise InputError(f"{path}: OME-TIFF cannot hold {meta.dtype}; write .zarr instead")


def write(path: Path, image: Image, provenance: dict[str, Any], cores: int) -> None:
    """Lossless. Smaller levels are SubIFDs, where Bio-Formats and QuPath look for them."""
    meta = image.meta
    threads = min(cores, _MOST_THREADS)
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
                _in_file_order(_Pages(level, (*tile, samples), differenced), threads, draft.parent),
                shape=shape + (samples,) * (samples > 1),
                dtype=meta.dtype,
                tile=tile,
                photometric="rgb" if samples > 1 else "minisblack",
                extrasamples=["unassalpha"] if samples == 4 else None,
                compression="zlib",
                predictor=differenced,
                **options,
            )


@dataclass(frozen=True)
class _Pages:
    """One level, as the pages that each of its planes becomes."""

    level: Raster
    tile: tuple[int, ...]  # y, x, samples
    differenced: bool

    @property
    def count(self) -> int:
        return self.level.channels // self.tile[2]

    def runs(self, plane: Region) -> Iterator[Region]:
        """Rows of tiles, cut short enough to hold."""
        size = math.prod(self.tile) * self.count * self.level.dtype.itemsize
        return plane.pieces((1, self.tile[0], self.tile[1] * max(BAND_BYTES // size, 1)))

    def encode(self, run: Region) -> list[tuple[int, bytes]]:
        """Each tile of a run, with the page that it belongs to."""
        pages = list(enumerate(np.split(self.level.read(run)[:, 0], self.count)))
        return [
            (number, self._deflated(page[:, :, left : left + self.tile[1]]))
            for left in range(0, run.shape[2], self.tile[1])
            for number, page in pages
        ]

    def _deflated(self, samples: np.ndarray) -> bytes:
        stored = np.zeros(self.tile, samples.dtype)
        for index, plane in enumerate(samples):
            target = stored[: plane.shape[0], : plane.shape[1], index]
            if self.differenced:
                target[:, 0], target[:, 1:] = plane[:, 0], plane[:, 1:] - plane[:, :-1]
            else:
                target[...] = plane
        return bytes(imagecodecs.deflate_encode(stored.tobytes(), level=1))


def _in_file_order(pages: _Pages, threads: int, folder: Path) -> Iterator[bytes]:
    """A raster gives all channels at once, but the file wants one page after another.

    So later pages wait, compressed, in a temporary file, and no pixel is read twice.
    """
    shape = pages.level.shape
    for plane in Region.of(shape).pieces((1, *shape[1:])):
        with tempfile.TemporaryFile(dir=folder) as spool:
            waiting: list[list[tuple[int, int]]] = [[] for _ in range(pages.count)]
            for page, data in _encoded(pages, plane, threads):
                if page:
                    waiting[page].append((spool.tell(), spool.write(data)))
                else:
                    yield data
            for at, length in (span for spans in waiting for span in spans):
                spool.seek(at)
                yield spool.read(length)


def _encoded(pages: _Pages, plane: Region, threads: int) -> Iterator[tuple[int, bytes]]:
    """In order, with no more than one run in hand for each thread, and one spare."""
    pending: deque[Future[list[tuple[int, bytes]]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for run in pages.runs(plane):
            pending.append(pool.submit(pages.encode, run))
            if len(pending) > threads:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()


def _ome(meta: Meta, samples: int, provenance: dict[str, Any]) -> dict[str, Any]:
    y, x = meta.mpp or (None, None)
    names = [_NOT_XML.sub(" ", name) for name in all_names(meta)]
    channels: dict[str, Any] = {"Name": names}
    if colors := colors_of(meta):
        channels["Color"] = [int.from_bytes(bytes.fromhex(f"{c}FF"), signed=True) for c in colors]
    fields = {
        "axes": "TZCYX" + "S" * (samples > 1),
        "PhysicalSizeY": y,
        "PhysicalSizeX": x,
        "PhysicalSizeZ": meta.slice_um,
        "TimeIncrement": meta.fps and 1 / meta.fps,
        "SignificantBits": meta.bits,
        "Description": note(meta, provenance),
        "Channel": channels if samples == 1 else None,
    }
    return {key: value for key, value in fields.items() if value}
