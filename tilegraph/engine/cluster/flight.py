"""The dask tasks of one pass: when the next may go, with which tiles, and to whom.

On a few cores a task has one thread, and dask places it. On many, a task for each core would be more
than the scheduler can hand out, so a task is *wide*: its tiles spread over all the threads of a
worker. dask would take that worker for nearly idle, so wide tasks name the worker that they prefer.
"""

import itertools
import random
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import NamedTuple

import cloudpickle
import dask
from distributed import Client, Future

from tilegraph.engine.cluster.batches import Batch, Parcel, perform_batch
from tilegraph.engine.cluster.pacing import Pace
from tilegraph.engine.cluster.window import Window
from tilegraph.engine.resume.pool import Task

AT_A_TIME = 64  # tasks in one message to the scheduler, which starts none until it has read all
_MESSAGE_BYTES = 2 << 20  # or fewer, if they carry so much
_FOR_A_CORE = 3  # tasks in flight
_FOR_A_WORKER = 2  # wide ones: the second is there when the threads come to the end of the first
_FEW_FLYING = 16  # tasks; with more in flight, a short one only lengthens the scheduler's queue


class _Sent(NamedTuple):
    number: int
    tiles: int
    worker: str | None  # that it prefers, if it is wide


class Flight:
    """`at_once` is the most tiles that may be at work, if memory allows fewer than the cores."""

    def __init__(
        self,
        name: str,
        parcel: Parcel,
        tasks: Iterator[Task | None],
        count: int,
        pace: Pace,
        cores: int,
        at_once: int | None,
    ) -> None:
        self.prefix = f"{name.replace('/', '.').replace('-', '_')}-{uuid.uuid4().hex}"
        self.futures: dict[Future, _Sent] = {}
        self.unsent = self.unfinished = count  # tiles
        self.flush_below: Path | None = None  # as in `Batch`
        self.topic: str | None = None  # likewise
        self.held_back = False  # whether only time kept the last `send` from sending more
        self._parcel = parcel
        self._tasks = tasks
        self._pace = pace
        self._cores = cores
        self._window = Window(at_once or _FOR_A_CORE * cores)
        self._threads: dict[str, int] = {}  # of each worker, if tasks are wide
        self._load = Counter[str | None]()  # the tasks in flight that prefer each
        self._ready: list[Task] = []  # too few to be worth a task so far

    def widen(self, threads: Mapping[str, int]) -> None:
        """From now on, send wide tasks to these workers, given with their threads."""
        if threads and threads != self._threads:
            # Or the short passes of a batch's inputs would all go to the same few.
            self._threads = dict(random.sample(list(threads.items()), len(threads)))
            self._cores = sum(threads.values())
            self._window.size = _FOR_A_WORKER * len(threads)

    def send(self, client: Client) -> list[Future]:
        """Submit some of the tasks that can go now."""
        going: dict[str, _Sent] = {}
        batches = []
        size = 0  # of the message, in bytes
        self.held_back = False
        while len(going) < AT_A_TIME and size < _MESSAGE_BYTES and self._has_room():
            worker = min(self._threads, key=self._load.__getitem__, default=None)
            self.held_back = not self._pace.may_send(self._window.sent, len(self._threads))
            if self.held_back or not (tiles := self._take(worker)):
                break
            number = self._window.add()
            key = f"{self.prefix}-{number:08d}"
            going[key] = _Sent(number, len(tiles), worker)
            pickled = cloudpickle.dumps(tiles)
            size += len(pickled)
            wide = worker is not None
            batches.append(Batch(self._parcel, pickled, wide, self.flush_below, self.topic, key))
            self._load[worker] += 1
        if not going:
            return []
        with self._placing(going):
            futures = client.map(perform_batch, batches, key=list(going), pure=False, retries=1)
        self.futures.update(zip(futures, going.values(), strict=True))
        return futures

    def land(self, future: Future) -> None:
        sent = self.futures.pop(future)
        self._window.remove(sent.number)
        self.unfinished -= sent.tiles
        self._load[sent.worker] -= 1

    def _has_room(self) -> bool:
        return bool(self.unsent) and self._window.has_room

    def _take(self, worker: str | None) -> list[Task]:
        """The tiles for one task, of those that are ready; none if they had better wait for more."""
        threads = self._threads[worker] if worker else 1
        size = self._pace.size(self.unsent, threads, self._cores)
        more = iter(lambda: next(self._tasks, None), None)
        self._ready += itertools.islice(more, max(size - len(self._ready), 0))
        if worker and len(self._ready) < min(size, self.unsent) and len(self._window) > _FEW_FLYING:
            return []
        tiles, self._ready = self._ready[:size], self._ready[size:]
        self.unsent -= len(tiles)
        return tiles

    def _placing(self, going: dict[str, _Sent]) -> AbstractContextManager[None]:
        """If a task's worker has gone, or goes, dask gives it to any other."""
        if not self._threads:
            return nullcontext()
        workers = {key: sent.worker for key, sent in going.items()}
        return dask.annotate(workers=workers.get, allow_other_workers=True)
