"""The record of which tasks of one pass are done. Only the driver writes it.

A missing shard may be a blank tile, so a tile counts as done only once it is recorded here, with a
receipt for each file that it wrote. A page is written soon, which is enough to outlast a kill, and
flushed later. A power cut may spoil the files of a page that was not flushed, so a resumed run
reads those to check them; for the rest, their length is enough.
"""

import os
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, cast

from tilegraph.engine.resume import flusher
from tilegraph.engine.resume.lease import Lease
from tilegraph.engine.resume.packing import pack_quickly, unpack
from tilegraph.io.storage.paths import is_local, size_of, write_whole
from tilegraph.io.storage.receipts import Receipt, read_receipt

_SHARE_AT_RISK = 1 / 20  # of a pass's work so far: what a kill may lose
_SHARE_OF_TIME = 1 / 10  # of the driver's: what it may spend waiting for pages to be stored
_LONGEST_WAIT = 30.0  # seconds between pages
_MOST_BYTES = 8 << 20  # of results that wait for their page


class Entry(NamedTuple):
    task: int
    receipts: list[Receipt]
    note: bytes  # what the task returned, packed
    flushed: bool = False  # its files are known to have reached the disk


class Ledger:
    """Pages of entries, each a file that appears whole, since objects cannot be appended to."""

    def __init__(
        self, folder: Path, flushing: flusher.Flusher | None = None, lease: Lease | None = None
    ) -> None:
        self._store = lease.write if lease else write_whole
        self._folder = folder
        self._flusher = flushing
        self._local = is_local(folder)
        self._pending: list[Entry] = []
        self._pending_bytes = 0
        self._ways: dict[str, str] = {}  # to each folder of tiles, from this one
        self._opened = time.monotonic()
        self._page_due = self._opened
        self._names = {file.name for file in folder.iterdir()} if folder.exists() else set()
        self._pages = sorted(name for name in self._names if name[0].isdigit() and "." not in name)
        self._next = int(self._pages[-1].partition("-")[0]) + 1 if self._pages else 0

    def entries(self) -> Iterator[Entry]:
        """What earlier runs recorded. A damaged page is passed over, and its tasks run again."""
        for name in self._pages:
            try:
                page = unpack((self._folder / name).read_bytes())
            except ValueError:
                continue
            flushed = not self._local or name + flusher.FLUSHED in self._names
            for task, stored, note in page:
                receipts = [Receipt(self._absolute(file), *rest) for file, *rest in stored]
                yield Entry(task, receipts, note, flushed)

    def add(self, entry: Entry) -> None:
        self._pending.append(entry)
        self._pending_bytes += len(entry.note)
        if time.monotonic() >= self._page_due or self._pending_bytes > _MOST_BYTES:
            self.write_page()

    def write_page(self) -> None:
        """Record the entries that have been added since the last page."""
        if self._pending:
            page = self._folder / f"{self._next:08d}-{uuid.uuid4().hex[:8]}"
            content = pack_quickly([self._as_stored(entry) for entry in self._pending])
            started = time.monotonic()
            self._store(page, content)
            now = time.monotonic()
            wait = max((now - self._opened) * _SHARE_AT_RISK, (now - started) / _SHARE_OF_TIME)
            self._page_due = now + min(wait, _LONGEST_WAIT)
            self._next += 1
            if self._flusher:
                unflushed = (entry for entry in self._pending if not entry.flushed)
                receipts = (receipt for entry in unflushed for receipt in entry.receipts)
                self._flusher.add(page, (receipt.file for receipt in receipts))
        self._pending = []
        self._pending_bytes = 0

    def finish(self) -> None:
        """End a pass. A long one is flushed now, since what it read may be cleared away next."""
        self.write_page()
        if self._flusher and time.monotonic() - self._opened >= flusher.PAGE_SECONDS:
            self._flusher.flush_pages()

    def intact(self, entry: Entry) -> bool:
        """Whether every file of an entry is still as it was written."""
        for receipt in entry.receipts:
            file = self._path(receipt.file)
            if size_of(file) != receipt.size:
                return False
            if receipt.size and not entry.flushed and read_receipt(file) != receipt:
                return False
        return True

    def _as_stored(self, entry: Entry) -> list[Any]:
        receipts = [[self._relative(file), size, crc] for file, size, crc in entry.receipts]
        return [entry.task, receipts, entry.note]

    def _path(self, file: str) -> Path:
        return Path(file) if self._local else cast(Any, self._folder).with_segments(file)

    # Paths are kept relative, so that an unfinished output still resumes after a move.
    def _relative(self, file: str) -> str:
        if not self._local:
            return file
        folder, _, name = file.rpartition(os.sep)
        if folder not in self._ways:
            self._ways[folder] = os.path.relpath(folder or os.curdir, self._folder)
        return f"{self._ways[folder]}{os.sep}{name}"

    def _absolute(self, file: str) -> str:
        return os.path.normpath(self._folder / file) if self._local else file
