"""CSV manifests, as spreadsheets save them."""

import csv
import io
import re
from pathlib import Path

from tilegraph.errors import InputError
from tilegraph.io.documents.text import read_text

_INPUT_COLUMNS = ("input", "path", "file", "filename", "slide", "image")
_DELIMITERS = ";\t,|"
_HEADER_WITHIN = 20  # rows


def read_manifest(path: Path) -> list[tuple[int, dict[str, str]]]:
    """Each row's line number and its filled cells by column, the file being under "input"."""
    text = read_text(path)
    tables = [_rows(path, text, delimiter) for delimiter in _DELIMITERS]
    headed = [(rows, at) for rows in tables if (at := _header_at(rows)) is not None]
    if not headed:
        raise InputError(f"{path}: no header row; the first should name a column 'input'")
    # A title may be a column's name too, but a header has at least as many columns.
    rows, at = max(
        headed, key=lambda table: (len(table[0][table[1]][1]), -max(len(r) for _, r in table[0]))
    )
    header = [_key(cell) for cell in rows[at][1]]
    named = [header.index(name) for name in _INPUT_COLUMNS if name in header]
    # A column such as "slide" may hold ids, beside another that holds the files.
    files = [n for n in named if any("." in "".join(row[n : n + 1]) for _, row in rows[at + 1 :])]
    header[(named if "input" in header else files or named)[0]] = "input"
    if repeated := {name for name in header if name and header.count(name) > 1}:
        raise InputError(f"{path}: the column '{min(repeated)}' appears twice")
    found = []
    for line, cells in rows[at + 1 :]:
        if any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}: has more cells than the header; put a decimal comma in quotes"
            )
        row = {name: cell for name, cell in zip(header, cells, strict=False) if name and cell}
        if "input" not in row:
            raise InputError(f"{path}, line {line}: the input is empty")
        found.append((line, {name: _value(name, cell) for name, cell in row.items()}))
    return found


def _rows(path: Path, text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from error
    return [
        (n, row)
        for n, row in rows
        if any(c.strip(_DELIMITERS) for c in row) and not row[0].startswith("# ")
    ]


def _header_at(rows: list[tuple[int, list[str]]]) -> int | None:
    named = [
        n
        for n, (_, row) in enumerate(rows[:_HEADER_WITHIN])
        if set(map(_key, row)) & set(_INPUT_COLUMNS)
    ]
    return max(named, key=lambda n: sum(map(bool, rows[n][1])), default=None)


def _key(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.lower()).replace("file_name", "filename")


def _value(name: str, cell: str) -> str:
    return cell.replace(",", ".") if name != "input" and re.fullmatch(r"-?\d*,\d+", cell) else cell
