"""A batch's tables and index page, made from its rows.

They fall under the rule of every output: one that has been edited is not replaced. Shards write them
in any order, so each version is noted beforehand, as an empty file named after its checksum.
"""

import csv
import io
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

from tilegraph.errors import InputError
from tilegraph.io.documents.pages import render
from tilegraph.io.documents.tables import spreadsheet
from tilegraph.io.storage.flushing import flush
from tilegraph.io.storage.paths import is_local, move, write_whole
from tilegraph.io.storage.receipts import checksum
from tilegraph.workflow.batch.items import Item
from tilegraph.workflow.batch.rows import FORMAT, REGIONS, Row, Rows
from tilegraph.workflow.output import marks
from tilegraph.workflow.output.ownership import Ownership

RESULTS = "results.csv"
INDEX = "index.html"
# These stand where 0.1.0 put them, and later figures follow the last of its columns.
_RELEASED_FIGURES = {
    *("mpp", "tissue_fraction", "tissue_mm2", "stain", "nuclei", "positive", "positive_fraction"),
    *("sigma", "lam", "regions", "filled", "maxima", "share_kept"),
}
_REGION_NAMES = ("level", "name", "class")  # the columns of regions.csv that hold text
_RELEASED_INDEX_END = b"For research, not for diagnosis.</p>\n</body>\n</html>"
_NOTE_SECONDS = 86_400  # for how long a version that has been replaced is remembered


class Tables:
    """`listed` is every file of the batch, in all its shards, in the order of the tables."""

    def __init__(self, rows: Rows, listed: Sequence[Item], *, overwrite: bool) -> None:
        self._rows = rows
        self._outdir = rows.folder.parent
        self._notes = rows.folder / "published"
        self._overwrite = overwrite
        self._by_key = {item.key: position for position, item in enumerate(listed)}
        self._by_path = {str(item.path): self._by_key[item.key] for item in reversed(listed)}

    def publish(self) -> None:
        """Write the tables and the page; again, if another shard has added a row meanwhile."""
        for name in (RESULTS, INDEX):  # refuse before the folder is touched
            self._replaceable(name)
        if not (self._rows.folder / "format").exists():
            write_whole(self._rows.folder / "format", str(FORMAT), durable=True)
        published = None
        while published != (rows := self._shown()):
            figures = list(dict.fromkeys(key for row in rows for key in row["figures"]))
            self._write(RESULTS, _results(rows, figures))
            self._write(INDEX, render(INDEX, name=self._outdir.name, rows=rows, figures=figures))
            if any(row.get("regions") for row in rows) or self._noted(REGIONS):
                self._write(REGIONS, _regions(rows))
            published = rows

    def _shown(self) -> list[Row]:
        """Results outlive their inputs, which are often moved away; failures do not."""
        ordered = sorted(self._rows.read_all().items(), key=self._rank)
        return [row for _, row in ordered if row["status"] == "ok" or self._position(row) >= 0]

    def _rank(self, named: tuple[str, Row]) -> tuple[int, int, str]:
        name, row = named
        return self._position(row), row.get("scene_index", 0), name

    def _position(self, row: Row) -> int:
        """Of the row's file among those listed; -1 if it is not."""
        of_scene = self._by_path.get(row["input"], -1) if row["scene"] else -1
        return self._by_key.get(row["key"], of_scene)

    def _write(self, name: str, content: bytes) -> None:
        if self._replaceable(name) == content:
            return
        write_whole(self._notes / _note_name(name, content), b"", durable=True)
        target = self._outdir / name
        if is_local(target):  # by way of the notes, so a kill leaves no draft where users look
            draft = self._notes / f"draft.{uuid.uuid4().hex}"
            write_whole(draft, content, durable=True)
            move(draft, target)
            flush(self._outdir)
        else:
            write_whole(target, content)
        self._forget_old(name)

    def _replaceable(self, name: str) -> bytes | None:
        """The file's content. Raises if it is not ours to replace."""
        seen = self._look_at(name)
        while True:
            try:
                return self._judge(name, *seen)
            except InputError:
                before, seen = seen, self._look_at(name)
                if seen == before:  # else another shard has published meanwhile
                    raise

    def _look_at(self, name: str) -> tuple[bytes | None, set[str]]:
        """The file's content, and then the notes, which are written before it."""
        try:
            content = (self._outdir / name).read_bytes()
        except FileNotFoundError:
            return None, set()
        return content, self._noted(name)

    def _judge(self, name: str, content: bytes | None, noted: set[str]) -> bytes | None:
        if content is None:
            return None
        if _note_name(name, content) in noted:
            return content
        released = not noted and name != REGIONS and (self._rows.folder / "format").exists()
        if released and self._adopt_released(name, content):
            return content
        written = {name: marks.EDITED} if noted or released else {}
        Ownership(self._outdir, written, overwrite=self._overwrite).check_replaceable([name])
        return content

    def _adopt_released(self, name: str, content: bytes) -> bool:
        """0.1.0 noted no checksums, so only some edits show. A copy is kept, in case of others."""
        if name == RESULTS and not _matches_rows(content, self._rows.read_all().values()):
            return False
        if name == INDEX and not content.rstrip().endswith(_RELEASED_INDEX_END):
            return False
        write_whole(self._rows.folder / f"0.1.0-{name}", content, durable=True)
        write_whole(self._notes / _note_name(name, content), b"", durable=True)
        return True

    def _noted(self, name: str) -> set[str]:
        notes = self._notes.iterdir() if self._notes.is_dir() else ()
        return {note.name for note in notes if note.name.startswith(f"{name}.")}

    def _forget_old(self, name: str) -> None:
        for note in self._noted(name):
            try:
                if time.time() - (self._notes / note).stat().st_mtime > _NOTE_SECONDS:
                    (self._notes / note).unlink()
            except FileNotFoundError:  # another shard was first
                continue


