"""Progress and messages on standard error: bars on a terminal, plain timed lines in a job log."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from tilegraph.engine.progress import Progress, Watcher

log = logging.getLogger("tilegraph")
_LEAST_SECONDS = 1  # of a pass, before its pace says anything of the time left
_LINE_SECONDS = 10
# These log tracebacks of a lost connection, which our own error explains.
_NOISY = "tornado.application", "distributed.batched", "distributed.client"


class _Handler(logging.Handler):
    def __init__(self, *, timed: bool) -> None:
        super().__init__()
        self._timed = timed

    def emit(self, record: logging.LogRecord) -> None:
        stamp = time.strftime("%Y-%m-%d %H:%M:%S ") if self._timed else ""
        kind = "Warning: " if record.levelno >= logging.WARNING else ""
        # Looked up each time: while a bar shows, rich stands in for the stream.
        print(f"{stamp}{kind}{record.getMessage()}", file=sys.stderr, flush=True)


class _Lines:
    """A line when a stage begins, and then one every few seconds."""

    def __init__(self) -> None:
        self._name = ""
        self._began = self._said = time.monotonic()

    def __call__(self, progress: Progress) -> None:
        now = time.monotonic()
        new_stage = progress.name.partition("/")[0] != self._name.partition("/")[0]
        if progress.name != self._name:
            self._name, self._began = progress.name, now
        if not new_stage and now - self._said < _LINE_SECONDS:
            return
        self._said, computed = now, progress.done - progress.reused
        line = f"{progress.name}: {progress.done} of {progress.total}"
        if computed and now - self._began >= _LEAST_SECONDS:
            left = (now - self._began) / computed * (progress.total - progress.done)
            line += f", {timedelta(seconds=round(left))} left"
        log.info(line)


@contextmanager
def _bar() -> Iterator[Watcher]:
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
    )
    screen = console.Console(stderr=True, markup=False, highlight=False)
    with progress.Progress(*columns, console=screen, transient=True, redirect_stdout=False) as bar:
        task, name = bar.add_task("starting", total=None), ""

        def show(now: Progress) -> None:
            nonlocal name
            if now.name != name:
                name = now.name
                bar.reset(task, description=name, total=now.total, completed=now.done)
            bar.update(task, completed=now.done, total=now.total)

        yield show


@contextmanager
def watching(*, quiet: bool) -> Iterator[Watcher | None]:
    """Show a run's messages, and yield what shows its progress. `quiet` leaves only warnings."""
    terminal = sys.stderr.isatty()
    handler = _Handler(timed=not terminal)
    log.addHandler(handler)
    for name in _NOISY:
        logging.getLogger(name).disabled = True
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        if quiet or not terminal:
            yield None if quiet else _Lines()
        else:
            with _bar() as show:
                yield show
    finally:
        log.removeHandler(handler)
