"""CSV that a spreadsheet opens as it was meant."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tilegraph.io.storage.paths import replacing


def spreadsheet(rows: Iterable[Iterable[Any]]) -> bytes:
    """A small table. Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    text = io.StringIO()
    csv.writer(text).writerows([_inert(cell) for cell in row] for row in rows)
    content = text.getvalue()
    return content.encode(_encoding([content]), errors="replace")


def write_csv(
    path: Path, header: Iterable[str], parts: Iterable[str | bytes], texts: Iterable[str] = ()
) -> None:
    """Stream `parts` of `csv_lines`, or their UTF-8, to a file. `texts` are its `Texts`' choices."""
    names = ",".join(map(quoted, header))
    encoding = _encoding([names, *texts])
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(f"{names}\n".encode(encoding, "replace"))
        for part in parts:
            file.write(part.encode(errors="replace") if isinstance(part, str) else part)


def _encoding(texts: Iterable[str]) -> str:
    # Excel needs the mark to read UTF-8; a plain table is left plain, for simpler readers.
    return "utf-8" if all(text.isascii() for text in texts) else "utf-8-sig"


def _inert(cell: Any) -> Any:
    runs = isinstance(cell, str) and cell.lstrip(" \n").startswith(tuple("=+-@\t\r"))
    return f"'{cell}" if runs else cell


def quoted(text: str) -> str:
    """As a cell that stays text."""
    text = _inert(text.replace("\0", ""))
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',;"\r\n\t') else text
