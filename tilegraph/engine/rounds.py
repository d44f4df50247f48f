"""The stored state of an iteration: one round's task, and the tiles that rounds leave behind."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilegraph.engine.core import Engine, to_write
from tilegraph.engine.grid import Grid
from tilegraph.engine.resume.ledger import Entry
from tilegraph.engine.resume.packing import unpack
from tilegraph.engine.resume.storage import Out, Stored
from tilegraph.errors import TilegraphError
from tilegraph.io.image.raster import Raster
from tilegraph.io.storage.paths import write_whole
from tilegraph.region import Region, Triple, triple

_FIRST = -1  # the tile still holds its starting value
_BLANK = -2  # the tile has become all zeros, and has no file
_CLOSED = "closed"  # marks a round after which older tiles were cleared away


class _State(Raster):
    """Each tile as the last round that changed it left it. Rounds never write to the same place."""

    def __init__(
        self, grid: Grid, start: Raster, rounds: dict[int, Stored], latest: np.ndarray
    ) -> None:
        self.grid = grid
        self.start = start
        self.rounds = rounds  # by number, the tiles that each round stored
        self.latest = latest  # for each tile, the round that holds it, or _FIRST or _BLANK
        self.shape, self.channels, self.dtype = start.shape, start.channels, start.dtype

    def touches(self, region: Region) -> bool:
        latest = self.latest.reshape(self.grid.counts)[self.grid.span(region)]
        return bool(
            (latest >= 0).any() or ((latest == _FIRST).any() and self.start.touches(region))
        )

    def read(self, region: Region) -> np.ndarray:
        tiles = list(self.grid.overlapping(region))
        latest = self.latest[tiles]
        if (latest == _FIRST).any():
            out = self.start.read(region)
        else:
            out = np.empty((self.channels, *region.shape), self.dtype)
        for number in np.unique(latest[latest != _FIRST]).tolist():
            parts = [self.grid.at(n).write & region for n in tiles if self.latest[n] == number]
            box = _enclosing(parts)  # one read for each round, not for each tile
            block = None if number == _BLANK else self.rounds[number].read(box)
            for part in parts:
                out[:, *part.within(region)] = 0 if block is None else block[:, *part.within(box)]
        return out


def _enclosing(regions: Sequence[Region]) -> Region:
    starts, stops = np.array([r.start for r in regions]), np.array([r.stop for r in regions])
    return Region(triple(starts.min(0)), triple(stops.max(0)))


@dataclass(frozen=True)
class Round:
    """What a worker does for one tile in one round."""

    advance: Callable[..., Any]
    state: _State
    inputs: Sequence[Raster]
    halo: Triple
    out: Stored
    summarised: bool

    def __call__(self, index: int, given: Any) -> tuple[Region | None, bool, Any]:
        """Returns the box round what changed, whether a tile was stored, and the summary."""
        tile = self.state.grid.at(index, self.halo, given)
        block = self.state.read(tile.read)
        before = tile.crop(block).copy()
        result = self.advance(tile, block, *(raster.read(tile.read) for raster in self.inputs))
        result, summary = result if self.summarised else (result, None)
        after = to_write(tile, result, self.out)
        if after is None:
            return None, False, summary
        after = after.astype(before.dtype, casting="same_kind", copy=False)
        bits = f"u{before.dtype.itemsize}"  # compared by bits, since NaN never equals itself
        changed = (after.view(bits) != before.view(bits)).any(0)
        if not changed.any():
            return None, False, summary
        # A late duplicate may have read tiles that were cleared away since: it must not write.
        if self.out.path and (self.out.path / _CLOSED).exists():
            raise TilegraphError(f"{self.out.path}: this round has ended")
        return _box_round(changed, tile.write.start), self.out.put(tile.write, after), summary


def _box_round(mask: np.ndarray, origin: Triple) -> Region:
    """The least region that holds what is set in a (depth, y, x) mask that starts at `origin`."""
    spans = [np.flatnonzero(mask.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
    start = np.add(origin, [span[0] for span in spans])
    stop = np.add(origin, [span[-1] + 1 for span in spans])
    return Region(triple(start), triple(stop))


class DamagedError(Exception):
    """Something that a resumed iteration needs was lost."""


class History:
    """Runs rounds, or replays those that an earlier run closed, keeping only the live tiles."""

    def __init__(self, engine: Engine, name: str, start: Raster) -> None:
        self._engine, self._name, self._grid = engine, name, engine.grid(start.shape)
        self.state = _State(self._grid, start, {}, np.full(len(self._grid), _FIRST, np.int32))
        self._replayed: dict[int, Entry] = {}  # live tiles, so far on the ledger's word alone

    def open(self, number: int) -> Stored:
        out = Out(self.state.dtype, self.state.channels)
        return self._engine.allocate(self._title(number), self._grid, out)

    def run(
        self, number: int, job: Round, active: np.ndarray, given: Any
    ) -> Iterator[tuple[int, Region | None, Any]]:
        """Each active tile's index, the box round what changed in it, and its summary."""
        latest = self.state.latest.copy()
        marker = job.out.path / _CLOSED if job.out.path else None
        closed = marker is not None and marker.exists()
        if closed:
            entries = self._replay(number, active)
        else:
            self.check()
            entries = self._engine.runner.sweep(self._title(number), job, active, lambda _: given)
        for entry in entries:
            box, stored, summary = unpack(entry.note)
            job.out.expect(entry.receipts)
            if box:
                latest[entry.task] = number if stored else _BLANK
                if closed:
                    self._replayed[entry.task] = entry
            yield entry.task, box, summary
        if marker and not closed:
            write_whole(marker, b"")
        self._advance(latest, self.state.rounds | {number: job.out})

    def _advance(self, latest: np.ndarray, rounds: dict[int, Stored]) -> None:
        """Make a closed round the state, and delete the tiles that it has replaced."""
        old = self.state
        for index in np.flatnonzero((latest != old.latest) & (old.latest >= 0)).tolist():
            old.rounds[old.latest[index]].array.discard(self._grid.at(index).write)
        live = {n: rounds[n] for n in np.unique(latest[latest >= 0]).tolist()}
        self.state = _State(self._grid, old.start, live, latest)

    def check(self) -> None:
        """Make sure that the replayed tiles are whole, before anything reads them."""
        ledger = self._replayed and self._engine.runner.ledger(self._title(0))
        if ledger and not all(map(ledger.intact, self._replayed.values())):
            raise DamagedError
        self._replayed.clear()

    def _title(self, number: int) -> str:
        return f"{self._name}/round-{number}"

    def _replay(self, number: int, active: np.ndarray) -> Iterator[Entry]:
        runner = self._engine.runner
        ledger = runner.ledger(self._title(number))
        assert ledger
        entries = {entry.task: entry for entry in ledger.entries()}
        if len(entries) != active.sum():
            raise DamagedError
        runner.counts.reused += len(entries)
        runner.counts.skipped += len(active) - len(entries)
        return iter(entries.values())
