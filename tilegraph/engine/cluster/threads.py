"""Tasks on threads of this process. They need no scheduler, which takes a second to start."""

import pickle
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from queue import Empty, SimpleQueue

import cloudpickle
from threadpoolctl import threadpool_limits

from tilegraph.engine.cluster.window import Window
from tilegraph.engine.resume.ledger import Entry
from tilegraph.engine.resume.pool import Job, Task, perform
from tilegraph.errors import TilegraphError

_WINDOW = 4  # tasks in flight for each core
_STOP_SECONDS = 0.2  # between looks at whether the run was stopped


@dataclass
class _Pass:
    """What the threads share with the driver of one pass."""

    job: Job
    outcomes: SimpleQueue[tuple[int, Entry | BaseException]] = field(default_factory=SimpleQueue)
    abandoned: bool = False  # nobody waits for its tasks any more

    def attempt(self, number: int, task: Task) -> None:
        if self.abandoned:
            return
        try:
            self.outcomes.put((number, _perform_with_retry(self.job, task)))
        except BaseException as error:
            self.outcomes.put((number, error))


def _perform_with_retry(job: Job, task: Task) -> Entry:
    """A task gets a second try, as on a cluster: storage can fail for a moment."""
    with suppress(Exception):
        return perform(job, task)
    return perform(job, task)


class ThreadPool:
    """Several drivers may share one pool, as the inputs of a batch do."""

    def __init__(self, cores: int) -> None:
        self.cores = cores
        self.stopping = threading.Event()
        self._waiting: SimpleQueue[tuple[_Pass, int, Task] | None] = SimpleQueue()
        for _ in range(cores):
            # A kernel cannot be interrupted, and a program that was stopped must not wait for it.
            threading.Thread(target=self._work, name="tilegraph-worker", daemon=True).start()

    def close(self) -> None:
        """Each thread ends once its task has."""
        for _ in range(self.cores):
            self._waiting.put(None)

    def run(
        self,
        name: str,
        job: Job,
        tasks: Iterable[Task | None],
        count: int,
        scratch: Path | None,
        at_once: int | None,
    ) -> Iterator[Entry]:
        # The threads get a copy of the job, so what works here also works on a cluster.
        current = _Pass(pickle.loads(cloudpickle.dumps(job)))
        unsent = iter(tasks)
        window = Window(at_once or _WINDOW * self.cores)
        failure: BaseException | None = None
        try:
            while True:
                while window.sent < count and not failure and window.has_room:
                    if (task := next(unsent)) is None:
                        break
                    self._waiting.put((current, window.add(), task))
                if not window:
                    break
                number, outcome = self._next(current)
                window.remove(number)
                if isinstance(outcome, BaseException):
                    # Those in flight may finish, so that their work is kept for the resume.
                    failure = failure or outcome
                else:
                    yield outcome
        finally:
            current.abandoned = True
        if failure:
            raise failure

    def _next(self, current: _Pass) -> tuple[int, Entry | BaseException]:
        while not self.stopping.is_set():
            with suppress(Empty):
                return current.outcomes.get(timeout=_STOP_SECONDS)
        raise TilegraphError("stopped")

    def _work(self) -> None:
        while work := self._waiting.get():
            _Pass.attempt(*work)
            del work  # or an idle thread would keep the job, and all that it holds


@contextmanager
def thread_pool(cores: int) -> Iterator[ThreadPool]:
    """A pool of `cores` threads. Meanwhile, libraries are held to one thread each."""
    pool = ThreadPool(cores)
    try:
        with threadpool_limits(1):
            yield pool
    finally:
        pool.close()
