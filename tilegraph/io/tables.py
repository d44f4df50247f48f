"""CSV that a spreadsheet opens as it was meant."""

import csv
import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tilegraph.io.paths import replacing


def csv_lines(columns: Mapping[str, np.ndarray], digits: Mapping[str, int]) -> str:
    """Rows of numbers and plain words, without a header. NaN is an empty cell."""
    template = ",".join(f"%.{digits[name]}f" if name in digits else "%s" for name in columns) + "\n"
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return "".join(template % row for row in rows).replace(",nan", ",")


def spreadsheet(rows: Iterable[Iterable[Any]]) -> bytes:
    """A small table. Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    text = io.StringIO()
    csv.writer(text).writerows([_inert(cell) for cell in row] for row in rows)
    content = text.getvalue()
    # Excel needs the mark to read UTF-8; a plain table is left plain, for simpler readers.
    return content.encode("ascii" if content.isascii() else "utf-8-sig", errors="replace")


def _inert(cell: Any) -> Any:
    runs = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{cell}" if runs else cell


def write_csv(path: Path, header: Iterable[str], parts: Iterable[str]) -> None:
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(header) + "\n")
        file.writelines(parts)
