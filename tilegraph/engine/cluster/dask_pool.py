"""Tasks on dask.distributed, through a bounded window, so memory does not grow with the image."""

import hashlib
import itertools
import logging
import pickle
import threading
import time
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker, as_completed
from distributed.client import ClosedClientError

from tilegraph._version import __version__
from tilegraph.engine.resume.ledger import Entry
from tilegraph.engine.resume.pool import Job, Task, perform
from tilegraph.errors import TilegraphError
from tilegraph.io.storage.paths import write_whole

_INLINE_BYTES = 64 << 10  # a larger job reaches workers through storage, not the scheduler
_TASK_SECONDS = 0.2  # quicker tiles share a dask task, which itself costs milliseconds
_MOST_TILES = 512  # in one dask task
_WINDOW = 3  # dask tasks in flight for each core
_LEAD = 16  # windows by which the newest task may lead the oldest, whose result others wait on
_JOBS_KEPT = 16  # unpickled, in each worker process
_CHECK_SECONDS = 2  # between looks at whether there is any worker
_NOTICE_SECONDS = 60  # between messages while there is none
_LOST = "The dask scheduler was lost, or cancelled the tasks."
log = logging.getLogger("tilegraph")


@dataclass(frozen=True)
class _Parcel:
    """A pickled job, or where to find it. Each worker process unpacks it once."""

    digest: str
    content: bytes | Path
    version: str

    def open(self) -> Job:
        if self.version != __version__:  # a worker that joined after the check at the start
            raise TilegraphError(f"A worker runs tilegraph {__version__}, not {self.version}.")
        with _unpacking:
            if self.digest not in _jobs:
                data = self.content
                if not isinstance(data, bytes):
                    file, data = data, data.read_bytes()
                    if hashlib.sha256(data).hexdigest() != self.digest:
                        raise TilegraphError(f"{file} changed while the run was using it")
                _jobs[self.digest] = pickle.loads(data)
                if len(_jobs) > _JOBS_KEPT:
                    _jobs.popitem(last=False)
            _jobs.move_to_end(self.digest)
            return _jobs[self.digest]


_jobs: OrderedDict[str, Job] = OrderedDict()
_unpacking = threading.Lock()


def _wrap(job: Job, scratch: Path | None) -> _Parcel:
    data = cloudpickle.dumps(job)
    digest = hashlib.sha256(data).hexdigest()
    if len(data) <= _INLINE_BYTES or scratch is None:
        return _Parcel(digest, data, __version__)
    file = scratch / "jobs" / digest
    write_whole(file, data)
    return _Parcel(digest, file, __version__)


@dataclass(frozen=True)
class _Batch:
    """One opaque argument, since dask would search a list for things to compute."""

    parcel: _Parcel
    tasks: list[Task]


def _perform_batch(batch: _Batch) -> tuple[list[Entry], float]:
    job = batch.parcel.open()
    started = time.perf_counter()
    entries = [perform(job, task) for task in batch.tasks]
    return entries, time.perf_counter() - started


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

    def call(self, name: str, function: Callable[[], Any]) -> Any:
        """Run one function on any worker, waiting for one if need be."""
        future = self.client.submit(function, pure=False)
        finished = as_completed(
            [future], with_results=True, raise_errors=False, loop=self.client.loop
        )
        self.backlog[str(future.key)] = 1
        try:
            _, outcome = self._next(finished)
        finally:
            del self.backlog[str(future.key)]
        if future.status != "finished":
            raise _explain(name, future, outcome)
        return outcome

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
                    finished.thread_condition.wait(0.2) and finished.has_ready()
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
        tasks: Iterable[Task],
        count: int,
        scratch: Path | None,
        at_once: int | None,
    ) -> Iterator[Entry]:
        parcel, waiting = _wrap(job, scratch), iter(tasks)
        prefix = f"{name.replace('/', '.').replace('-', '_')}-{uuid.uuid4().hex}"
        window = at_once or _WINDOW * self.cores
        finished = as_completed(with_results=True, raise_errors=False, loop=self.client.loop)
        flying: dict[Future, int] = {}
        sent, size, slowest = 0, 1, 0.0
        failure: BaseException | None = None
        try:
            while True:
                while count and not failure and len(flying) < window:
                    if sent - next(iter(flying.values()), sent) > _LEAD * window:
                        break
                    # Batches shrink towards the end, so that the cores finish together.
                    batch = list(itertools.islice(waiting, max(1, min(size, count // window))))
                    future = self.client.submit(
                        _perform_batch, _Batch(parcel, batch), key=f"{prefix}-{sent:08d}", retries=1
                    )
                    flying[future] = sent
                    finished.add(future)
                    sent, count = sent + 1, count - len(batch)
                    self.dask_tasks += 1
                if not flying:
                    break
                self.backlog[prefix] = count + len(flying)
                future, outcome = self._next(finished)
                del flying[future]
                if future.status != "finished":
                    # Those in flight may finish, so that their work is kept for the resume.
                    failure = failure or _explain(name, future, outcome)
                    continue
                entries, seconds = outcome
                slowest = max(seconds / len(entries), slowest * 0.9)
                size = min(2 * size, int(_TASK_SECONDS / max(slowest, 1e-9)) or 1, _MOST_TILES)
                yield from entries
        except ClosedClientError as error:
            raise TilegraphError(f"{_LOST} The same command resumes.") from error
        finally:
            self.backlog.pop(prefix, None)
            for future in flying:
                future.release()
        if failure:
            raise failure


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
