"""How the outcomes of dask tasks reach the driver.

Fetching a result takes five messages, and costs the scheduler as much as all the rest of its task.
So on many cores a task also *posts* its outcome, as an event that travels with the news of its end.
Only an outcome that did not come that way is fetched.
"""

import asyncio
import uuid
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, Literal, NamedTuple

from distributed import Client, Future, Scheduler, Worker, as_completed

_MOST_POSTED_BYTES = 256 << 10  # a scheduler keeps the last thousand events of a topic


def post(worker: Worker, topic: str, key: str, outcome: bytes) -> None:
    """Send the outcome of the task that has this key, unless it is large."""
    if len(outcome) <= _MOST_POSTED_BYTES:
        worker.log_event(topic, (key, outcome))


class Posted:
    """The outcomes that have been posted to one pool, and that no inbox has taken yet."""

    def __init__(self, client: Client) -> None:
        self.topic = f"tilegraph-{uuid.uuid4().hex}"
        self.outcomes: dict[Any, bytes] = {}  # by the task's key
        self._client = client
        client.subscribe_topic(self.topic, self._receive)

    def close(self) -> None:
        """Leave nothing in the memory of a scheduler that outlasts the pool, if it can be told."""
        self.outcomes.clear()
        with suppress(Exception):
            self._client.unsubscribe_topic(self.topic)
            self._client.run_on_scheduler(_forget_events, self.topic)

    def _receive(self, event: tuple[float, tuple[str, bytes]]) -> None:
        _, (key, outcome) = event
        self.outcomes[key] = outcome


def _forget_events(topic: str, dask_scheduler: Scheduler) -> None:
    dask_scheduler._broker.truncate(topic)


class Ended(NamedTuple):
    future: Future  # released, so it knows no more than its key
    status: Literal["finished", "error", "cancelled"]
    outcome: Any  # its result; or the type, value and traceback of its error


class Inbox:
    """Each watched future comes into `ended`. The work is done on the client's own thread."""

    def __init__(self, client: Client, posted: Posted | None = None) -> None:
        self.ended: SimpleQueue[Ended] = SimpleQueue()
        self._loop: Any = client.loop
        self._posted = posted.outcomes if posted else {}

    def watch(self, futures: list[Future]) -> None:
        self._loop.add_callback(self._receive, futures)

    async def _receive(self, futures: list[Future]) -> None:
        async with asyncio.TaskGroup() as fetches:
            async for future in as_completed(futures, raise_errors=False, loop=self._loop):
                outcome = self._posted.pop(future.key, None)
                if outcome is not None and future.status == "finished":
                    self._deliver(future, outcome)
                else:
                    fetches.create_task(self._fetch(future))

    async def _fetch(self, future: Future) -> None:
        fetched = as_completed([future], with_results=True, raise_errors=False, loop=self._loop)
        self._deliver(*await anext(fetched))

    def _deliver(self, future: Future, outcome: Any) -> None:
        if future.status == "error":
            self.ended.put(Ended(future, "error", outcome))
        elif future.cancelled() or isinstance(outcome, BaseException):
            self.ended.put(Ended(future, "cancelled", outcome))
        else:  # even if dask has lost the result since, with its worker
            self.ended.put(Ended(future, "finished", outcome))
        future.release()  # from any other thread, this one would have to be woken for it
