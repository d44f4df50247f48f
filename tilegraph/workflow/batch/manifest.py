"""CSV manifests, as spreadsheets save them. No row is dropped without a word."""

import csv
import io
import logging
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from tilegraph.errors import InputError
from tilegraph.io.documents.text import CODE_PAGE, decode_text
from tilegraph.io.storage.paths import as_path_beside

_INPUT_COLUMNS = ("input", "path", "file", "filename", "slide", "image")
_TEXT_COLUMNS = ("input", "scene", "channels")  # in which a comma is not a decimal comma
_DELIMITERS = ";\t,|"
_HEADER_WITHIN = 20  # rows
_COMMENT = "#"
log = logging.getLogger("tilegraph")


class Line(NamedTuple):
    number: int
    cells: list[str]


class Manifest(NamedTuple):
    rows: list[tuple[int, dict[str, str]]]
    """Each row's line number and its filled cells by column, the file being under "input"."""
    guessed: bool  # its encoding is a guess, so names may be misread


def read_manifest(path: Path) -> list[tuple[int, dict[str, str]]]:
    return load_manifest(path).rows


def load_manifest(path: Path) -> Manifest:
    text, guessed = decode_text(path)
    header, lines = _find_table(path, text)
    columns = _column_names(path, header, lines)
    rows = []
    for line in lines:
        _refuse_open_quote(path, line)
        row = {name: cell for name, cell in zip(columns, line.cells, strict=False) if name and cell}
        if _is_comment(path, line, row):
            log.warning("%s, line %d: is taken for a comment, and skipped", path, line.number)
        elif any(line.cells[len(columns) :]):
            raise InputError(
                f"{path}, line {line.number}: has more cells than the header; "
                "put a decimal comma in quotes"
            )
        elif "input" not in row:
            raise InputError(f"{path}, line {line.number}: the input is empty")
        else:
            rows.append((line.number, {name: _value(name, cell) for name, cell in row.items()}))
    return Manifest(rows, guessed)


def beside(manifest: Path, written: str) -> Path:
    """The file that a cell names. A path starts from the manifest's folder."""
    if "://" in written:
        return as_path_beside(manifest, written)
    for spelling in _spellings(written):
        path = as_path_beside(manifest, os.path.expanduser(spelling))
        with suppress(OSError, ValueError):  # text that could not be a name
            if path.exists():
                return path
    return as_path_beside(manifest, os.path.expanduser(written.replace("\\", "/")))


def _spellings(written: str) -> list[str]:
    """A name as it is written, and as other systems would have written it."""
    spellings = [written, written.replace("\\", "/")]
    # macOS stores an accent apart from its letter, and spreadsheets store them as one.
    spellings += [unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD")]
    spellings.append(spellings[1].replace("\N{NO-BREAK SPACE}", " "))
    with suppress(UnicodeError):  # one stray byte makes a whole UTF-8 file read as the code page
        spellings.append(spellings[1].encode(CODE_PAGE).decode())
    return list(dict.fromkeys(spellings))


def _find_table(path: Path, text: str) -> tuple[Line, list[Line]]:
    """The header and the lines below it, by the delimiter that gives the widest header."""
    tables = []
    for delimiter in _DELIMITERS:
        lines = list(_split(path, text, delimiter))
        at = _header_index(path, lines)
        if at is not None:
            fit = (len(lines[at].cells), -max(len(line.cells) for line in lines))
            tables.append((fit, lines[:at], lines[at], lines[at + 1 :]))
    if not tables:
        raise InputError(f"{path}: no header row; the first should name a column 'input'")
    _, titles, header, below = max(tables, key=lambda table: table[0])
    for line in titles:
        if _names_an_input(path, line.cells):
            log.warning("%s, line %d: is above the header, and is skipped", path, line.number)
    return header, below


def _split(path: Path, text: str, delimiter: str) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cell.strip(_DELIMITERS) for cell in cells):
                yield Line(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}") from error


def _header_index(path: Path, lines: list[Line]) -> int | None:
    """A title may be a column's name too, but then the header below it has more cells."""
    best = None
    for index, line in enumerate(lines[:_HEADER_WITHIN]):
        if best is not None and _names_an_input(path, line.cells):
            break  # the rows have begun, and one of them may well say "slide"
        names_a_column = not set(map(_key, line.cells)).isdisjoint(_INPUT_COLUMNS)
        if not names_a_column or line.cells[0].startswith(f"{_COMMENT} "):
            continue
        if best is None or _filled(line) > _filled(lines[best]):
            best = index
    return best


def _column_names(path: Path, header: Line, lines: list[Line]) -> list[str]:
    names = [_key(cell) for cell in header.cells]
    if "input" not in names:
        candidates = [names.index(name) for name in _INPUT_COLUMNS if name in names]
        # A column such as "slide" may hold ids, beside another that holds the files.
        with_files = [at for at in candidates if any("." in _cell(line, at) for line in lines)]
        names[(with_files or candidates)[0]] = "input"
    if repeated := {name for name in names if name and names.count(name) > 1}:
        raise InputError(f"{path}: the column '{min(repeated)}' appears twice")
    return names


def _is_comment(path: Path, line: Line, row: dict[str, str]) -> bool:
    """Case numbers and names of files start with "# " too, so a row that names a file counts."""
    if not line.cells[0].startswith(f"{_COMMENT} ") and line.cells[0] != _COMMENT:
        return False
    written = row.get("input", _COMMENT)
    if not written.startswith(_COMMENT) and Path(written).suffix:
        return False  # if that file is missing, the row is to fail
    return not _exists(path, written)


def _refuse_open_quote(path: Path, line: Line) -> None:
    """A quote that is never closed swallows the rows below it."""
    for cell in line.cells:
        for swallowed in cell.splitlines()[1:]:
            pieces = re.split(f"[{_DELIMITERS}]", swallowed)
            if _names_an_input(path, [piece.strip(' "') for piece in pieces]):
                raise InputError(f"{path}, line {line.number}: a quote is opened and not closed")


def _names_an_input(path: Path, cells: list[str]) -> bool:
    """By a name with a suffix. A URL is not looked up, since it may be a mere link in a note."""
    names = (cell for cell in cells if "." in cell.strip(".") and cell != path.name)
    return any("://" not in name and _exists(path, name) for name in names)


def _exists(manifest: Path, written: str) -> bool:
    try:
        return beside(manifest, written).exists()
    except (OSError, ValueError):
        return False


def _filled(line: Line) -> int:
    return sum(map(bool, line.cells))


def _cell(line: Line, at: int) -> str:
    return line.cells[at] if at < len(line.cells) else ""


def _key(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.lower()).replace("file_name", "filename")


def _value(name: str, cell: str) -> str:
    decimal_comma = name not in _TEXT_COLUMNS and re.fullmatch(r"-?\d*,\d+", cell)
    return cell.replace(",", ".") if decimal_comma else cell
