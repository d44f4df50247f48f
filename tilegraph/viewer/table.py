"""Rows of a table of objects, found by id without reading the table."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from operator import itemgetter
from pathlib import Path
from typing import IO

from tilegraph.errors import InputError
from tilegraph.io.storage.files import blamed_on
from tilegraph.io.storage.paths import size_of

_BISECTED_TO = 2**13  # bytes, which are then read row by row
_SCANNED = 2**25  # bytes: a table this small is read whole if its rows prove to be out of order


class CsvTable:
    """A CSV file whose rows are in order of `id`, or of `t` and then `id`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = size_of(path)
        with path.open("rb") as file:
            first = file.readline()
        self.header = next(csv.reader([first.decode("utf-8-sig", "replace")]), [])
        self._start = len(first)

    def rows(self, columns: Sequence[str]) -> Iterator[Sequence[str]]:
        """Two or more columns of every row."""
        return map(itemgetter(*map(self.header.index, columns)), self._every_row())

    def _every_row(self) -> Iterator[list[str]]:
        with self.path.open("rb") as file:
            file.seek(self._start)
            text = io.TextIOWrapper(file, "utf-8", "replace", newline="")
            yield from (row for row in csv.reader(text) if len(row) == len(self.header))

    def find(self, number: int, frame: int) -> dict[str, str] | None:
        """The row of the object with this id. Ids may start again in each frame."""
        searches = [{"id": number}]
        if "t" in self.header:
            searches.insert(0, {"t": frame, "id": number})
        for search in searches:
            columns = [self.header.index(name) for name in search]
            wanted: list[float] = list(search.values())
            row = self._bisect(columns, wanted)
            if row is None and self.size <= _SCANNED:
                matches = (row for row in self._every_row() if _key(row, columns) == wanted)
                row = next(matches, None)
            if row:
                return dict(zip(self.header, row, strict=True))
        return None

    def _bisect(self, columns: Sequence[int], wanted: list[float]) -> list[str] | None:
        low = self._start
        high = self.size
        with self.path.open("rb") as file:
            while high - low > _BISECTED_TO:
                middle = (low + high) // 2
                key, _ = next(self._rows_from(file, middle, columns), (None, None))
                if key is None or key > wanted:
                    high = middle
                else:
                    low = middle
            for key, row in self._rows_from(file, low, columns):
                if key >= wanted:
                    return row if key == wanted else None
        return None

    def _rows_from(
        self, file: IO[bytes], offset: int, columns: Sequence[int]
    ) -> Iterator[tuple[list[float], list[str]]]:
        """The rows that begin at or after `offset`, each with its key."""
        file.seek(offset - 1)
        file.readline()
        while line := file.readline():
            following = file.tell()
            # A quoted name may hold line breaks, so a row is tried from the start of every line.
            while line.count(b'"') % 2 and len(line) < _BISECTED_TO and (more := file.readline()):
                line += more
            row = _parse(line)
            if len(row) == len(self.header) and (key := _key(row, columns)):
                yield key, row
            else:
                file.seek(following)


class ParquetTable:
    """The file notes the range of ids in each group of rows, so a search reads only one group."""

    def __init__(self, path: Path) -> None:
        try:
            from pyarrow import parquet
        except ImportError as error:
            raise InputError(f"{path}: needs pyarrow: pip install 'tilegraph[parquet]'") from error
        self._path = path
        self._parquet = parquet
        with path.open("rb") as file:
            self.header = parquet.read_schema(file).names

    def rows(self, columns: Sequence[str]) -> Iterator[Sequence[str]]:
        with self._path.open("rb") as file:
            for batch in self._parquet.ParquetFile(file).iter_batches(columns=columns):
                texts = (map(_text, batch[name].to_pylist()) for name in columns)
                yield from zip(*texts, strict=True)

    def find(self, number: int, frame: int) -> dict[str, str] | None:
        with self._path.open("rb") as file:
            rows = self._parquet.read_table(file, filters=[("id", "=", number)]).to_pylist()
        rows.sort(key=lambda row: row.get("t") != frame)
        return {name: _text(value) for name, value in rows[0].items()} if rows else None


Table = CsvTable | ParquetTable


def open_table(path: Path) -> Table:
    with blamed_on(str(path), "not a table"):
        return ParquetTable(path) if path.suffix.lower() == ".parquet" else CsvTable(path)


def _text(value: object) -> str:
    missing = value is None or (isinstance(value, float) and math.isnan(value))
    return "" if missing else str(value)


def _parse(line: bytes) -> list[str]:
    try:
        return next(csv.reader([line.decode("utf-8", "replace")]), [])
    except csv.Error:
        return []


def _key(row: Sequence[str], columns: Sequence[int]) -> list[float] | None:
    try:
        # Whole numbers stay whole: a float would round an id of 64 bits.
        return [(float if "." in row[k] else int)(row[k]) for k in columns]
    except ValueError:
        return None
