"""The three shapes that an output takes, and where each keeps its record and its work in progress.

An output has *parts*: files and folders that steps ask for by name, such as `nuclei.csv`. Its
*record* says how it was made and names the parts. The record is put in place last, so an output that
has one is finished.
"""

import json
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tilegraph.io.formats.zarr.ngff import read_provenance
from tilegraph.io.storage.paths import is_local, size_of, write_whole
from tilegraph.workflow.output import marks

WORK = ".tilegraph"
MAIN = ""  # the name of the output itself, when that is one image
SUMMARY = "summary.json"
CHECKSUMS = ".checksums.json"
SUMMARY_FORMAT = 1
WHEREABOUTS = "whereabouts"
_RECORD_KEYS = {"format", "version", "input", "options", "parameters", "files"}

Record = dict[str, Any]


def read_json(path: Path) -> Any:
    """None if the file is missing, or holds no JSON. A failure of the disk is raised."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, RecursionError):
        return None


def as_record(value: Any) -> Record | None:
    """`value`, if it is a record of ours that can be read."""
    if not isinstance(value, dict) or not set(value) >= _RECORD_KEYS:
        return None
    names = value["files"]
    plain = isinstance(names, list) and all(map(_is_part_name, names))
    return value if plain else None


def _is_part_name(name: Any) -> bool:
    return isinstance(name, str) and name not in (".", "..") and not re.search(r"[/\\]", name)


class Layout(ABC):
    work: Path  # the folder of the work in progress
    base: Path  # the folder that the parts lie in

    def __init__(self, path: Path) -> None:
        self.path = path
        self.input_paths: dict[str, str] = {}  # to be stored as its `whereabouts`

    def entry(self, name: str) -> str:
        """What the part of this name is called in `base`: beside `out.tif`, it is `out.NAME`."""
        stem = re.sub(r"(\.ome)?\.[^.]*$", "", self.path.name, flags=re.IGNORECASE)
        return f"{stem}.{name}" if name else self.path.name

    def locate(self, name: str) -> Path:
        return self.base / self.entry(name)

    @property
    def staging(self) -> Path:
        """A stand-in for `base`, where files wait until the whole output is ready."""
        return self.work / "staged"

    @abstractmethod
    def record(self) -> Record | None:
        """The record of a finished output, with its `summary`; None if there is none."""

    def last_record(self) -> Record | None:
        """The record of what was last written here, even if the output is no longer whole."""
        return self.record()

    def whereabouts(self) -> dict[str, str]:
        """Where the inputs of the finished output lay, as far as that is known."""
        return (self.record() or {}).get(WHEREABOUTS, {})

    @abstractmethod
    def record_files(self, record: Record) -> dict[str, str]:
        """The files in `base` that hold this record, with their marks. The last one is the seal."""

    @abstractmethod
    def stage_record(self, record: Record, timings: Mapping[str, float]) -> dict[str, str]:
        """Write the record into `staging`, and return its `record_files`."""

    def occupied(self) -> bool:
        """Whether anything is there, beyond our work in progress."""
        if not self.path.exists():
            return False
        return not self.path.is_dir() or any(item.name != WORK for item in self.path.iterdir())


class Folder(Layout):
    """OUTDIR with named parts. The record is in summary.json, and with the marks in a hidden file."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.work = path / WORK
        self.base = path

    def entry(self, name: str) -> str:
        return name

    def record(self) -> Record | None:
        summary = read_json(self.path / SUMMARY)
        record = as_record(summary.pop("tilegraph", None)) if isinstance(summary, dict) else None
        if record is None:
            return None
        summary.pop("format", None)
        return record | {"summary": summary}

    def last_record(self) -> Record | None:
        return as_record(read_json(self.path / CHECKSUMS)) or self.record()

    def record_files(self, record: Record) -> dict[str, str]:
        if "marks" not in record:
            return {SUMMARY: marks.UNKNOWN}
        return {CHECKSUMS: marks.RECORD, SUMMARY: record["marks"][SUMMARY]}

    def stage_record(self, record: Record, timings: Mapping[str, float]) -> dict[str, str]:
        summary = {"format": SUMMARY_FORMAT, **record["summary"], "timings": timings}
        summary["tilegraph"] = _without(record, "summary", "marks")
        summary["tilegraph"][WHEREABOUTS] = self.input_paths
        text = json.dumps(summary, indent=2) + "\n"
        hidden = _without(record, "summary", "tiles")
        hidden["marks"] = record.get("marks", {}) | {SUMMARY: marks.mark_of_summary(text)}
        write_whole(self.staging / CHECKSUMS, json.dumps(hidden, indent=2))
        write_whole(self.staging / SUMMARY, text)
        return self.record_files(hidden)


class Zarr(Layout):
    """One OME-Zarr. The record is in its attributes, so it is written with the image's metadata."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.work = path / WORK
        self.base = path.parent
        # Outside, so that the zarr has the same bytes wherever its input lay.
        self._hint_name = f".{path.name}.json"

    def record(self) -> Record | None:
        return as_record(read_provenance(self.path))

    def whereabouts(self) -> dict[str, str]:
        hint = read_json(self.base / self._hint_name) if is_local(self.base) else None
        return hint.get(WHEREABOUTS, {}) if isinstance(hint, dict) else {}

    def record_files(self, record: Record) -> dict[str, str]:
        return {self._hint_name: marks.RECORD} if self.whereabouts() else {}

    def stage_record(self, record: Record, timings: Mapping[str, float]) -> dict[str, str]:
        """Only the hint is left to write. The output is whole without it, so it never fails a run."""
        if not (self.input_paths and is_local(self.base) and os.access(self.base, os.W_OK)):
            return {}
        if size_of(self.base / self._hint_name) and not self.whereabouts():
            return {}  # a file of the user's
        hint = {"format": record["format"], WHEREABOUTS: self.input_paths}
        write_whole(self.staging / self._hint_name, json.dumps(hint, indent=2))
        return {self._hint_name: marks.RECORD}


class File(Layout):
    """One file. The record is in a hidden file beside it, and holds while the length matches."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.work = path.with_name(f".{path.name}{WORK}")
        self.base = path.parent
        self._record_name = f".{path.name}.json"

    def record(self) -> Record | None:
        record = self.last_record()
        return record if record and record.get("bytes") == size_of(self.path) else None

    def last_record(self) -> Record | None:
        return as_record(read_json(self.base / self._record_name))

    def record_files(self, record: Record) -> dict[str, str]:
        return {self._record_name: marks.RECORD}

    def stage_record(self, record: Record, timings: Mapping[str, float]) -> dict[str, str]:
        sized = record | {"bytes": size_of(self.staging / self.path.name)}
        sized[WHEREABOUTS] = self.input_paths
        write_whole(self.staging / self._record_name, json.dumps(sized, indent=2))
        return self.record_files(sized)

    def occupied(self) -> bool:
        return self.path.exists()


def _without(record: Record, *keys: str) -> Record:
    return {key: value for key, value in record.items() if key not in keys}


def is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def layout_of(path: Path, *, folder: bool) -> Layout:
    if folder:
        return Folder(path)
    return Zarr(path) if is_zarr(path) else File(path)
