"""Tasks on dask.distributed, through a bounded window, so memory does not grow with the image."""

import itertools
import logging
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker, as_completed
from distributed.client import ClosedClientError

from tilegraph.engine.cluster.batches import Batch, Parcel, perform_batch
from tilegraph.engine.cluster.pacing import USUAL_COST, Pace
from tilegraph.engine.resume.ledger import Entry
from tilegraph.engine.resume.pool import Job, Task
from tilegraph.errors import TilegraphError
from tilegraph.io.storage.paths import is_local

_MANY_CORES = 64  # from here on, the scheduler and the driver can be what a run waits for
_PROBES = 64  # empty tasks, by which the scheduler is timed
_COSTS = 0.0002, 0.01  # seconds for a task; beyond these, the probes met something else
_AT_A_TIME = 64  # tasks in one message to the scheduler, which starts none until it has read all
_LEAD = 16  # windows by which the newest task may lead the oldest, whose result others wait on
_LOOK_SECONDS = 0.2  # between looks at whether the run was stopped
_HELD_SECONDS = 0.01  # between looks at whether the pace lets more tasks go
_CHECK_SECONDS = 2  # between looks at whether there is any worker
_NOTICE_SECONDS = 60  # between messages while there is none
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

    def call(self, name: str, function: Callable[[], Any]) -> Any:
        """Run one function on any worker, waiting for one if need be."""
        future = self.client.submit(function, pure=False)
        self.backlog[str(future.key)] = 1
        try:
            _, outcome = self._next(self._watching([future]))
        finally:
            del self.backlog[str(future.key)]
        if future.status != "finished":
            raise _explain(name, future, outcome)
        return outcome

    def task_cost(self) -> float:
        """The seconds that the scheduler spends on a task. It is timed once, if cores are many."""
        if self._cost is None:
            started = time.perf_counter()
            finished = self._watching(self.client.map(abs, range(_PROBES), pure=False))
            for _ in range(_PROBES):
                self._next(finished)
            cost = (time.perf_counter() - started) / _PROBES
            self._cost = min(max(cost, _COSTS[0]), _COSTS[1])
        return self._cost

    def _watching(self, futures: list[Future]) -> as_completed:
        return as_completed(futures, with_results=True, raise_errors=False, loop=self.client.loop)

    def _next(self, finished: as_completed) -> tuple[Future, Any]:
        """The next result. Nobody watches a run, so it never waits for ever, or in silence."""
        staffed = checked = said = time.monotonic()
        while True:
            if self.stopping.is_set():
                raise TilegraphError("stopped")
            if self.failure:
                raise TilegraphError(self.failure)
            with finished.thread_condition:
                if finished.has_ready() or (
                    finished.thread_condition.wait(_LOOK_SECONDS) and finished.has_ready()
                ):
                    break
            now = time.monotonic()
            if now - checked < _CHECK_SECONDS:
                continue
            checked = now
            if self._has_workers():
                staffed = said = now
            elif now - staffed > self.patience:
                raise TilegraphError(
                    f"No worker came in {self.patience:.0f} s. The same command resumes."
                )
            elif now - said > _NOTICE_SECONDS:
                said = now
                log.info("Waiting for workers: none for %.0f s", now - staffed)
        return next(finished)

    def _has_workers(self) -> bool:
        try:
            return bool(self.client.nthreads(callback_timeout=_NOTICE_SECONDS))
        except (OSError, AttributeError, RuntimeError) as error:  # closed under us
            raise TilegraphError(f"{_LOST} The same command resumes.") from error

    def run(
        self,
        name: str,
        job: Job,
        tasks: Iterable[Task | None],
        count: int,
        scratch: Path | None,
        at_once: int | None,
    ) -> Iterator[Entry]:
        # One driver cannot flush the files of many cores as fast as they write them.
        own_flush = scratch and is_local(scratch) and self.cores >= _MANY_CORES
        finished = self._watching([])
        flight = None
        failure: BaseException | None = None
        try:
            pace = Pace(self.cores, self.task_cost(), count)
            flight = _Flight(name, Parcel.of(job, scratch), iter(tasks), count, pace, at_once)
            flight.flush_below = scratch.parent if scratch and own_flush else None
            while flight.futures or (flight.unsent and not failure):
                while not failure and (futures := flight.send(self.client)):
                    finished.update(futures)
                    self.dask_tasks += len(futures)
                    if finished.has_ready():
                        break
                self.backlog[flight.prefix] = flight.unfinished
                if flight.held_back and not failure and not finished.has_ready():
                    time.sleep(_HELD_SECONDS)
                    continue
                for future, outcome in self._some(finished):
                    flight.land(future)
                    if future.status == "finished":
                        entries, seconds = outcome
                        pace.timed(len(entries), seconds)
                        yield from entries
                    else:  # those in flight may finish, so that their work is kept for the resume
                        failure = failure or _explain(name, future, outcome)
        except ClosedClientError as error:
            raise TilegraphError(f"{_LOST} The same command resumes.") from error
        finally:
            if flight:
                self.backlog.pop(flight.prefix, None)
                for future in flight.futures:
                    future.release()
        if failure:
            raise failure

    def _some(self, finished: as_completed) -> Iterator[tuple[Future, Any]]:
        """The next result and those that have come with it, which are then replaced together."""
        yield self._next(finished)
        for _ in range(_AT_A_TIME - 1):
            if finished.has_ready():
                yield next(finished)


