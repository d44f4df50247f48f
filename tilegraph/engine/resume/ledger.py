"""The record of which tasks of one pass are done. Only the driver writes it.

A missing shard may be a blank tile, so a tile counts as done only once it is recorded here, with
the length of each file that it wrote.
"""

import os
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, cast

from tilegraph.engine.resume.packing import pack, unpack
from tilegraph.io.storage.paths import PARTIAL, is_local, size_of, write_whole

_LONGEST_WAIT = 30.0  # seconds
_MOST_BYTES = 8 << 20


class Entry(NamedTuple):
    task: int
    receipts: list[tuple[str, int]]  # each file written, and its length
    note: bytes  # what the task returned, packed


class Ledger:
    """Pages of entries, each a file that appears whole, since objects cannot be appended to."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._pending: list[Entry] = []
        self._bytes = 0
        self._opened = self._flushed = time.monotonic()
        pages = folder.iterdir() if folder.exists() else ()
        self._pages = sorted(page.name for page in pages if not page.name.endswith(PARTIAL))
        self._next = int(self._pages[-1].partition("-")[0]) + 1 if self._pages else 0

    def entries(self) -> Iterator[Entry]:
        """What earlier runs recorded. A damaged page is passed over, and its tasks run again."""
        for name in self._pages:
            try:
                page = unpack((self._folder / name).read_bytes())
            except ValueError:
                continue
            for task, receipts, note in page:
                yield Entry(task, [(self._full(file), size) for file, size in receipts], note)

    def add(self, entry: Entry) -> None:
        self._pending.append(entry)
        self._bytes += len(entry.note)
        now = time.monotonic()
        # A kill loses at most a twentieth of the work, and a long pass still writes few pages.
        wait = min((now - self._opened) / 20, _LONGEST_WAIT)
        if now - self._flushed >= wait or self._bytes > _MOST_BYTES:
            self.flush()

    def flush(self) -> None:
        page = [
            [task, [(self._short(file), size) for file, size in receipts], note]
            for task, receipts, note in self._pending
        ]
        if page:
            write_whole(self._folder / f"{self._next:08d}-{uuid.uuid4().hex[:8]}", pack(page))
            self._next += 1
        self._pending, self._bytes, self._flushed = [], 0, time.monotonic()

    def intact(self, entry: Entry) -> bool:
        """Whether every file of an entry is still there, at its length."""
        place: Any = Path if is_local(self._folder) else cast(Any, self._folder).with_segments
        return all(size_of(place(file)) == size for file, size in entry.receipts)

    # Paths are kept relative, so that an unfinished output still resumes after a move.
    def _short(self, file: str) -> str:
        return os.path.relpath(file, self._folder) if is_local(self._folder) else file

    def _full(self, file: str) -> str:
        return os.path.normpath(self._folder / file) if is_local(self._folder) else file
