"""What travels in one dask task: a pass's job, and some of its tiles."""

import hashlib
import pickle
import threading
import time
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context, copy_context
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from pathlib import Path
from weakref import WeakKeyDictionary

import cloudpickle
from distributed import Worker, get_worker
from distributed.core import Status

from tilegraph._version import __version__
from tilegraph.engine.cluster.inbox import post
from tilegraph.engine.resume.lease import checking_writes
from tilegraph.engine.resume.ledger import Entry
from tilegraph.engine.resume.pool import Job, Task, perform
from tilegraph.errors import TilegraphError
from tilegraph.io.storage.flushing import flush_all
from tilegraph.io.storage.paths import write_whole
from tilegraph.io.storage.receipts import Receipt

_INLINE_BYTES = 64 << 10  # a larger job reaches workers through storage, not the scheduler
_JOBS_KEPT = 16  # unpickled, in each worker process
_GONE = Status.closing, Status.closed, Status.failed

_jobs: OrderedDict[str, Job] = OrderedDict()
_threads: WeakKeyDictionary[Worker, ThreadPoolExecutor] = WeakKeyDictionary()
_sharing = threading.Lock()


@dataclass(frozen=True)
class Parcel:
    """A pickled job, or where to find it. Each worker process unpacks it once."""

    digest: str
    content: bytes | Path
    version: str

    @classmethod
    def of(cls, job: Job, scratch: Path | None) -> "Parcel":
        data = cloudpickle.dumps(job)
        digest = hashlib.sha256(data).hexdigest()
        if len(data) <= _INLINE_BYTES or scratch is None:
            return cls(digest, data, __version__)
        file = scratch / "jobs" / digest
        write_whole(file, data)
        return cls(digest, file, __version__)

    def open(self) -> Job:
        if self.version != __version__:  # a worker that joined after the check at the start
            raise TilegraphError(f"A worker runs tilegraph {__version__}, not {self.version}.")
        with _sharing:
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


@dataclass(frozen=True)
class Batch:
    """One opaque argument, since dask would search a list for things to compute."""

    parcel: Parcel
    tasks: bytes  # pickled, so that the scheduler passes them on unopened
    wide: bool  # its tiles spread over all the threads of the worker
    flush_below: Path | None  # if the worker is to flush its files: the folder that holds them all
    topic: str | None = None  # to which the outcome is posted, if any
    key: str = ""  # of the dask task


def perform_batch(batch: Batch) -> bytes:
    """The outcome, for `open_outcome`."""
    worker = get_worker()
    tasks: list[Task] = pickle.loads(batch.tasks)
    attempt = partial(_perform_timed, worker, batch.parcel.open())
    if batch.wide:
        contexts = [copy_context() for _ in tasks]  # in which a user's function finds the worker
        results = list(_threads_of(worker).map(Context.run, contexts, repeat(attempt), tasks))
    else:
        results = list(map(attempt, tasks))
    entries = [entry for entry, _ in results]
    if batch.flush_below:
        files = (receipt.file for entry in entries for receipt in entry.receipts)
        flush_all(files, top=batch.flush_below)
    # Plain tuples unpickle several times as quickly as named ones, and the driver gets them all.
    rows = [(task, list(map(tuple, receipts)), note) for task, receipts, note, _ in entries]
    outcome = pickle.dumps((rows, bool(batch.flush_below), sum(seconds for _, seconds in results)))
    if batch.topic:
        post(worker, batch.topic, batch.key, outcome)
    return outcome


def open_outcome(outcome: bytes) -> tuple[list[Entry], float]:
    """The entries of a batch's tiles, and the sum of the seconds that they took."""
    rows, flushed, seconds = pickle.loads(outcome)
    entries = [
        Entry(task, list(map(Receipt._make, receipts)), note, flushed)
        for task, receipts, note in rows
    ]
    return entries, seconds


def _perform_timed(worker: Worker, job: Job, task: Task) -> tuple[Entry, float]:
    def check() -> None:
        if worker.status in _GONE:  # its tiles have been given to others
            raise TilegraphError("This worker has left its cluster, so its tasks go no further.")

    check()
    started = time.perf_counter()
    with checking_writes(check):
        return perform(job, task), time.perf_counter() - started


def _threads_of(worker: Worker) -> ThreadPoolExecutor:
    """As many as dask's own. All wide tasks share them, so no more tiles are at work than that."""
    with _sharing:
        if worker not in _threads:
            _threads[worker] = ThreadPoolExecutor(worker.state.nthreads, "tilegraph-tile")
        return _threads[worker]
