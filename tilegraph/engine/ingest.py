"""Stream an input that cannot be read by region into zarr, once, as a resumable pass."""

import itertools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from tilegraph.engine.core import Engine
from tilegraph.engine.grid import Grid
from tilegraph.engine.progress import Progress
from tilegraph.engine.resume.ledger import Entry, Ledger
from tilegraph.engine.resume.packing import pack, unpack
from tilegraph.engine.resume.storage import Out, Stored
from tilegraph.io.image import Image, Meta, Source
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.io.storage.receipts import collecting_receipts
from tilegraph.region import Region

_BAND_BYTES = 64 << 20  # a full-width row of tiles is held in memory
_ENDLESS = 2**30  # a video's length is known only at its end
_END = -1  # the ledger entry that says the stream was read to its end
_LEARNT = ("frames", "fps", "video", "warnings")  # what decoding can change in `Meta`


def ingest(engine: Engine, source: Source) -> Image:
    """The source as an image that workers can read. Streaming happens on the driver."""
    if source.levels:
        return Image(source.meta, source.levels)
    name = engine.claim("input")
    runner = engine.runner
    meta = source.meta
    ledger = runner.ledger(name)
    if not ledger:
        raster = read_into_memory(source)
        return Image(source.meta, (raster,))
    grid = _grid(meta, engine.stack)
    out = Out(meta.dtype, meta.channels, layout="raw" if meta.video else "scratch")
    stored = engine.allocate(name, grid, out)
    entries = {entry.task: entry for entry in ledger.entries()}
    done = {task for task, entry in entries.items() if ledger.intact(entry)}
    stored.expect(receipt for task in done for receipt in entries[task].receipts)
    ending = unpack(entries[_END].note) if _END in done else None
    if ending and len(done) == ending["tiles"] + 1:
        runner.counts.reused += ending["tiles"]
    else:
        ending = _stream(engine, source, stored, ledger, done)
    learnt = ending["meta"]
    if meta.video:  # the input may have moved since it was decoded
        learnt["video"] = {**learnt["video"], **source.meta.video}  # type: ignore[dict-item]
    meta = replace(meta, **learnt)
    stored.shape = meta.shape
    return Image(meta, (stored,))


def read_into_memory(source: Source) -> ArrayRaster:
    """All the pixels of a source at full resolution."""
    if source.levels:
        return ArrayRaster(source.levels[0].read_all())
    bands = list(source.stream())
    pixels = np.empty((source.meta.channels, *source.meta.shape), source.meta.dtype)
    while bands:
        region, block = bands.pop()
        pixels[:, *region.slices] = block
    return ArrayRaster(pixels)


def _grid(meta: Meta, stack: int | None) -> Grid:
    """Tiles as high as memory allows for a whole row of them."""
    line_bytes = meta.width * meta.channels * meta.dtype.itemsize
    height = next((n for n in (2048, 1024, 512, 256, 128) if n * line_bytes <= _BAND_BYTES), 64)
    depth = 1
    if meta.height <= height:  # whole planes fit, so small ones share a tile of about a megapixel
        depth = max(1, min(2**20 // (meta.height * meta.width), stack or 64))
    planes = meta.shape[0] if stack else _ENDLESS
    return Grid((planes, meta.height, meta.width), (depth, height, 2048), stack or planes)


def _stream(
    engine: Engine, source: Source, stored: Stored, ledger: Ledger, done: set[int]
) -> dict[str, Any]:
    """Store the tiles that are not `done`. Returns their count, and what decoding has learnt."""
    grid = stored.grid
    runner = engine.runner
    name = f"{engine.prefix}input"
    expected = max(grid.overlapping(Region.of(source.meta.shape))) + 1
    count = reused = 0
    for row, pixels in _rows_of_tiles(source, grid):
        for index in grid.overlapping(row):
            if index in done:
                reused += 1
                runner.counts.reused += 1
            else:
                part = grid.at(index).write & row
                with collecting_receipts() as receipts:
                    stored.put(part, pixels[:, *part.within(row)])
                stored.expect(receipts)
                ledger.add(Entry(index, receipts, b""))
                runner.counts.computed += 1
            count += 1
        runner.report(Progress(name, count, max(expected, count), reused))
    runner.report(Progress(name, count, count, reused))
    ending = {"tiles": count, "meta": {key: getattr(source.meta, key) for key in _LEARNT}}
    ledger.add(Entry(_END, [], pack(ending)))
    ledger.finish()
    return ending


def _rows_of_tiles(source: Source, grid: Grid) -> Iterator[tuple[Region, np.ndarray]]:
    """The source's bands, gathered into full-width rows of tiles. One buffer serves them all."""
    across = grid.counts[2]
    rows = (
        Region(grid.at(first).write.start, grid.at(first + across - 1).write.stop)
        for first in itertools.count(0, across)
    )
    row = next(rows)
    pixels = np.empty((source.meta.channels, *row.shape), source.meta.dtype)
    for band, block in _one_ahead(source.stream()) if source.meta.video else source.stream():
        while (part := band & row).size:
            pixels[:, *part.within(row)] = block[:, *part.within(band)]
            if part.stop != row.stop:
                break
            yield row, pixels
            row = next(rows)
    last = row & Region.of(source.meta.shape)  # a video may end within a row
    if last.size:
        yield last, pixels


def _one_ahead(frames: Iterator[tuple[Region, np.ndarray]]) -> Iterator[tuple[Region, np.ndarray]]:
    """The same frames, each decoded on another thread while the last one is stored."""
    with ThreadPoolExecutor(1, "tilegraph-decoder") as thread:
        coming = thread.submit(next, frames, None)
        while frame := coming.result():
            coming = thread.submit(next, frames, None)
            yield frame
