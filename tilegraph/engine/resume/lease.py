"""A run's right to write. Once it is revoked, no write of that run can land, however late it is.

Asking before writing is not enough: a worker can be cut off between the two, and come back when its
output has been published, replaced or deleted. So each file is written into the lease's own folder,
and moved to its place from there. Revoking the lease takes that folder away, and a move that is
still to come finds nothing to move.

An object store has no folders to take away, but a marker object does as well:

    writer    put the draft, see that the marker is there, copy the draft to its place
    revoker   delete the marker, then delete the drafts
"""

import os
import shutil
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from tilegraph.errors import TilegraphError
from tilegraph.io.storage.paths import is_local, move, remove, write_whole
from tilegraph.io.storage.receipts import issue_receipt

_FOLDER = "lease"  # in the work folder
_MARKER = "held"
_PROCESS = uuid.uuid4().hex[:8]  # shared file systems slow down when many hosts write to one folder
_thread = threading.local()


@dataclass(frozen=True)
class Lease:
    """Tasks may hold it."""

    folder: Path

    @classmethod
    def take(cls, work: Path) -> "Lease":
        """A new lease on a work folder, in place of any other."""
        revoke_leases(work)
        lease = cls(work / _FOLDER / uuid.uuid4().hex)
        write_whole(lease.folder / _MARKER, b"")
        return lease

    def held(self) -> bool:
        return (self.folder / _MARKER).exists()

    def revoke(self) -> None:
        if not is_local(self.folder):
            (self.folder / _MARKER).unlink(missing_ok=True)
            remove(self.folder)
            return
        ended = self.folder.with_suffix(".ended")
        with suppress(OSError):  # it has gone, or Windows refuses while a draft is open
            self.folder.rename(ended)  # at once, while deleting would race with the writers
        for folder in (self.folder, ended):
            shutil.rmtree(folder, ignore_errors=True)

    def write(self, file: Path, data: bytes) -> None:
        """As `write_whole`. Raises `TilegraphError`, with `file` untouched, if it comes too late."""
        _check_writer()
        draft = self.folder / _PROCESS / uuid.uuid4().hex
        try:
            if is_local(draft):
                self._write_file(draft, file, data)
            else:
                self._write_object(draft, file, data)
        except FileNotFoundError as error:
            if self.held():
                raise
            raise self._too_late() from error
        issue_receipt(file, data)

    def _write_file(self, draft: Path, file: Path, data: bytes) -> None:
        try:
            draft.parent.mkdir(exist_ok=True)  # but not its parent, which only `take` makes
            draft.write_bytes(data)
            _check_writer()
            move(draft, file)
        except BaseException as error:
            draft.unlink(missing_ok=True)
            if isinstance(error, OSError):
                error.filename = os.fspath(file)  # the draft's name would mean nothing to a user
            raise

    def _write_object(self, draft: Path, file: Path, data: bytes) -> None:
        draft.write_bytes(data)
        try:
            if not self.held():
                raise self._too_late()
            _check_writer()
            move(draft, file)
        finally:
            with suppress(FileNotFoundError):  # `unlink` would ask the store twice more
                cast(Any, draft).fs.rm_file(cast(Any, draft).path)

    def _too_late(self) -> TilegraphError:
        work = self.folder.parent.parent
        return TilegraphError(f"{work}: this run has ended, or another has taken over")


def revoke_leases(work: Path) -> None:
    """Shut out every run that has written to this work folder."""
    leases = work / _FOLDER
    for folder in list(leases.iterdir()) if leases.is_dir() else ():
        if folder.is_dir():
            Lease(folder).revoke()
    remove(leases)


@contextmanager
def checking_writes(check: Callable[[], None]) -> Iterator[None]:
    """Within the block, `check` may refuse this thread's writes by raising, though the lease holds."""
    _thread.check = check
    try:
        yield
    finally:
        _thread.check = None


def _check_writer() -> None:
    if check := getattr(_thread, "check", None):
        check()
