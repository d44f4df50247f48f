"""Where tasks run. `InlinePool` is the calling thread; `engine.cluster` has the other pools."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Protocol

from tilegraph.engine.resume.ledger import Entry
from tilegraph.engine.resume.packing import pack_quickly
from tilegraph.errors import TilegraphError
from tilegraph.io.storage.receipts import collecting_receipts

Job = Callable[[int, Any], Any]
"""The work of one pass: from a task's number, and what the driver gave it, to plain data."""

Task = tuple[int, Any]

_reasons: ContextVar[tuple[Callable[[], bool], ...]] = ContextVar("to give up", default=())


class Pool(Protocol):
    def run(
        self,
        name: str,
        job: Job,
        tasks: Iterable[Task | None],
        count: int,
        scratch: Path | None,
        at_once: int | None,
    ) -> Iterator[Entry]:
        """Run `count` tasks, and yield their results as they come.

        A None among `tasks` says that no more are ready until another result has been yielded.
        """


@contextmanager
def giving_up(when: Callable[[], bool]) -> Iterator[None]:
    """Passes that this thread runs within the block end as soon as `when()` is true."""
    token = _reasons.set((*_reasons.get(), when))
    try:
        yield
    finally:
        _reasons.reset(token)


def check_still_wanted() -> None:
    """Raises if this thread's pass is to be given up. A pool keeps asking while it waits."""
    if any(reason() for reason in _reasons.get()):
        raise TilegraphError("stopped")


def perform(job: Job, task: Task) -> Entry:
    with collecting_receipts() as receipts:
        note = job(*task)
    return Entry(task[0], receipts, pack_quickly(note))


class InlinePool:
    def run(
        self,
        name: str,
        job: Job,
        tasks: Iterable[Task | None],
        count: int,
        scratch: Path | None,
        at_once: int | None,
    ) -> Iterator[Entry]:
        return (perform(job, task) for task in tasks if task)
