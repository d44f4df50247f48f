"""A simulated worker: dask's own towards the scheduler, with timers in place of its threads.

dask's worker spends about 3 ms of its own on a task. Hundreds of them in one process would queue
for that one core, as they never do on their own hosts. So this one runs a task at once, notes how
long it has asked to sleep, and tells the scheduler of its end when that time has passed.
"""

import asyncio
import heapq
import pickle
import time
from collections import Counter
from types import SimpleNamespace
from typing import Any

from distributed import Worker
from distributed.comm import utils
from distributed.core import Status, error_message
from distributed.protocol import to_serialize

from tilegraph.engine.cluster import batches

slept = Counter[str]()  # seconds by pass, over all the workers of this process
_clock = SimpleNamespace(ahead=0.0)  # of the real one, by all that has been slept
_task = SimpleNamespace(sleeps=[], events=[], wide=False)  # the one that is being run


def sleep(name: str, seconds: float) -> None:
    slept[name] += seconds
    _clock.ahead += seconds
    _task.sleeps.append(seconds)


def take_slept() -> dict[str, float]:
    seconds = dict(slept)
    slept.clear()
    return seconds


def sleep_in_this_process() -> None:
    """Let the engine's tasks be timed by what they sleep, and let each job make its own entries."""
    batches.time = SimpleNamespace(perf_counter=lambda: time.perf_counter() + _clock.ahead)
    worker = SimpleNamespace(status=Status.running, log_event=lambda *e: _task.events.append(e))
    batches.get_worker = lambda: worker
    batches.perform = lambda job, task: job(*task)
    batches.flush_all = lambda files, top: None
    batches._threads_of = _no_threads
    utils.OFFLOAD_THRESHOLD = False  # or each message would be measured first


def _no_threads(_: Any) -> Any:
    _task.wide = True
    return SimpleNamespace(map=map)


class SleepingWorker(Worker):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._idle = self.state.nthreads  # of dask's threads
        self._free_at = [0.0] * self.state.nthreads  # a heap, of the threads that wide tasks share
        self._queued: dict[str, tuple[int, Any]] = {}
        self._results: dict[str, Any] = {}
        self._metrics: dict[str, Any] = {}
        self.handlers["get_data"] = self._hand_over
        self.stream_handlers["compute-task"] = self._take
        self.stream_handlers["steal-request"] = self._give_up
        self.stream_handlers["free-keys"] = self._forget
        for name in set(self.periodic_callbacks) - {"heartbeat", "keep-alive"}:
            del self.periodic_callbacks[name]

    async def get_metrics(self) -> dict[str, Any]:
        if not self._metrics:
            self._metrics = await super().get_metrics() | {"digests_total_since_heartbeat": {}}
        return self._metrics

    def _take(self, key: str, run_id: int, run_spec: Any, **_: Any) -> None:
        self._queued[key] = run_id, getattr(run_spec, "data", run_spec)
        self._start()

    def _start(self) -> None:
        while self._idle and self._queued:
            key = next(iter(self._queued))
            run_id, task = self._queued.pop(key)
            began = time.time()
            _task.sleeps, _task.events, _task.wide = [], [], False
            try:
                self._results[key] = task({})
            except Exception as error:
                self._tell("task-erred", key=key, run_id=run_id, **error_message(error))
                continue
            self._idle -= 1
            end = self._spread(began) if _task.wide else began + sum(_task.sleeps)
            left = end - time.time()
            asyncio.get_running_loop().call_later(left, self._end, key, run_id, began, _task.events)

    def _spread(self, now: float) -> float:
        """Give each tile to the thread that is free first; returns when the last will end."""
        last = now
        for seconds in _task.sleeps:
            end = max(self._free_at[0], now) + seconds
            heapq.heapreplace(self._free_at, end)
            last = max(last, end)
        return last

    def _end(self, key: str, run_id: int, began: float, events: list[Any]) -> None:
        for event in events:
            self.log_event(*event)
        span = {"action": "compute", "start": began, "stop": time.time()}
        about = {"nbytes": 100, "type": pickle.dumps(tuple), "typename": "tuple", "metadata": {}}
        self._tell("task-finished", key=key, run_id=run_id, startstops=[span], thread=0, **about)
        self._idle += 1
        self._start()

    def _give_up(self, key: str, stimulus_id: str) -> None:
        state = "ready" if self._queued.pop(key, None) else "executing"
        self._tell("steal-response", key=key, state=state, stimulus_id=stimulus_id)

    def _forget(self, keys: list[str], stimulus_id: str) -> None:
        for key in keys:
            self._queued.pop(key, None)
            self._results.pop(key, None)

    async def _hand_over(
        self, comm: Any, keys: list[str], serializers: Any = None, **_: Any
    ) -> Any:
        data = {key: to_serialize(self._results[key]) for key in keys if key in self._results}
        await comm.write({"status": "OK", "data": data}, serializers=serializers)
        await comm.read(deserializers=serializers)
        return Status.dont_reply

    def _tell(self, op: str, **message: Any) -> None:
        self.batched_send({"op": op, "stimulus_id": op, **message})
