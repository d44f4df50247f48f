"""A map and the pyramids of its outputs as one pass, so that no level waits for the one below.

A tile of a coarser level is ready once the four under it are done. It then goes before any other,
while those four are still in a cache. The pass's tasks are numbered level by level:

    0 1 2 3
    4 5 6 7      8 9      10
"""

import bisect
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilegraph.engine.grid import Grid
from tilegraph.engine.resume.ledger import Entry
from tilegraph.engine.resume.packing import unpack
from tilegraph.engine.resume.pool import Job
from tilegraph.engine.resume.storage import Stored
from tilegraph.io.image.views import Halved

Finished = tuple[int, Sequence[bool], Sequence[str]]
"""A tile's index in its level, whether each output stored it, and the files that hold it."""


@dataclass(frozen=True)
class Levels:
    """The job of the whole pass."""

    finest: Job
    arrays: list[list[Stored | None]]  # by level, then by output; None where that has no pyramid
    starts: list[int]  # the number of each level's first task

    def locate(self, task: int) -> tuple[int, int]:
        """A task's level, and its tile's index there."""
        level = bisect.bisect(self.starts, task) - 1
        return level, task - self.starts[level]

    def note(self, level: int, tile: Finished) -> None:
        index, written, files = tile
        for array, stored in zip(self.arrays[level], written, strict=True):
            if array and stored:
                array.note(index, files)

    def __call__(self, task: int, given: Any) -> tuple[list[bool], Any]:
        level, index = self.locate(task)
        if not level:
            return self.finest(index, given)
        for tile in given:  # this copy of the job was made before they were done
            self.note(level - 1, tile)
        return [self.halve(level, index, n) for n in range(len(self.arrays[0]))], None

    def halve(self, level: int, index: int, output: int) -> bool:
        """Make a tile of one output from the level below, and say whether it was stored."""
        array, finer = self.arrays[level][output], self.arrays[level - 1][output]
        finest = self.arrays[0][output]
        if not (array and finer and finest and (pyramid := finest.out.pyramid)):
            return False
        region = array.grid.at(index).write
        half = (level == 1 and pyramid.half) or Halved(finer, labels=pyramid.labels)
        return half.touches(region) and array.put(region, half.read(region))


class Cascade:
    """The driver's side: which tasks there are, which of them are ready, and what they are given."""

    def __init__(
        self,
        job: Job,
        grid: Grid,
        outs: Sequence[Stored],
        wanted: np.ndarray,
        given: Callable[[int], Any] | None,
    ) -> None:
        depth = max((len(out.coarser) for out in outs), default=0)
        arrays: list[list[Stored | None]] = [list(outs)]
        arrays += [[out.coarser[n] if out.coarser else None for out in outs] for n in range(depth)]
        under = [wanted.reshape(grid.counts).astype(np.int8)]  # the wanted tiles under each tile
        for _ in range(depth):
            under.append(_sums_of_four(under[-1] > 0))
        self._counts = [level.shape for level in under]
        self._awaited = np.concatenate([level.ravel() for level in under])
        self._finished: dict[int, list[Finished]] = defaultdict(list)  # under each waiting task
        self._ready: deque[int] = deque()
        self._given = given
        self.wanted = self._awaited > 0
        self.job = Levels(job, arrays, np.cumsum([0, *(n.size for n in under[:-1])]).tolist())
        for array in (array for level in arrays for array in level if array):
            array.filled = np.zeros(array.grid.counts, bool)

    def order(self, missing: np.ndarray) -> Iterator[int | None]:
        """The `missing` tasks as they become ready, and None whenever none is."""
        finest = map(int, np.flatnonzero(missing[: np.prod(self._counts[0])]))
        left = int(missing.sum())
        while left:
            task = self._ready.popleft() if self._ready else next(finest, None)
            if task is None:
                yield None
            elif missing[task]:
                left -= 1
                yield task

    def given(self, task: int) -> Any:
        if self.job.locate(task)[0]:
            return self._finished.pop(task)
        return self._given(task) if self._given else None

    def finish(self, entry: Entry) -> Any:
        """Take in a task that is done, in this run or an earlier one. Returns its summary."""
        written, summary = unpack(entry.note)
        level, index = self.job.locate(entry.task)
        tile = index, written, [receipt.file for receipt in entry.receipts]
        self.job.note(level, tile)
        if level + 1 < len(self._counts):
            above = self._task_above(level, index)
            self._finished[above].append(tile)
            if len(self._finished[above]) == self._awaited[above]:
                self._ready.append(above)
        return summary

    def _task_above(self, level: int, index: int) -> int:
        _, rows, columns = self._counts[level]
        layer, rest = divmod(index, rows * columns)
        row, column = divmod(rest, columns)
        _, rows, columns = self._counts[level + 1]
        return self.job.starts[level + 1] + (layer * rows + row // 2) * columns + column // 2


def _sums_of_four(tiles: np.ndarray) -> np.ndarray:
    for axis in (1, 2):
        tiles = np.add.reduceat(tiles, np.arange(0, tiles.shape[axis], 2), axis, dtype=np.int8)
    return tiles
