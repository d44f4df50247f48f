"""Marks: what an output's record keeps of each file, to tell later whether it has been edited.

Most files are marked by their length and checksum. Two hold the run's timings, which differ from
run to run, while the record must not: `summary.json` is marked without them, and a web page carries
its own checksum in a comment.
"""

import json
import re
from pathlib import Path

from tilegraph.io.storage.paths import size_of, write_whole
from tilegraph.io.storage.receipts import Receipt, checksum, read_receipt

UNKNOWN = "unknown"  # we wrote a file of this name, but kept no checksum
EDITED = "edited"  # known to differ from what we wrote
RECORD = "record"  # one of our hidden records, which holds nothing of the user's
SIGNED = "signed"  # a page that carries its own checksum
_SUMMARY = "summary:"
_SIGNATURE = re.compile(rb"<!-- tilegraph checksum ([0-9a-f]{8}) -->\n")


def mark_of(receipt: Receipt) -> str:
    return f"{receipt.size}:{receipt.checksum:08x}"


def mark_of_summary(text: str | bytes) -> str:
    summary = json.loads(text)
    del summary["timings"], summary["tilegraph"]["tiles"]
    summary["tilegraph"].pop("whereabouts", None)
    return f"{_SUMMARY}{checksum(json.dumps(summary).encode()):08x}"


def sign(page: Path) -> str:
    """Put a page's checksum into it, and return its mark."""
    content = _SIGNATURE.sub(b"", page.read_bytes())
    end = content.rfind(b"</html>") if b"</html>" in content else len(content)
    signature = b"<!-- tilegraph checksum %08x -->\n" % checksum(content)
    write_whole(page, content[:end] + signature + content[end:])
    return SIGNED


def matches(file: Path, mark: str) -> bool:
    """Whether `file` is shown to be as it was when it got this mark."""
    if mark in (UNKNOWN, EDITED, RECORD):
        return mark == RECORD
    if mark == SIGNED:
        content = file.read_bytes()
        expected = b"%08x" % checksum(_SIGNATURE.sub(b"", content))
        return _SIGNATURE.findall(content) == [expected]
    if mark.startswith(_SUMMARY):
        try:
            return mark_of_summary(file.read_bytes()) == mark
        except (ValueError, LookupError, TypeError):
            return False
    return mark.startswith(f"{size_of(file)}:") and mark_of(read_receipt(file)) == mark
