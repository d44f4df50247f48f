"""Flushing local files to the disk, so that they outlast a power cut."""

import errno
import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

_AT_ONCE = 16  # a file system commits the flushes that wait together in one go
_WINDOWS = os.name == "nt"
# Some network file systems cannot flush, or cannot flush a folder.
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES, errno.EPERM)


def flush(path: str | os.PathLike) -> None:
    """Flush a file's bytes, or a folder's list of names. One that is gone is passed over."""
    if _WINDOWS and os.path.isdir(path):
        return  # a folder cannot be opened there, and NTFS journals names by itself
    try:
        # Windows flushes only a file that is open for writing.
        descriptor = os.open(path, os.O_RDWR if _WINDOWS else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.ENOENT, *_UNSUPPORTED):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from error


def flush_all(paths: Iterable[str | os.PathLike], top: str | os.PathLike) -> None:
    """Flush files or folders as one batch, with each folder on the way up to `top`."""
    last = os.fspath(top)
    places: dict[str, None] = {}
    for path in paths:
        place = os.fspath(path)
        while place not in places and place.startswith(last):
            places[place] = None
            place = os.path.dirname(place)
    with ThreadPoolExecutor(_AT_ONCE) as threads:
        list(threads.map(flush, places))
