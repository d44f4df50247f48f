"""Input files, read without a lasting handle: nothing can leak, and nothing goes stale."""

import errno
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, cast

from tilegraph.errors import InputError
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
        info = cast(Any, path).fs.info(cast(Any, path).path)
        if info.get("size") is None:
            raise InputError(f"{name}: the server does not give its length; download it first")
        return cls(path, name, info["size"], remote_version(info), 0)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with self.path.open("rb") as handle:
            if is_local(self.path):
                self._check(os.fstat(handle.fileno()))
            yield handle

    @contextmanager
    def ranges(self, ahead: Iterable[tuple[int, int]] = ()) -> Iterator[Fetch]:
        """From a remote store, the spans named `ahead` are fetched together, to share the wait."""
        if not is_local(self.path):
            yield self._remote(ahead)
            return
        with self.open() as handle:
            yield lambda at, length: os.pread(handle.fileno(), length, at)

    def _remote(self, ahead: Iterable[tuple[int, int]]) -> Fetch:
        store, key = cast(Any, self.path).fs, cast(Any, self.path).path
        spans = [(int(at), int(at + length)) for at, length in ahead if length]
        starts, stops = ([span[k] for span in spans] for k in (0, 1))
        found = store.cat_ranges([key] * len(spans), starts, stops) if spans else []
        ready = {s: data for s, data in zip(spans, found, strict=True) if isinstance(data, bytes)}

        def fetch(at: int, length: int) -> bytes:
            data = ready.get((at, at + length)) or store.cat_file(key, start=at, end=at + length)
            if len(data) > length:
                raise InputError(f"{self.name}: the server sends only whole files; download it")
            return data

        return fetch

    def _check(self, status: os.stat_result) -> None:
        if (status.st_size, str(status.st_mtime_ns)) != (self.size, self.modified):
            raise InputError(f"{self.name}: the file changed while it was being read")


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
    except (InputError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"{name}: {error.strerror or error}") from error
    except Exception as error:
        system = isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)
        network = type(error).__module__.startswith(("aiohttp", "botocore", "fsspec"))
        if system or network or isinstance(error, ConnectionError | TimeoutError):
            raise
        raise InputError(f"{name}: {what} ({str(error) or type(error).__name__})") from error
