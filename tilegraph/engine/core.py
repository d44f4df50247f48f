"""map and reduce, on which every step is built.

A step is ordinary code that calls these by name. To resume, it is simply run again: each call finds
the ledger of its name, and does only what is missing.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np

from tilegraph.engine.cascade import Cascade
from tilegraph.engine.grid import NO_HALO, Grid, Tile
from tilegraph.engine.resume.pool import giving_up
from tilegraph.engine.resume.runner import Runner, in_order
from tilegraph.engine.resume.storage import Out, Shelf, Stored
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import halved_shape
from tilegraph.io.storage.receipts import Receipt, collecting_receipts, hand_over_receipts
from tilegraph.region import Region, Triple

T = TypeVar("T")
Where = Callable[[Region], bool]
Inputs = Sequence[Raster] | Triple
"""Rasters of one shape, read for each tile; or a shape, for tasks that do their own reading."""

_WHOLE: Triple = (2**31, 2**31, 2**31)


@dataclass(frozen=True)
class Engine:
    """Runs passes over tiles. `Engine()` works in memory, on the whole image as one tile."""

    runner: Runner = field(default_factory=Runner)
    tile: Triple = _WHOLE
    stack: int | None = None  # planes in each time point of a 5-D image
    prefix: str = ""
    _names: set[str] = field(default_factory=set)

    def scoped(self, name: str, tile: Triple | None = None) -> Engine:
        """An engine whose passes are named `name/...`, with other tiles if wanted."""
        return replace(self, prefix=f"{self.prefix}{name}/", tile=tile or self.tile)

    def grid(self, shape: Triple) -> Grid:
        stack = self.stack if self.stack and shape[0] % self.stack == 0 else shape[0]
        return Grid(shape, (min(self.tile[0], stack), *self.tile[1:]), stack)

    def claim(self, name: str) -> str:
        """The full name of a new pass. A name used twice would reuse the wrong results."""
        name = self.prefix + name
        if name in self._names:
            raise RuntimeError(f"two passes are named {name}")
        self._names.add(name)
        return name

    def allocate(self, name: str, grid: Grid, out: Out) -> Stored:
        work = self.runner.work
        stored = Stored(grid, out, work / "tiles" / name if work else None, self.runner.lease)
        for level, coarser in enumerate(out.pyramid.outs if out.pyramid else (), 1):
            halved = replace(grid, shape=halved_shape(grid.shape, level))
            stored.coarser.append(self.allocate(f"{name}.{level}", halved, coarser))
        return stored

    def shelf(self, name: str) -> Shelf:
        name, work = self.claim(f"{name}.shelf"), self.runner.work
        return Shelf(work / "tiles" / name if work else None, self.runner.lease)

    def map(
        self,
        name: str,
        solve: Callable[..., np.ndarray | None],
        inputs: Inputs,
        out: Out,
        *,
        halo: Triple = NO_HALO,
        where: Where | None = None,
        given: Callable[[int], Any] | None = None,
    ) -> Stored:
        """Store `solve(tile, *blocks)` for every tile.

        The blocks hold `tile.read`. `solve` returns a block over `tile.read` or `tile.write`, with
        or without its channel axis, or None for zeros. A tile whose read region fails `where`, as
        in `where=mask.touches`, gets no task and is zero. `given(tile.index)` runs on the driver
        and arrives as `tile.given`.
        """

        def solve_one(tile: Tile, *blocks: np.ndarray) -> tuple[Any, None]:
            return [solve(tile, *blocks)], None

        (stored,), _ = self.map_many(
            name, solve_one, inputs, [out], halo=halo, where=where, given=given
        )
        return stored

    def map_many(
        self,
        name: str,
        solve: Callable[..., tuple[Sequence[np.ndarray | None], Any]],
        inputs: Inputs,
        outs: Sequence[Out],
        *,
        halo: Triple = NO_HALO,
        where: Where | None = None,
        given: Callable[[int], Any] | None = None,
    ) -> tuple[list[Stored], dict[int, Any]]:
        """`map` with several outputs and a summary: `solve` returns `(blocks, summary)`.

        Returns the outputs, and each summary that is not None by tile index, in raster order.
        """
        name = self.claim(name)
        job = self._job(solve, inputs, halo)
        job.outs = [self.allocate(f"{name}.{n}", job.grid, out) for n, out in enumerate(outs)]
        cascade = Cascade(job, job.grid, job.outs, select(job.grid, halo, where), given)
        summaries = {}
        for entry in self.runner.sweep(
            name, cascade.job, cascade.wanted, cascade.given, cascade.order
        ):
            if (summary := cascade.finish(entry)) is not None:
                summaries[entry.task] = summary
        return list(job.outs), dict(sorted(summaries.items()))

    def gather(
        self,
        name: str,
        summarise: Callable[..., T],
        inputs: Inputs,
        *,
        halo: Triple = NO_HALO,
        where: Where | None = None,
        given: Callable[[int], Any] | None = None,
    ) -> Iterator[tuple[int, T]]:
        """Stream each tile's index and `summarise(tile, *blocks)`, in raster order of tiles."""
        job = self._job(lambda tile, *blocks: ((), summarise(tile, *blocks)), inputs, halo)
        wanted = select(job.grid, halo, where)
        results = in_order(self.runner.sweep(self.claim(name), job, wanted, given), wanted)
        return ((index, summary) for index, (_, summary) in results)

    def reduce(
        self,
        name: str,
        summarise: Callable[..., T | None],
        inputs: Inputs,
        merge: Callable[[T, T], T],
        *,
        halo: Triple = NO_HALO,
        where: Where | None = None,
    ) -> T | None:
        """Merge the tiles' summaries in a tree; None if there was none.

        The result is the same for any tiling only if `merge` is exact: sum integers, not floats.
        """
        summaries = self.gather(name, summarise, inputs, halo=halo, where=where)
        return merge_tree((summary for _, summary in summaries), merge)

    def each(self, name: str, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        """Stream `function(item)` for each item, in order, as tasks that are not tiles."""
        wanted = np.ones(len(items), bool)
        entries = self.runner.sweep(
            self.claim(name), lambda _, item: function(item), wanted, items.__getitem__
        )
        return (result for _, result in in_order(entries, wanted))

    def once(self, name: str, function: Callable[[], T]) -> T:
        """Run one task on a worker; a resumed run gets its result back without running it."""
        (result,) = self.each(name, lambda _: function(), [None])
        return result

    @contextmanager
    def meanwhile(self, work: Callable[[], T]) -> Iterator[Future[T]]:
        """Do `work` beside the block, on another thread of the driver. The block ends when both have.

        `work` may write files and run passes, which share the workers with those of the block.
        Neither may use what the other makes. The future then has what `work` returned. If the
        block fails or is interrupted, the passes of `work` are given up.
        """
        done: Future[T] = Future()
        if not self.runner.can_overlap:
            done.set_result(work())
            yield done
            return
        over = threading.Event()
        with ThreadPoolExecutor(1, "tilegraph-driver") as thread:
            try:
                beside = thread.submit(copy_context().run, _do_until, over, work)
                yield done
                result, receipts = beside.result()
            finally:
                over.set()
        hand_over_receipts(receipts)
        done.set_result(result)

    def _job(self, solve: Callable[..., Any], inputs: Inputs, halo: Triple) -> TileJob:
        rasters = [raster for raster in inputs if isinstance(raster, Raster)]
        shapes = {raster.shape for raster in rasters} or {cast(Triple, inputs)}
        if len(shapes) != 1:
            raise ValueError(f"the inputs of a pass differ in shape: {sorted(shapes)}")
        return TileJob(self.grid(shapes.pop()), halo, solve, rasters)


@dataclass
class TileJob:
    """What a worker does for one tile: read it with its halo, solve, and write."""

    grid: Grid
    halo: Triple
    solve: Callable[..., tuple[Sequence[np.ndarray | None], Any]]
    inputs: Sequence[Raster]
    outs: Sequence[Stored] = ()

    def __call__(self, index: int, given: Any) -> tuple[list[bool], Any]:
        tile = self.grid.at(index, self.halo, given)
        results, summary = self.solve(tile, *(raster.read(tile.read) for raster in self.inputs))
        pairs = zip(self.outs, results, strict=True)
        return [out.put(tile.write, to_write(tile, block, out)) for out, block in pairs], summary


def _do_until(over: threading.Event, work: Callable[[], T]) -> tuple[T, list[Receipt]]:
    """What `work` returns, and the receipts of the files that it wrote."""
    with giving_up(over.is_set), collecting_receipts() as receipts:
        return work(), receipts


def to_write(tile: Tile, block: np.ndarray | None, out: Raster) -> np.ndarray | None:
    """A solver's block, given its channel axis and cropped to what the tile writes."""
    if block is None:
        return None
    if block.ndim == 3:
        block = block[None]
    if block.shape[1:] == tile.read.shape:
        block = tile.crop(block)
    if block.shape != (out.channels, *tile.write.shape):
        raise ValueError(f"a block of shape {block.shape} does not fit the tile at {tile.write}")
    return block


def select(grid: Grid, halo: Triple, where: Where | None) -> np.ndarray:
    """Which tiles get a task."""
    if where is None:
        return np.ones(len(grid), bool)
    return np.fromiter(map(where, grid.reads(halo)), bool, len(grid))


def merge_tree(values: Iterable[T | None], merge: Callable[[T, T], T]) -> T | None:
    """Merge neighbours pairwise, holding one partial result for each level of the tree."""
    partial: list[tuple[int, T]] = []
    for value in values:
        if value is None:
            continue
        height = 0
        while partial and partial[-1][0] == height:
            value, height = merge(partial.pop()[1], value), height + 1
        partial.append((height, value))
    result = partial.pop()[1] if partial else None
    for _, earlier in reversed(partial):
        result = merge(earlier, result)  # type: ignore[arg-type]
    return result
