"""A batch's record: a small file in `.rows/` for each input, named after its output.

Shards write only their own rows, so any number of them can share one folder.
"""

import csv
import io
import json
from pathlib import Path
from typing import Any

from tilegraph.io.storage.paths import write_whole
from tilegraph.workflow.batch.items import Item
from tilegraph.workflow.batch.thumbnails import thumbnail
from tilegraph.workflow.output.layouts import read_json
from tilegraph.workflow.result import Result

FORMAT = 1
REGIONS = "regions.csv"
_RESERVED = ".reserved"  # the suffix of an empty file that stands for a row still to come

Row = dict[str, Any]


class Rows:
    def __init__(self, outdir: Path) -> None:
        self.folder = outdir / ".rows"

    def names(self) -> set[str]:
        """The name of each output that the batch has begun."""
        return {file.stem for file in self._files() if file.suffix in (".json", _RESERVED)}

    def read_all(self) -> dict[str, Row]:
        """By name. A row that cannot be read is left out, and is made again from its output."""
        rows = {f.stem: read_json(f) for f in self._files() if f.suffix == ".json"}
        readable = {n: row for n, row in rows.items() if isinstance(row, dict) and "figures" in row}
        # In 0.1.0 an output's name was always its input's key.
        return {name: {"key": name, "scene": None} | row for name, row in readable.items()}

    def write(self, name: str, row: Row) -> None:
        write_whole(self.folder / f"{name}.json", json.dumps(row), durable=True)
        (self.folder / f"{name}{_RESERVED}").unlink(missing_ok=True)

    def reserve(self, name: str) -> None:
        """Note a name that does not follow from a file's path, before its output is begun."""
        write_whole(self.folder / f"{name}{_RESERVED}", b"", durable=True)

    def delete(self, name: str) -> None:
        (self.folder / f"{name}.json").unlink(missing_ok=True)

    def _files(self) -> list[Path]:
        return list(self.folder.iterdir()) if self.folder.is_dir() else []


def identity_of(item: Item) -> Row:
    """The part of a row that says which input it is of."""
    return {
        "key": item.key,
        "input": str(item.path),
        "scene": item.scene,
        "scene_index": item.scene_index,
    }


def finished_row(item: Item, result: Result, overrides: dict[str, str]) -> Row:
    summary = result.summary
    is_folder = result.path.is_dir()
    has_report = is_folder and (result.path / "report.html").exists()
    return _row(item, overrides) | {
        "status": "ok",
        "output": result.path.name,
        "figures": _figures(summary),
        "warnings": " ".join(summary.get("warnings", ())),
        "report": has_report,
        "thumbnail": thumbnail(result.path, has_report=has_report),
        "regions": _read_table(result.path / REGIONS) if REGIONS in result.parts else None,
    }


def _figures(summary: dict[str, Any]) -> dict[str, Any]:
    """Those that fit in a cell of a table."""
    figures = {key: value for key, value in summary.items() if not isinstance(value, list | dict)}
    if "hotspot" in summary:
        figures.pop("hotspot", None)
        figures["hotspot_positive_fraction"] = (summary["hotspot"] or {}).get("positive_fraction")
    return figures


def failed_row(item: Item, error: str, overrides: dict[str, str], previous: Row | None) -> Row:
    """An earlier output is still there, so the row goes on saying what that was made from."""
    row = _row(item, overrides) | {"status": "failed", "error": error}
    if previous:
        row |= {"overrides": previous["overrides"], "fingerprint": previous.get("fingerprint")}
    return row


def _row(item: Item, overrides: dict[str, str]) -> Row:
    return {
        "format": FORMAT,
        **identity_of(item),
        "fingerprint": item.fingerprint,
        "overrides": overrides,
        "error": "",
        "output": "",
        "figures": {},
        "warnings": "",
        "report": False,
        "thumbnail": None,
    }


def _read_table(path: Path) -> list[dict[str, str]]:
    text = path.read_bytes().decode("utf-8-sig", errors="replace")
    rows = csv.DictReader(io.StringIO(text, newline=""), restval="")
    return [{column: cell for column, cell in row.items() if column} for row in rows]
