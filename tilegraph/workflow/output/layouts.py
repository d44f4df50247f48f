"""The three shapes that an output takes, and where each keeps its record and its work in progress.

The record is written last: an output that has one is finished.
"""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tilegraph.io.formats.zarr.ngff import read_provenance
from tilegraph.io.storage.paths import size_of, write_whole

WORK = ".tilegraph"
MAIN = ""  # the name of the output itself, when that is one image
SUMMARY_FORMAT = 1


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None


class Layout(ABC):
    work: Path

    def __init__(self, path: Path) -> None:
        self.path = path

    def locate(self, name: str) -> Path:
        """Where the output of this name ends up: beside `out.tif`, as `out.NAME`."""
        stem = re.sub(r"(\.ome)?\.[^.]*$", "", self.path.name, flags=re.IGNORECASE)
        return self.path.with_name(f"{stem}.{name}") if name else self.path

    @abstractmethod
    def record(self) -> dict[str, Any] | None:
        """The record of a finished output, with its `summary`; None if there is none."""

    @abstractmethod
    def seal(self, record: Mapping[str, Any], timings: Mapping[str, float]) -> None: ...

    @abstractmethod
    def unseal(self) -> None: ...

    def occupied(self) -> bool:
        """Whether anything is there, beyond our work in progress."""
        if not self.path.exists():
            return False
        return not self.path.is_dir() or any(item != self.work for item in self.path.iterdir())


class Folder(Layout):
    """OUTDIR with named files; the record is part of summary.json."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.work, self._summary = path / WORK, path / "summary.json"

    def locate(self, name: str) -> Path:
        return self.path / name

    def record(self) -> dict[str, Any] | None:
        summary = read_json(self._summary)
        if not isinstance(summary, dict) or not isinstance(summary.get("tilegraph"), dict):
            return None
        summary.pop("format", None)
        return summary.pop("tilegraph") | {"summary": summary}

    def seal(self, record: Mapping[str, Any], timings: Mapping[str, float]) -> None:
        rest = {key: value for key, value in record.items() if key != "summary"}
        summary = {"format": SUMMARY_FORMAT, **record["summary"], "timings": timings}
        write_whole(self._summary, json.dumps(summary | {"tilegraph": rest}, indent=2) + "\n")

    def unseal(self) -> None:
        self._summary.unlink(missing_ok=True)


class Zarr(Layout):
    """One OME-Zarr; the record is in its attributes, so its group metadata is the seal."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.work = path / WORK

    def record(self) -> dict[str, Any] | None:
        record = read_provenance(self.path)
        return record if isinstance(record, dict) and "files" in record else None

    def seal(self, record: Mapping[str, Any], timings: Mapping[str, float]) -> None:
        pass

    def unseal(self) -> None:
        for name in ("zarr.json", ".zgroup"):
            (self.path / name).unlink(missing_ok=True)


class File(Layout):
    """One file; the record is in a hidden file beside it, and holds while the size matches."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.work = path.with_name(f".{path.name}{WORK}")
        self._record = path.with_name(f".{path.name}.json")

    def record(self) -> dict[str, Any] | None:
        record = read_json(self._record)
        if not isinstance(record, dict) or record.get("bytes") != size_of(self.path):
            return None
        return record

    def seal(self, record: Mapping[str, Any], timings: Mapping[str, float]) -> None:
        write_whole(self._record, json.dumps({**record, "bytes": size_of(self.path)}, indent=2))

    def unseal(self) -> None:
        self._record.unlink(missing_ok=True)

    def occupied(self) -> bool:
        return self.path.exists()


def is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def layout_of(path: Path, *, folder: bool) -> Layout:
    return Folder(path) if folder else Zarr(path) if is_zarr(path) else File(path)
