"""What travels in one dask task: a pass's job, and some of its tiles."""

import hashlib
import pickle
import threading
import time
from collections import OrderedDict
from dataclasses import dataclass
from pathlib import Path

import cloudpickle
from distributed import get_worker
from distributed.core import Status

from tilegraph._version import __version__
from tilegraph.engine.resume.lease import writing_while
from tilegraph.engine.resume.ledger import Entry
from tilegraph.engine.resume.pool import Job, Task, perform
from tilegraph.errors import TilegraphError
from tilegraph.io.storage.flushing import flush_all
from tilegraph.io.storage.paths import write_whole

_INLINE_BYTES = 64 << 10  # a larger job reaches workers through storage, not the scheduler
_JOBS_KEPT = 16  # unpickled, in each worker process
_GONE = Status.closing, Status.closed, Status.failed

_jobs: OrderedDict[str, Job] = OrderedDict()
_unpacking = threading.Lock()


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


@dataclass(frozen=True)
class Batch:
    """One opaque argument, since dask would search a list for things to compute."""

    parcel: Parcel
    tasks: bytes  # pickled, so that the scheduler passes them on unopened
    flush_below: Path | None  # if the worker is to flush its files: the folder that holds them all


def perform_batch(batch: Batch) -> tuple[list[Entry], float]:
    """The tasks' entries, and the seconds that they took."""
    job = batch.parcel.open()
    tasks: list[Task] = pickle.loads(batch.tasks)
    worker = get_worker()
    started = time.perf_counter()
    with writing_while(lambda: worker.status not in _GONE):
        entries = [perform(job, task) for task in tasks]
    if batch.flush_below:
        files = (receipt.file for entry in entries for receipt in entry.receipts)
        flush_all(files, top=batch.flush_below)
        entries = [entry._replace(flushed=True) for entry in entries]
    return entries, time.perf_counter() - started
