"""CSV that a spreadsheet opens as it was meant."""

import csv
import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tilegraph.io.storage.paths import replacing


def csv_lines(columns: Mapping[str, np.ndarray], digits: Mapping[str, int]) -> str:
    """Rows of numbers from 0 up and of plain words, without a header. NaN is an empty cell.

    The characters are laid out as arrays: formatting row by row would hold the GIL throughout.
    """
    parts = []
    for name, column in columns.items():
        if column.dtype.kind == "U":
            parts.append(column.view(np.uint32).reshape(len(column), column.itemsize // 4).T)
        else:
            parts.append(_figures(column, digits.get(name, 0)))
        parts.append(np.full((1, len(column)), ord(",")))
    parts[-1][:] = ord("\n")
    characters = np.concatenate(parts, dtype=np.uint8, casting="unsafe").T.ravel()
    return characters[characters > 0].tobytes().decode()


def _figures(column: np.ndarray, decimals: int) -> np.ndarray:
    """(place, row) characters, with zero for those that are left out."""
    known = np.isfinite(column)
    rest = np.rint(np.where(known, column, 0) * 10.0**decimals).astype(np.int64)
    places: list[np.ndarray] = []
    while len(places) <= decimals or rest.any():
        shown = known if len(places) <= decimals else rest > 0
        rest, figure = np.divmod(rest, 10)
        places.append((figure.astype(np.uint8) + ord("0")) * shown)
    if decimals:
        places.insert(decimals, known * np.uint8(ord(".")))
    return np.stack(places[::-1])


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