def _note_name(name: str, content: bytes) -> str:
    return f"{name}.{len(content)}-{checksum(content):08x}"


def _results(rows: list[Row], figures: list[str]) -> bytes:
    released = [key for key in figures if key in _RELEASED_FIGURES]
    scene = ["scene"] if any(row["scene"] for row in rows) else []
    later = dict.fromkeys([*scene, *(key for key in figures if key not in _RELEASED_FIGURES)])
    header = ["input", "status", "error", *released, "warnings", "output", *later]
    return spreadsheet([header, *(_cells(row, header) for row in rows)])


def _cells(row: Row, header: Iterable[str]) -> list[Any]:
    values = row | {"regions": None} | row["figures"]
    return [values.get(column) for column in header]


def _matches_rows(content: bytes, rows: Iterable[Row]) -> bool:
    """Whether a table holds nothing but the rows' results. Their paths may have changed since."""
    lines = _parse(content)
    header = next(lines, ())
    stored = list(rows)
    known = {"input", "status", "error", "warnings", "output"}
    known |= {key for row in stored for key in row["figures"]}
    paths = {at for at, column in enumerate(header) if column in ("input", "output")}

    def results(line: tuple[str, ...]) -> tuple[str, ...]:
        return tuple("" if at in paths else cell for at, cell in enumerate(line))

    expected = _parse(spreadsheet(_cells(row, header) for row in stored))
    return known.issuperset(header) and set(map(results, lines)) <= set(map(results, expected))


def _parse(content: bytes) -> Iterator[tuple[str, ...]]:
    text = io.StringIO(content.decode("utf-8-sig", errors="replace"), newline="")
    return map(tuple, csv.reader(text))


def _regions(rows: list[Row]) -> bytes:
    """Every slide's regions.csv in one, each line with its input and output."""
    lines = [(row, line) for row in rows for line in row.get("regions") or ()]
    columns = list(dict.fromkeys(column for _, line in lines for column in line))
    last = ["output", "scene"] if any(row["scene"] for row, _ in lines) else ["output"]
    table = [
        [row["input"], *(_typed(c, line.get(c, "")) for c in columns), *(row[c] for c in last)]
        for row, line in lines
    ]
    return spreadsheet([["input", *columns, *last], *table])


def _typed(column: str, cell: str) -> str | Decimal:
    """A name stays text, even if it is "007". A figure is a number, even if it starts with "-"."""
    try:
        return cell if column in _REGION_NAMES else Decimal(cell)
    except InvalidOperation:
        return cell
