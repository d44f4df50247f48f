"""Tasks on dask.distributed, through a bounded window, so memory does not grow with the image."""

import gc
import logging
import math
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from queue import Empty
from typing import Any

from distributed import Client, Future, KilledWorker
from distributed.client import ClosedClientError

from tilegraph.engine.cluster.batches import Batch, Parcel, open_outcome, perform_batch
from tilegraph.engine.cluster.flight import AT_A_TIME, Flight
from tilegraph.engine.cluster.inbox import Ended, Inbox, Posted
from tilegraph.engine.cluster.pacing import USUAL_COST, Pace
from tilegraph.engine.resume.ledger import Entry
from tilegraph.engine.resume.pool import Job, Task, check_still_wanted
from tilegraph.errors import TilegraphError
from tilegraph.io.storage.paths import is_local

_MANY_CORES = 64  # from here on, the scheduler and the driver can be what a run waits for
_PROBES = 32  # empty tasks, by which the scheduler is timed
_PROBED_WORKERS = 16
_COSTS = 0.0002, 0.01  # seconds for a task; beyond these, the probes met something else
_LOOK_SECONDS = 0.2  # between looks at whether the run was stopped
_HELD_SECONDS = 0.01  # between looks at whether the pace lets more tasks go
_CHECK_SECONDS = 2  # between looks at which workers there are
_NOTICE_SECONDS = 60  # between messages while there is none
# At Python's 700, results that wait for their turn count as long-lived, and keep setting off full
# garbage collections, which took a fifth of the driver's time.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_LOST = "The dask scheduler was lost, or cancelled the tasks."
log = logging.getLogger("tilegraph")


