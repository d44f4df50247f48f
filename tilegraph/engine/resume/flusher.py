"""Flushes a run's tiles and ledger pages to the disk in batches, while the work goes on."""

import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from tilegraph.io.storage.flushing import flush_all

FLUSHED = ".flushed"  # the suffix of an empty file beside a page that is on the disk with its tiles
# Most intermediates of a short run are deleted sooner than this, and never need to reach the disk.
# Linux holds written files in memory for as long, so flushing sooner only adds work.
PAGE_SECONDS = 30.0
# An output's tiles must be flushed in the end, so starting early keeps that wait short.
_OUTPUT_SECONDS = 0.5


class Flusher:
    """Its thread runs only while something waits to be flushed."""

    def __init__(self, work: Path) -> None:
        self._work = work
        self._intermediates = str(work / "tiles")
        self._pages: list[tuple[Path, list[str]]] = []
        self._outputs: list[str] = []
        self._oldest = 0.0  # when the first waiting page was added
        self._failure: OSError | None = None
        self._thread: threading.Thread | None = None
        self._queueing = threading.Lock()
        self._flushing = threading.Lock()
        self._stopped = threading.Event()

    def add(self, page: Path, files: Iterable[str]) -> None:
        """Queue a ledger page, with the files that it vouches for."""
        if self._failure:
            raise self._failure
        listed = list(files)
        with self._queueing:
            if not self._pages:
                self._oldest = time.monotonic()
            self._pages.append((page, listed))
            self._outputs += [file for file in listed if not file.startswith(self._intermediates)]
            if self._thread is None:
                self._thread = threading.Thread(target=self._run, daemon=True)
                self._thread.start()

    def flush_pages(self) -> None:
        """Flush every waiting page with its files, and only then mark it as flushed."""
        with self._flushing:
            with self._queueing:
                pages, self._pages = self._pages, []
            self._flush(file for page, files in pages for file in (*files, str(page)))
            for page, _ in pages:
                with suppress(FileNotFoundError):  # an iteration that starts again clears its pages
                    page.with_suffix(FLUSHED).touch()

    def stop(self) -> None:
        """Leave the rest to the operating system. Raises if a flush has failed."""
        self._stopped.set()
        if thread := self._thread:
            thread.join()
        if self._failure:
            raise self._failure

    def _run(self) -> None:
        while not self._stopped.wait(min(_OUTPUT_SECONDS, PAGE_SECONDS)):
            with self._queueing:
                if not self._pages:
                    self._thread = None
                    return
                outputs, self._outputs = self._outputs, []
            try:
                self._flush(outputs)
                if time.monotonic() - self._oldest >= PAGE_SECONDS:
                    self.flush_pages()
            except OSError as error:
                self._failure = error
                return
            except RuntimeError:  # Python is ending, and starts no more threads
                return

    def _flush(self, files: Iterable[str]) -> None:
        flush_all(files, top=self._work.parent)
