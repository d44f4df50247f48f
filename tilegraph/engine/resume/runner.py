"""One pass over numbered tasks: reuse what the ledger holds, run the rest, and record them."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tilegraph.engine.progress import Progress, TileCounts, Watcher
from tilegraph.engine.resume.ledger import Entry, Ledger
from tilegraph.engine.resume.packing import unpack
from tilegraph.engine.resume.pool import InlinePool, Job, Pool
from tilegraph.io.storage.paths import remove, write_whole


@dataclass
class Runner:
    """What all passes of a run share. Without a `work` folder everything stays in memory."""

    pool: Pool = field(default_factory=InlinePool)
    work: Path | None = None
    watcher: Watcher | None = None
    counts: TileCounts = field(default_factory=TileCounts)
    at_once: int | None = None  # the most tasks in flight, if memory allows fewer than the cores
    lease: Path | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        # Tasks write only while this file exists, so those of an ended run can do no harm.
        if self.work:
            remove(self.work / "lease")
            self.lease = self.work / "lease" / uuid.uuid4().hex
            write_whole(self.lease, b"")

    def close(self) -> bool:
        """End the lease; false if another run had taken it away."""
        held = self.lease is not None and self.lease.exists()
        if self.lease:
            self.lease.unlink(missing_ok=True)
        return held

    def __reduce__(self) -> Any:
        raise TypeError("a task refers to the engine or a step's context: pass it plain values")

    def ledger(self, name: str) -> Ledger | None:
        return Ledger(self.work / "done" / name) if self.work else None

    def report(self, progress: Progress) -> None:
        if self.watcher:
            self.watcher(progress)

    def sweep(
        self,
        name: str,
        job: Job,
        wanted: np.ndarray,
        given: Callable[[int], Any] | None = None,
    ) -> Iterator[Entry]:
        """An entry for each task that is true in `wanted`, in no particular order."""
        missing = wanted.ravel().copy()
        total, done = int(missing.sum()), 0
        self.counts.skipped += missing.size - total
        ledger = self.ledger(name)
        for entry in ledger.entries() if ledger else ():
            if ledger and missing[entry.task] and ledger.intact(entry):
                missing[entry.task] = False
                done += 1
                yield entry
        reused = done
        self.counts.reused += reused
        if done == total:
            return
        self.report(Progress(name, done, total, reused))
        tasks = ((int(n), given(int(n)) if given else None) for n in np.flatnonzero(missing))
        try:
            for entry in self.pool.run(name, job, tasks, total - done, self.work, self.at_once):
                if ledger:
                    ledger.add(entry)
                done += 1
                self.counts.computed += 1
                self.report(Progress(name, done, total, reused))
                yield entry
        except BaseException:
            with suppress(OSError):  # a full disk must not hide why the pass ended
                if ledger:
                    ledger.flush()
            raise
        if ledger:
            ledger.flush()


def in_order(entries: Iterator[Entry], wanted: np.ndarray) -> Iterator[tuple[int, Any]]:
    """Each task's number and result, by number whatever order they came in."""
    early: dict[int, bytes] = {}
    for task in np.flatnonzero(wanted):
        while task not in early:
            entry = next(entries)
            early[entry.task] = entry.note
        yield int(task), unpack(early.pop(int(task)))
    next(entries, None)  # lets the sweep write its last page