class DaskPool:
    """`cores` is how many the cluster has, or may grow to. Several threads may share one pool."""

    def __init__(self, client: Client, cores: int, patience: float = 600) -> None:
        self.client = client
        self.cores = cores
        self.patience = patience  # seconds without any worker before a pass gives up
        self.backlog: dict[str, int] = {}  # tiles still to do, for each pass under way
        self.stopping = threading.Event()
        self.failure: str | None = None  # why no worker will come, once that is known
        self.dask_tasks = 0
        self._cost = None if cores >= _MANY_CORES else USUAL_COST
        self._posted = Posted(client) if cores >= _MANY_CORES else None
        self._usual_collecting = gc.get_threshold()
        if cores >= _MANY_CORES and 0 < gc.get_threshold()[0] < _OBJECTS_BETWEEN_COLLECTIONS:
            gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        self._last_threads: tuple[float, dict[str, int]] = -math.inf, {}

    def close(self) -> None:
        """Undo what a pool of many cores has set up. The client stays open."""
        if self._posted:
            self._posted.close()
        if gc.get_threshold()[0] == _OBJECTS_BETWEEN_COLLECTIONS:
            gc.set_threshold(*self._usual_collecting)

    def call(self, name: str, function: Callable[[], Any]) -> Any:
        """Run one function on any worker, waiting for one if need be."""
        future = self.client.submit(function, pure=False)
        self.backlog[str(future.key)] = 1
        try:
            ended = self._next(self._watching([future]))
        finally:
            del self.backlog[str(future.key)]
        if ended.status != "finished":
            raise _explain(name, ended)
        return ended.outcome

    def task_cost(self) -> float:
        """The seconds that the scheduler spends on a task. It is timed once, if cores are many."""
        if self._cost is None and not self._recent_threads():
            return USUAL_COST  # the wait for a worker would be timed
        if self._cost is None:
            workers = list(self._recent_threads())[:_PROBED_WORKERS]
            self._time_empty_tasks(len(workers), workers)  # the scheduler connects to each
            # The lesser of two, since any pause of the driver's would count as well.
            cost = min(self._time_empty_tasks(_PROBES, workers) for _ in range(2)) / _PROBES
            self._cost = min(max(cost, _COSTS[0]), _COSTS[1])
        return self._cost

    def _time_empty_tasks(self, count: int, workers: list[str]) -> float:
        started = time.perf_counter()
        topic = self._posted.topic if self._posted else None
        keys = [f"probe-{uuid.uuid4().hex}" for _ in range(count)]
        empty = Parcel.of(max, None), pickle.dumps([])
        batches = [
            Batch(*empty, wide=False, flush_below=None, topic=topic, key=key) for key in keys
        ]
        futures = self.client.map(
            perform_batch, batches, key=keys, workers=workers, allow_other_workers=True
        )
        inbox = self._watching(futures)
        for _ in range(count):
            self._next(inbox)
        return time.perf_counter() - started

    def _watching(self, futures: list[Future]) -> Inbox:
        inbox = Inbox(self.client, self._posted)
        inbox.watch(futures)
        return inbox

    def _next(self, inbox: Inbox) -> Ended:
        """The next result. Nobody watches a run, so it never waits for ever, or in silence."""
        staffed = checked = said = time.monotonic()
        while True:
            check_still_wanted()
            if self.stopping.is_set():
                raise TilegraphError("stopped")
            if self.failure:
                raise TilegraphError(self.failure)
            with suppress(Empty):
                return inbox.ended.get(timeout=_LOOK_SECONDS)
            now = time.monotonic()
            if now - checked < _CHECK_SECONDS:
                continue
            checked = now
            if self._threads():
                staffed = said = now
            elif now - staffed > self.patience:
                raise TilegraphError(
                    f"No worker came in {self.patience:.0f} s. The same command resumes."
                )
            elif now - said > _NOTICE_SECONDS:
                said = now
                log.info("Waiting for workers: none for %.0f s", now - staffed)

    def _threads(self) -> dict[str, int]:
        """Of each worker that there is."""
        try:
            return self.client.nthreads(callback_timeout=_NOTICE_SECONDS)
        except (OSError, AttributeError, RuntimeError) as error:  # closed under us
            raise TilegraphError(f"{_LOST} The same command resumes.") from error

    def _recent_threads(self) -> dict[str, int]:
        asked, threads = self._last_threads
        if time.monotonic() - asked > _CHECK_SECONDS:
            threads = self._threads()
            self._last_threads = time.monotonic(), threads
        return threads

    def run(
        self,
        name: str,
        job: Job,
        tasks: Iterable[Task | None],
        count: int,
        scratch: Path | None,
        at_once: int | None,
    ) -> Iterator[Entry]:
        many = self.cores >= _MANY_CORES
        inbox = self._watching([])
        flight = None
        failure: BaseException | None = None
        try:
            pace = Pace(self.task_cost() if count > AT_A_TIME else USUAL_COST, count)
            parcel = Parcel.of(job, scratch)
            flight = Flight(name, parcel, iter(tasks), count, pace, self.cores, at_once)
            if many and scratch and is_local(scratch):  # one driver cannot flush for so many
                flight.flush_below = scratch.parent
            flight.topic = self._posted.topic if self._posted else None
            while flight.futures or (flight.unsent and not failure):
                if many and not at_once and count > AT_A_TIME:
                    flight.widen(self._recent_threads())
                while not failure and (futures := flight.send(self.client)):
                    inbox.watch(futures)
                    self.dask_tasks += len(futures)
                    if not inbox.ended.empty():
                        break
                self.backlog[flight.prefix] = flight.unfinished
                if flight.held_back and not failure and inbox.ended.empty():
                    time.sleep(_HELD_SECONDS)
                    continue
                for ended in self._some(inbox):
                    flight.land(ended.future)
                    if ended.status == "finished":
                        entries, seconds = open_outcome(ended.outcome)
                        pace.timed(len(entries), seconds)
                        yield from entries
                    else:  # those in flight may finish, so that their work is kept for the resume
                        failure = failure or _explain(name, ended)
        except ClosedClientError as error:
            raise TilegraphError(f"{_LOST} The same command resumes.") from error
        finally:
            if flight:
                self.backlog.pop(flight.prefix, None)
                for future in flight.futures:
                    future.release()
        if failure:
            raise failure

    def _some(self, inbox: Inbox) -> Iterator[Ended]:
        """The next result and those that have come with it, which are then replaced together."""
        yield self._next(inbox)
        for _ in range(min(inbox.ended.qsize(), AT_A_TIME - 1)):
            yield inbox.ended.get()


def _explain(name: str, ended: Ended) -> BaseException:
    if ended.status != "error":
        return TilegraphError(f"{name}: {_LOST} The same command resumes.")
    _, error, traceback = ended.outcome
    if isinstance(error, KilledWorker):
        return TilegraphError(
            f"{name}: workers died each time they ran one tile, most likely for lack of memory. "
            "Give them more, or start again with a smaller --tile and --overwrite."
        )
    return error.with_traceback(traceback)
