"""One pass over numbered tasks: reuse what the ledger holds, run the rest, and record them."""

import os
import threading
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tilegraph.engine.progress import Progress, TileCounts, Watcher
from tilegraph.engine.resume.clearing import clear_intermediates
from tilegraph.engine.resume.flusher import Flusher
from tilegraph.engine.resume.lease import Lease
from tilegraph.engine.resume.ledger import Entry, Ledger
from tilegraph.engine.resume.packing import unpack
from tilegraph.engine.resume.pool import InlinePool, Job, Pool, Task, check_still_wanted
from tilegraph.errors import DamagedFileError, TilegraphError
from tilegraph.io.storage.paths import is_local
from tilegraph.io.storage.receipts import Receipt

Order = Callable[[np.ndarray], Iterable[int | None]]
"""From which tasks are missing, their numbers; or None while the rest wait for others to end."""


@dataclass
class Runner:
    """What all passes of a run share. Without a `work` folder everything stays in memory."""

    pool: Pool = field(default_factory=InlinePool)
    work: Path | None = None
    watcher: Watcher | None = None
    counts: TileCounts = field(default_factory=TileCounts)
    at_once: int | None = None  # the most tasks in flight, if memory allows fewer than the cores
    lease: Lease | None = field(init=False, default=None)
    output_receipts: dict[str, Receipt] = field(init=False, default_factory=dict)
    """By path, the files that tasks wrote, in this run or an earlier one, but for intermediates."""
    flushed_outputs: set[str] = field(init=False, default_factory=set)
    """Those of them that are known to be on the disk."""
    intermediate_folders: Counter[str] = field(init=False, default_factory=Counter)
    """How many of the other files lie in each folder."""

    def __post_init__(self) -> None:
        self._flusher = Flusher(self.work) if self.work and is_local(self.work) else None
        self.lease = Lease.take(self.work) if self.work else None
        self._under_way: list[str] = []  # passes, oldest first
        self._booking = threading.Lock()  # they may be on several threads

    @property
    def can_overlap(self) -> bool:
        """Whether passes may run side by side: there are workers, with memory for all of them."""
        return not isinstance(self.pool, InlinePool) and self.at_once is None

    def close(self) -> bool:
        """End the lease; false if another run had taken it away."""
        try:
            if self._flusher:
                self._flusher.stop()
            return self.lease is not None and self.lease.held()
        finally:
            if self.lease:
                self.lease.revoke()

    def clear_intermediates(self) -> None:
        """Once the output is in place: let the workers delete most of what they wrote beside it."""
        if self.work:
            clear_intermediates(self.pool, self.work / "tiles", self.intermediate_folders)

    @contextmanager
    def dropping_damage(self) -> Iterator[None]:
        """Delete a file that the block finds damaged, so that no ledger vouches for it any more."""
        try:
            yield
        except DamagedFileError as error:
            with suppress(OSError):
                if error.file and self.lease and self.lease.held():
                    error.file.unlink()
            raise

    def __reduce__(self) -> Any:
        raise TypeError("a task refers to the engine or a step's context: pass it plain values")

    def ledger(self, name: str) -> Ledger | None:
        return Ledger(self.work / "done" / name, self._flusher, self.lease) if self.work else None

    def report(self, progress: Progress) -> None:
        if self.watcher:
            self.watcher(progress)

    def sweep(
        self,
        name: str,
        job: Job,
        wanted: np.ndarray,
        given: Callable[[int], Any] | None = None,
        order: Order = np.flatnonzero,
    ) -> Iterator[Entry]:
        """An entry for each task that is true in `wanted`, in no particular order.

        `order` is asked for the next task only when there is room for it.
        """
        intermediates = str(self.work / "tiles") if self.work else ""
        with self.dropping_damage():
            for entry in self._entries(name, job, wanted, given, order):
                check_still_wanted()
                with self._booking:
                    self._note_files(entry, intermediates)
                yield entry

    def _note_files(self, entry: Entry, intermediates: str) -> None:
        for receipt in entry.receipts:
            if receipt.file.startswith(intermediates):
                self.intermediate_folders[receipt.file.rpartition(os.sep)[0]] += 1
            else:
                self.output_receipts[receipt.file] = receipt
                if entry.flushed:
                    self.flushed_outputs.add(receipt.file)

    def _entries(
        self,
        name: str,
        job: Job,
        wanted: np.ndarray,
        given: Callable[[int], Any] | None,
        order: Order,
    ) -> Iterator[Entry]:
        missing = wanted.ravel().copy()
        total = int(missing.sum())
        ledger = self.ledger(name)
        reused = 0
        for entry in ledger.entries() if ledger else ():
            if ledger and missing[entry.task] and ledger.intact(entry):
                missing[entry.task] = False
                reused += 1
                yield entry
        with self._booking:
            self.counts.skipped += missing.size - total
            self.counts.reused += reused
        if reused == total:
            return
        tasks = (None if n is None else _task(int(n), given) for n in order(missing))
        results = self.pool.run(name, job, tasks, total - reused, self.work, self.at_once)
        self._under_way.append(name)
        try:
            self._report_if_oldest(name, reused, total, reused)
            for done, entry in enumerate(results, reused + 1):
                if ledger:
                    ledger.add(entry)
                with self._booking:
                    self.counts.computed += 1
                self._report_if_oldest(name, done, total, reused)
                yield entry
        except BaseException:
            with suppress(OSError, TilegraphError):  # neither must hide why the pass ended
                if ledger:
                    ledger.write_page()
            raise
        finally:
            self._under_way.remove(name)
            if isinstance(results, Generator):
                results.close()  # so that the pool lets go of its tasks at once
        if ledger:
            ledger.finish()

    def _report_if_oldest(self, name: str, done: int, total: int, reused: int) -> None:
        """A watcher hears of one pass at a time."""
        if self.watcher and self._under_way[0] == name:
            self.watcher(Progress(name, done, total, reused))


def _task(number: int, given: Callable[[int], Any] | None) -> Task:
    return number, given(number) if given else None


def in_order(entries: Iterator[Entry], wanted: np.ndarray) -> Iterator[tuple[int, Any]]:
    """Each task's number and result, by number whatever order they came in."""
    early: dict[int, bytes] = {}
    for task in np.flatnonzero(wanted):
        while task not in early:
            entry = next(entries)
            early[entry.task] = entry.note
        yield int(task), unpack(early.pop(int(task)))
    next(entries, None)  # lets the sweep write its last page
