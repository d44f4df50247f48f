"""Receipts: the length and checksum of each file that is written, taken while it is in memory.

They let a resumed run check its tiles, and a later run tell whether a file is still as we wrote it.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import google_crc32c

_BLOCK = 2**22  # bytes read at a time
_thread = threading.local()


class Receipt(NamedTuple):
    file: str
    size: int
    checksum: int  # CRC-32C, which runs at the speed of memory


@contextmanager
def collecting_receipts() -> Iterator[list[Receipt]]:
    """Collect a receipt for each file that this thread writes. Only the innermost block gets it."""
    outer = getattr(_thread, "receipts", None)
    receipts: list[Receipt] = []
    _thread.receipts = receipts
    try:
        yield receipts
    finally:
        _thread.receipts = outer


def issue_receipt(path: Path, content: bytes | Path) -> None:
    """Note that `path` holds `content`: bytes, or those of a local file."""
    receipts = getattr(_thread, "receipts", None)
    if receipts is None:
        return
    if isinstance(content, Path):
        receipts.append(read_receipt(content)._replace(file=str(path)))
    else:
        receipts.append(Receipt(str(path), len(content), checksum(content)))


def hand_over_receipts(receipts: list[Receipt]) -> None:
    """Count files that another thread wrote as written by this one."""
    if (own := getattr(_thread, "receipts", None)) is not None:
        own += receipts


def read_receipt(path: Path) -> Receipt:
    """The receipt that a file would get as it is now."""
    size = 0
    running = 0
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            size += len(block)
            running = google_crc32c.extend(running, block)
    return Receipt(str(path), size, running)


def checksum(data: bytes) -> int:
    return google_crc32c.value(bytes(data))
