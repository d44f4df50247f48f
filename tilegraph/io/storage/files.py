"""Input files, read without a lasting handle: nothing can leak, and nothing goes stale."""

import errno
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

from tilegraph.errors import InputError, TilegraphError
from tilegraph.io.storage.paths import is_local

Fetch = Callable[[int, int], bytes]
"""Takes an offset and a length."""

_VERSION_KEYS = ("ETag", "etag", "md5Hash", "LastModified", "mtime", "Last-Modified", "created")


@dataclass(frozen=True)
class InputFile:
    """A file as it was when opened. A cache keyed by this never serves its replacement."""

    path: Path
    name: str
    size: int
    modified: str
    changed: int  # moves even when a copy restores `modified`, but also on a mere chmod

    @classmethod
    def at(cls, path: Path, name: str) -> "InputFile":
        if is_local(path):
            status = path.stat()
            return cls(path, name, status.st_size, str(status.st_mtime_ns), status.st_ctime_ns)
        info = _remote_info(path)
        if info.get("size") is None:
            raise InputError(f"{name}: the server does not give its length; download it first")
        return cls(path, name, info["size"], remote_version(info), 0)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Raises at the end of the block if the file has changed, so nothing read is trusted."""
        if not is_local(self.path):
            with self._checked_after(self._check_remote), self.path.open("rb") as handle:
                yield handle
            return
        with self.path.open("rb") as handle:
            # A reader may close the handle, so the checks have a descriptor of their own.
            descriptor = os.dup(handle.fileno())
            try:
                self._check_local(descriptor)
                with self._checked_after(partial(self._check_local, descriptor)):
                    yield handle
            finally:
                os.close(descriptor)

    @contextmanager
    def ranges(self, ahead: Iterable[tuple[int, int]] = ()) -> Iterator[Fetch]:
        """From a remote store, the spans named `ahead` are fetched together, to share the wait."""
        if is_local(self.path):
            with self.open() as handle:
                yield _local_fetch(handle)
        else:
            with self._checked_after(self._check_remote):
                yield self._remote_fetch(ahead)

    def _remote_fetch(self, ahead: Iterable[tuple[int, int]]) -> Fetch:
        store = cast(Any, self.path).fs
        key = cast(Any, self.path).path
        spans = [(int(at), int(at + length)) for at, length in ahead if length]
        starts = [start for start, _ in spans]
        stops = [stop for _, stop in spans]
        found = store.cat_ranges([key] * len(spans), starts, stops) if spans else []
        ready = dict(zip(spans, found, strict=True))  # bytes, or the error that took their place

        def fetch(at: int, length: int) -> bytes:
            data = ready.get((at, at + length))
            if isinstance(data, TilegraphError):
                raise data  # it has been tried often enough
            if not isinstance(data, bytes):
                data = store.cat_file(key, start=at, end=at + length)
            if len(data) > length:
                raise InputError(f"{self.name}: the server sends only whole files; download it")
            return data

        return fetch

    @contextmanager
    def _checked_after(self, check: Callable[[], None]) -> Iterator[None]:
        """Also after an error, since a mixture of two files looks like a damaged one."""
        try:
            yield
        except Exception as error:
            if type(error) is not TilegraphError:  # else the server has stopped answering
                check()
            raise
        check()

    def _check_local(self, descriptor: int) -> None:
        status = os.fstat(descriptor)
        self._compare(status.st_size, str(status.st_mtime_ns))

    def _check_remote(self) -> None:
        try:
            info = _remote_info(self.path)
        except FileNotFoundError as error:
            raise InputError(f"{self.name}: the file went while it was being read") from error
        self._compare(info["size"], remote_version(info))

    def _compare(self, size: int, modified: str) -> None:
        if (size, modified) != (self.size, self.modified):
            raise InputError(f"{self.name}: the file changed while it was being read")


def _local_fetch(handle: IO[bytes]) -> Fetch:
    if hasattr(os, "pread"):
        return lambda at, length: os.pread(handle.fileno(), length, at)
    seeking = threading.Lock()

    def fetch(at: int, length: int) -> bytes:  # as on Windows
        with seeking:
            handle.seek(at)
            return handle.read(length)

    return fetch


def _remote_info(path: Path) -> dict[str, Any]:
    try:
        return cast(Any, path).fs.info(cast(Any, path).path)
    except FileNotFoundError as error:
        if isinstance(error.__cause__, TilegraphError):  # fsspec reports any HTTP failure so
            raise error.__cause__ from None
        raise


def is_network_failure(error: BaseException) -> bool:
    of_client = type(error).__module__.startswith(("aiohttp", "aiobotocore", "botocore", "fsspec"))
    return of_client or isinstance(error, ConnectionError | TimeoutError)


def remote_version(info: dict[str, Any]) -> str:
    """Whatever a remote store offers that changes with an object."""
    return next((str(info[key]) for key in _VERSION_KEYS if info.get(key)), "")


@contextmanager
def blamed_on(name: str, what: str) -> Iterator[None]:
    """Turn whatever a decoder raises on bad bytes into an error that names the file.

    A failure of the disk or the network passes through, since trying again may help.
    """
    try:
        yield
    except (TilegraphError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"{name}: {error.strerror or error}") from error
    except Exception as error:
        system = isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)
        if system or is_network_failure(error):
            raise
        raise InputError(f"{name}: {what} ({str(error) or type(error).__name__})") from error
