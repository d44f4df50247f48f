"""Rows of a table of objects, found by id without reading the table."""

import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from tilegraph.io.storage.paths import size_of

_BISECTED_TO = 2**13  # bytes, which are then read row by row
_SCANNED = 2**25  # bytes: a table this small is read whole if its rows prove to be out of order


class Table:
    """A CSV file whose rows are in order of `id`, or of `t` and then `id`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = size_of(path)
        with path.open("rb") as file:
            first = file.readline()
        self.header = next(csv.reader([first.decode("utf-8-sig", "replace")]), [])
        self._start = len(first)

    def rows(self) -> Iterator[list[str]]:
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
            wanted = [float(value) for value in search.values()]
            row = self._bisect(columns, wanted)
            if row is None and self.size <= _SCANNED:
                row = next((row for row in self.rows() if _key(row, columns) == wanted), None)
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


def _parse(line: bytes) -> list[str]:
    try:
        return next(csv.reader([line.decode("utf-8", "replace")]), [])
    except csv.Error:
        return []


def _key(row: Sequence[str], columns: Sequence[int]) -> list[float] | None:
    try:
        return [float(row[column]) for column in columns]
    except ValueError:
        return None