class _Flight:
    """The dask tasks of one pass."""

    def __init__(
        self,
        name: str,
        parcel: Parcel,
        tasks: Iterator[Task | None],
        count: int,
        pace: Pace,
        at_once: int | None,
    ) -> None:
        self.prefix = f"{name.replace('/', '.').replace('-', '_')}-{uuid.uuid4().hex}"
        self.futures: dict[Future, tuple[int, int]] = {}  # its number and its tiles; oldest first
        self.unsent = self.unfinished = count  # tiles
        self.flush_below: Path | None = None
        self._parcel = parcel
        self._tasks = tasks
        self._pace = pace
        self._window = at_once or pace.window
        self._sent = 0

    @property
    def held_back(self) -> bool:
        """Whether only time keeps the next task from going."""
        return self._has_room(0) and not self._pace.may_send(self._sent)

    def send(self, client: Client) -> list[Future]:
        """Submit some of the tasks that can go now."""
        groups: list[list[Task]] = []
        while len(groups) < _AT_A_TIME and self._has_room(len(groups)):
            if not self._pace.may_send(self._sent + len(groups)) or not (group := self._take()):
                break
            groups.append(group)
        if not groups:
            return []
        numbers = range(self._sent, self._sent + len(groups))
        batches = [Batch(self._parcel, cloudpickle.dumps(g), self.flush_below) for g in groups]
        keys = [f"{self.prefix}-{number:08d}" for number in numbers]
        futures = client.map(perform_batch, batches, key=keys, pure=False, retries=1)
        for future, number, group in zip(futures, numbers, groups, strict=True):
            self.futures[future] = number, len(group)
        self._sent = numbers.stop
        return futures

    def land(self, future: Future) -> None:
        self.unfinished -= self.futures.pop(future)[1]

    def _has_room(self, more: int) -> bool:
        oldest, _ = next(iter(self.futures.values()), (self._sent, 0))
        near = self._sent + more - oldest <= _LEAD * self._window
        return bool(self.unsent) and near and len(self.futures) + more < self._window

    def _take(self) -> list[Task]:
        """The tiles for one task, of those that are ready."""
        ready = iter(lambda: next(self._tasks, None), None)
        group = list(itertools.islice(ready, self._pace.size(self.unsent)))
        self.unsent -= len(group)
        return group


def _explain(name: str, future: Future, outcome: Any) -> BaseException:
    if future.status != "error":
        return TilegraphError(f"{name}: {_LOST} The same command resumes.")
    _, error, traceback = outcome
    if isinstance(error, KilledWorker):
        return TilegraphError(
            f"{name}: workers died each time they ran one tile, most likely for lack of memory. "
            "Give them more, or start again with a smaller --tile and --overwrite."
        )
    return error.with_traceback(traceback)
