"""A child process that does the tasks of one thread, so that they have a GIL of their own.

It speaks to its parent through its standard input and output, and ends when those close. It is
only an aid: whatever goes wrong in it, the thread does that task itself.
"""

import contextlib
import gc
import importlib
import os
import pickle
import subprocess
import sys
import threading
from functools import lru_cache
from typing import IO, Any

import cloudpickle
from threadpoolctl import threadpool_limits

from tilegraph.engine.cluster.resources import keep_freed_memory
from tilegraph.engine.resume.ledger import Entry
from tilegraph.engine.resume.pool import Task, perform

_PRELOADED = "tilegraph.steps.", "tilegraph.io."  # as far as the parent has loaded them
_JOBS_KEPT = 4  # unpickled; a few passes may be under way at once
_GONE = OSError, EOFError, ValueError, pickle.UnpicklingError  # how a closed pipe shows


class Child:
    """For one thread at a time. It starts in the background, and takes tasks once it is `ready`."""

    def __init__(self) -> None:
        self.ready = False
        self._last_job = b""
        # With the parent's path and nothing before it, so that both run the same code.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        modules = [name for name in list(sys.modules) if name.startswith(_PRELOADED)]
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, *modules],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
        )
        threading.Thread(target=self._await_start, daemon=True).start()

    def perform(self, job: bytes, task: Task) -> Entry | None:
        """Of a pickled job. None if the task failed, or the child has ended."""
        pickled = cloudpickle.dumps(task)
        news = None if job is self._last_job else job
        self._last_job = job
        try:
            _send(self._process.stdin, (news, pickled))
            return pickle.load(self._process.stdout)
        except _GONE:
            self.close()  # so that it cannot still be writing when the task is done again
            return None

    def close(self) -> None:
        self.ready = False
        self._process.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with contextlib.suppress(OSError):
                pipe.close()

    def _await_start(self) -> None:
        with contextlib.suppress(*_GONE):
            self.ready = pickle.load(self._process.stdout)


def _send(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _serve(modules: list[str]) -> None:
    to_parent = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a library's print would spoil the answers
    keep_freed_memory()
    gc.disable()  # as the command does, while it loads what will last
    for module in modules:
        importlib.import_module(module)
    gc.freeze()
    gc.set_threshold(50_000)
    gc.enable()
    threadpool_limits(1)
    opened = lru_cache(_JOBS_KEPT)(pickle.loads)
    _send(to_parent, True)
    job = b""
    while True:
        news, task = pickle.load(sys.stdin.buffer)
        job = news or job
        entry = None
        with contextlib.suppress(Exception):
            entry = perform(opened(job), pickle.loads(task))
        _send(to_parent, entry)


if __name__ == "__main__":
    with contextlib.suppress(*_GONE):
        _serve(sys.argv[1:])
