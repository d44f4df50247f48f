"""Which inputs are still being copied, and so are left for the next run."""

import os
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from tilegraph.io.storage.paths import is_local

_FRESH_SECONDS = 120  # a file that has not changed for this long is not watched
WATCH_SECONDS = 2


class Stamp(NamedTuple):
    size: int
    changed: float


def stamp(path: Path) -> Stamp:
    """The size and the last change of a local file or folder. An object appears whole."""
    size = 0
    changed = 0.0
    if is_local(path) and os.path.exists(path):
        inner = (Path(top, name) for top, _, names in os.walk(path) for name in names)
        for file in (path, *inner):
            with suppress(OSError):
                status = file.stat()
                size += status.st_size
                changed = max(changed, status.st_mtime, status.st_ctime)
    return Stamp(size, changed)


def arriving(paths: Iterable[Path]) -> set[Path]:
    """The inputs that change while they are watched, or are open for writing on this host."""
    stamps = {path: stamp(path) for path in set(paths)}
    fresh = [path for path in stamps if time.time() - stamps[path].changed < _FRESH_SECONDS]
    if not fresh:
        return set()
    time.sleep(WATCH_SECONDS)
    written = _open_for_writing()
    return {p for p in fresh if stamp(p) != stamps[p] or os.path.realpath(p) in written}


def _open_for_writing() -> set[str]:
    """Only Linux tells how a file was opened. Elsewhere, asking would be slow and find nothing."""
    if not psutil.LINUX:
        return set()
    processes = psutil.process_iter(["open_files"])
    files = (file for process in processes for file in process.info["open_files"] or ())
    return {file.path for file in files if file.mode != "r"}
