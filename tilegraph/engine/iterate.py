"""Rounds of map. Each reads its halos from what the neighbours committed: the halo exchange."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tilegraph.engine.core import Engine, Where, merge_tree, select
from tilegraph.engine.grid import Grid
from tilegraph.engine.rounds import DamagedError, History, Round
from tilegraph.io.image.raster import Raster
from tilegraph.io.storage.paths import remove
from tilegraph.region import Region, Triple

STOP = object()
"""What `steer` returns to end the rounds."""


def iterate(
    engine: Engine,
    name: str,
    advance: Callable[..., Any],
    start: Raster,
    inputs: Sequence[Raster] = (),
    *,
    halo: Triple,
    rounds: int | None = None,
    where: Where | None = None,
    steer: Callable[[int, Any], Any] | None = None,
    merge: Callable[[Any, Any], Any] | None = None,
    settles: bool = False,
) -> Raster:
    """Repeat `advance(tile, state, *blocks)` from `start`, for `rounds` or until nothing changes.

    `advance` returns the next state, or None for no change; `halo` is its reach in one round. A
    tile rests while nothing that it reads has changed: it would only repeat itself.

    - `where` picks the tiles of the first round; it may leave out only those that would not change.
    - `merge`: `advance` returns `(state, summary)`, and all tiles' latest summaries are merged.
    - `steer(round, merged)` runs on the driver before each round, and returns `STOP` or the round's
      `tile.given`: plain numbers, or tuples of them. A new value wakes every tile that `where`
      picks or that has run.
    - `settles`: `advance` brings its tile to rest, so only a neighbour's change wakes it.
    """
    name = engine.claim(name)
    grid = engine.grid(start.shape)

    def run_rounds() -> Raster:
        history = History(engine, name, start)
        agenda = _Agenda(grid, halo, where, settles)
        summaries: dict[int, Any] = {}
        given = None
        for number in itertools.islice(itertools.count(), rounds):
            if steer:
                previous = given
                given = steer(number, _merged(summaries, merge))
                if given is STOP:
                    break
                if given != previous:
                    agenda.wake_all()
            active = agenda.take()
            if not active.any():
                if steer and rounds:
                    continue  # a later round may be steered otherwise
                break
            job = Round(advance, history.state, inputs, halo, history.open(number), bool(merge))
            for index, changed, summary in history.run(number, job, active, given):
                summaries[index] = summary
                if changed:
                    agenda.wake_readers(changed, index)
        history.check()
        return history.state

    try:
        return run_rounds()
    except DamagedError:  # what earlier rounds read is gone, so all must be done again
        assert engine.runner.work
        remove(engine.runner.work / "done" / name)
        remove(engine.runner.work / "tiles" / name)
        return run_rounds()


def _merged(summaries: dict[int, Any], merge: Callable[[Any, Any], Any] | None) -> Any:
    return merge_tree((summaries[index] for index in sorted(summaries)), merge) if merge else None


class _Agenda:
    """Which tiles run in the next round."""

    def __init__(self, grid: Grid, halo: Triple, where: Where | None, settles: bool) -> None:
        self._grid = grid
        self._halo = halo
        self._settles = settles
        self._awake = select(grid, halo, where)
        self._ever_awake = self._awake.copy()

    def take(self) -> np.ndarray:
        """The tiles of this round. They rest after it, unless something wakes them again."""
        active = self._awake
        self._awake = np.zeros_like(active)
        return active

    def wake_all(self) -> None:
        self._awake = self._ever_awake.copy()

    def wake_readers(self, changed: Region, writer: int) -> None:
        """Wake the tiles whose halo reaches the region that the tile `writer` has changed."""
        reached = changed.grown(self._halo) & self._grid.at(writer).bounds
        readers = [n for n in self._grid.overlapping(reached) if n != writer or not self._settles]
        self._awake[readers] = True
        self._ever_awake[readers] = True
