"""What the engine tells whoever watches a run."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """One pass so far. `done` includes `reused`, which took no time."""

    name: str
    done: int
    total: int
    reused: int = 0


Watcher = Callable[[Progress], None]


@dataclass
class TileCounts:
    computed: int = 0
    reused: int = 0  # found finished by an earlier run
    skipped: int = 0  # blank, or at rest
