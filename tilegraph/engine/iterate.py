"""Rounds of map. Each reads its halos from what the neighbours committed: the halo exchange."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tilegraph.engine.core import Engine, Where, merge_tree, select
from tilegraph.engine.rounds import DamagedError, History, Round
from tilegraph.io.image.raster import Raster
from tilegraph.io.storage.paths import remove
from tilegraph.region import Triple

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
    name, grid = engine.claim(name), engine.grid(start.shape)

    def attempt() -> Raster:
        history = History(engine, name, start)
        active = select(grid, halo, where)
        known, given = active.copy(), None
        summaries: dict[int, Any] = {}
        for number in itertools.islice(itertools.count(), rounds):
            if steer:
                latest = (summaries[index] for index in sorted(summaries))
                previous, given = given, steer(number, merge_tree(latest, merge) if merge else None)
                if given is STOP:
                    break
                if given != previous:
                    active = known.copy()
            if not active.any():
                if steer and rounds:
                    continue
                break
            job = Round(advance, history.state, inputs, halo, history.open(number), bool(merge))
            woken = np.zeros(len(grid), bool)
            for index, box, summary in history.run(number, job, active, given):
                summaries[index] = summary
                if box:
                    near = grid.overlapping(box.grown(halo) & grid.at(index).bounds)
                    woken[[n for n in near if not settles or n != index]] = True
            known, active = known | woken, woken
        history.check()
        return history.state

    try:
        return attempt()
    except DamagedError:  # what earlier rounds read is gone, so all must be done again
        assert engine.runner.work
        remove(engine.runner.work / "done" / name)
        remove(engine.runner.work / "tiles" / name)
        return attempt()
