"""CSV that a spreadsheet opens as it was meant."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tilegraph.io.storage.paths import replacing

_BATCH = 1 << 23  # bytes of text laid out at once, however long a user's names are
_NUMBER_WIDTH = 12  # characters, as a guess for sizing a batch
_LARGEST = 2.0**62  # a number is written through an int64, with its decimals


@dataclass(frozen=True)
class Texts:
    """A column of any text, such as users' names: row n holds `choices[chosen[n]]`."""

    choices: Sequence[str]
    chosen: np.ndarray

    def __len__(self) -> int:
        return len(self.chosen)


def csv_lines(columns: Mapping[str, np.ndarray | Texts], digits: Mapping[str, int]) -> str:
    """Rows without a header. An array holds numbers, or plain ASCII words; NaN is an empty cell.

    `digits` gives the decimals of a column, if it has any. The characters are laid out as arrays:
    formatting row by row would hold the GIL throughout.

    >>> names = Texts(["a, b", "=1"], np.array([1, 0]))
    >>> print(csv_lines({"x": np.array([-1.26, np.nan]), "name": names}, {"x": 1}), end="")
    -1.3,'=1
    ,"a, b"
    """
    return "".join(_batches(columns, digits))


def _batches(columns: Mapping[str, np.ndarray | Texts], digits: Mapping[str, int]) -> Iterator[str]:
    cells = {name: _cells(column) for name, column in columns.items() if isinstance(column, Texts)}
    width = _NUMBER_WIDTH * len(columns) + sum(len(table) for table, _ in cells.values())
    step = max(_BATCH // width, 1)
    for start in range(0, len(next(iter(columns.values()))), step):
        rows = slice(start, start + step)
        parts = []  # each is (place, row) characters, with zero for those that are left out
        for name, column in columns.items():
            if isinstance(column, Texts):
                table, chosen = cells[name]
                parts.append(table[:, chosen[rows]])
            elif column.dtype.kind == "U":
                parts.append(_characters(column[rows].astype("S")))
            else:
                parts.append(_figures(column[rows], digits.get(name, 0)))
            parts.append(np.full((1, parts[-1].shape[1]), ord(","), np.uint8))
        parts[-1][:] = ord("\n")
        characters = np.concatenate(parts).T.ravel()
        yield characters[characters > 0].tobytes().decode()


def _cells(column: Texts) -> tuple[np.ndarray, np.ndarray]:
    """The characters of each choice in use, and each row's position among those."""
    used, chosen = np.unique(column.chosen, return_inverse=True)
    encoded = [_quoted(column.choices[n]).encode(errors="replace") for n in used]
    return _characters(np.array(encoded, "S")), chosen


def _characters(words: np.ndarray) -> np.ndarray:
    return words.view(np.uint8).reshape(len(words), words.itemsize).T


def _figures(column: np.ndarray, decimals: int) -> np.ndarray:
    with np.errstate(over="ignore"):
        scaled = np.rint(column * np.float64(10**decimals))
    known = np.isfinite(column)
    if (known & (np.abs(scaled) > _LARGEST)).any():
        texts = [f"{n:.{decimals}f}" if np.isfinite(n) else "" for n in column.tolist()]
        return _characters(np.array(texts, "S"))
    whole = column.dtype.kind in "iu" and not decimals  # a float would lose digits of a large one
    signed = (column if whole else np.where(known, scaled, 0)).astype(np.int64)
    rest = np.abs(signed)
    places: list[np.ndarray] = []  # from the last to the first
    while len(places) <= decimals or rest.any():
        shown = known if len(places) <= decimals else rest > 0
        rest, figure = np.divmod(rest, 10)
        places.append((figure.astype(np.uint8) + ord("0")) * shown)
    if decimals:
        places.insert(decimals, known * np.uint8(ord(".")))
    places.append((signed < 0) * np.uint8(ord("-")))
    return np.stack(places[::-1])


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
    names = ",".join(map(_quoted, header))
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


def _quoted(text: str) -> str:
    text = _inert(text.replace("\0", ""))
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',;"\r\n\t') else text
