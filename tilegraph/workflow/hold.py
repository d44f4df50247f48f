"""One writer for each output."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tilegraph.io.paths import is_local


@contextmanager
def holding(work: Path) -> Iterator[None]:
    """Create the work folder for the length of a run, and remove it after if it is empty."""
    if is_local(work):
        work.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        if is_local(work):
            with suppress(OSError):
                work.rmdir()
