"""Tasks on threads of this process. They need no scheduler, which takes a second to start.

Threads share a GIL. For work that holds it much, all threads but one hand their tasks to a `Child`.
"""

import pickle
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from queue import Empty, SimpleQueue

import cloudpickle
from threadpoolctl import threadpool_limits

from tilegraph.engine.cluster.child import Child
from tilegraph.engine.cluster.window import Window
from tilegraph.engine.resume.ledger import Entry
from tilegraph.engine.resume.pool import Job, Task, check_still_wanted, perform
from tilegraph.errors import TilegraphError

_WINDOW = 4  # tasks in flight for each core
_STOP_SECONDS = 0.2  # between looks at whether the run was stopped


@dataclass
class _Pass:
    """What the threads share with the driver of one pass."""

    pickled: bytes
    job: Job  # a copy, so what works here also works on a cluster
    outcomes: SimpleQueue[tuple[int, Entry | BaseException]] = field(default_factory=SimpleQueue)
    abandoned: bool = False  # nobody waits for its tasks any more

    def attempt(self, number: int, task: Task, child: Child | None) -> None:
        if self.abandoned:
            return
        try:
            self.outcomes.put((number, self._perform(task, child)))
        except BaseException as error:
            self.outcomes.put((number, error))

    def _perform(self, task: Task, child: Child | None) -> Entry:
        """A task gets a second try, as on a cluster: storage can fail for a moment.

        That one is never a child's, so an error is raised here, with its traceback.
        """
        with suppress(Exception):
            if not (child and child.ready):
                return perform(self.job, task)
            if entry := child.perform(self.pickled, task):
                return entry
        if self.abandoned:  # as when its child was ended with the run
            raise TilegraphError("stopped")
        return perform(self.job, task)


class ThreadPool:
    """Several drivers may share one pool, as the inputs of a batch do."""

    def __init__(self, cores: int) -> None:
        self.cores = cores
        self.stopping = threading.Event()
        self._waiting: SimpleQueue[tuple[_Pass, int, Task] | None] = SimpleQueue()
        self._children: dict[int, Child] = {}  # by thread
        for thread in range(cores):
            # A kernel cannot be interrupted, and a program that was stopped must not wait for it.
            threading.Thread(None, self._work, "tilegraph-worker", [thread], daemon=True).start()

    def start_children(self) -> None:
        """One for each thread but the first. Threads do their own tasks until theirs is ready."""
        with suppress(OSError):  # as where no more processes are allowed
            for thread in range(len(self._children) + 1, self.cores):
                self._children[thread] = Child()

    def close(self) -> None:
        """Each thread ends once its task has."""
        for child in self._children.values():
            child.close()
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
        pickled = cloudpickle.dumps(job)
        current = _Pass(pickled, pickle.loads(pickled))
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
            check_still_wanted()
            with suppress(Empty):
                return current.outcomes.get(timeout=_STOP_SECONDS)
        raise TilegraphError("stopped")

    def _work(self, thread: int) -> None:
        while work := self._waiting.get():
            _Pass.attempt(*work, self._children.get(thread))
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
