"""Stream an input that cannot be read by region into zarr, once, as a resumable pass."""

from dataclasses import replace
from typing import Any

import numpy as np

from tilegraph.engine.core import Engine
from tilegraph.engine.grid import Grid
from tilegraph.engine.progress import Progress
from tilegraph.engine.resume.ledger import Entry, Ledger
from tilegraph.engine.resume.packing import pack, unpack
from tilegraph.engine.resume.storage import Out, Stored, collecting_receipts
from tilegraph.io.image import Image, Meta, Source
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.region import Region

_BAND_BYTES = 64 << 20  # a full-width row of tiles is held in memory
_ENDLESS = 2**30  # a video's length is known only at its end
_END = -1  # the ledger entry that says the stream was read to its end
_LEARNT = ("frames", "fps", "video", "warnings")  # what decoding can change in `Meta`


def ingest(engine: Engine, source: Source) -> Image:
    """The source as an image that workers can read. Streaming happens on the driver."""
    if source.levels:
        return Image(source.meta, source.levels)
    name, runner, meta = engine.claim("input"), engine.runner, source.meta
    ledger = runner.ledger(name)
    if not ledger:
        raster = read_into_memory(source)
        return Image(source.meta, (raster,))
    grid = _grid(meta, engine.stack)
    stored = engine.allocate(name, grid, Out(meta.dtype, meta.channels))
    entries = {entry.task: entry for entry in ledger.entries()}
    done = {task for task, entry in entries.items() if ledger.intact(entry)}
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
    row = meta.width * meta.channels * meta.dtype.itemsize
    height = next((n for n in (2048, 1024, 512, 256, 128) if n * row <= _BAND_BYTES), 64)
    depth = 1
    if meta.height <= height:  # whole planes fit, so small ones share a tile
        depth = max(1, min(2**20 // (meta.height * meta.width), stack or 64))
    planes = meta.shape[0] if stack else _ENDLESS
    return Grid((planes, meta.height, meta.width), (depth, height, 2048), stack or planes)


def _stream(
    engine: Engine, source: Source, stored: Stored, ledger: Ledger, done: set[int]
) -> dict[str, Any]:
    grid, runner, name = stored.grid, engine.runner, f"{engine.prefix}input"
    across = grid.counts[2]
    expected = max(grid.overlapping(Region.of(source.meta.shape))) + 1
    index = reused = 0

    def store(row: Region, pixels: np.ndarray) -> None:
        nonlocal index, reused
        for _ in range(across):
            if index in done:
                reused += 1
                runner.counts.reused += 1
            else:
                part = grid.at(index).write & row
                with collecting_receipts() as receipts:
                    stored.put(part, pixels[:, *part.within(row)])
                ledger.add(Entry(index, receipts, b""))
                runner.counts.computed += 1
            index += 1
        runner.report(Progress(name, index, max(expected, index), reused))

    def next_row() -> Region:
        return Region(grid.at(index).write.start, grid.at(index + across - 1).write.stop)

    row = next_row()
    pixels = np.empty((stored.channels, *row.shape), stored.dtype)
    for band, block in source.stream():
        while (part := band & row).size:
            pixels[:, *part.within(row)] = block[:, *part.within(band)]
            if part.stop != row.stop:
                break
            store(row, pixels)
            row = next_row()
    last = row & Region.of(source.meta.shape)
    if last.size:
        store(last, pixels)
    runner.report(Progress(name, index, index, reused))
    ending = {"tiles": index, "meta": {key: getattr(source.meta, key) for key in _LEARNT}}
    ledger.add(Entry(_END, [], pack(ending)))
    ledger.flush()
    return ending
