"""What a path holds: a finished output, one image of an output folder, or anyone's image."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tilegraph.errors import InputError
from tilegraph.workflow.output.layouts import MAIN, Folder, layout_of, read_json
from tilegraph.workflow.output.provenance import FORMAT

MEASURED = "labels"  # the label image of `measure`: the name of its parameter, and of its copy
_TABLES = (".csv", ".parquet")


@dataclass(frozen=True)
class Output:
    path: Path
    record: dict[str, Any] = field(default_factory=dict)  # empty unless tilegraph wrote it
    images: dict[str, Path] = field(default_factory=dict)  # by the names to show
    documents: list[Path] = field(default_factory=list)  # tables, annotations and the report
    whereabouts: dict[str, str] = field(default_factory=dict)  # where its inputs lay

    @property
    def steps(self) -> list[str]:
        return [stage.get("use", name) for name, stage in self.record.get("parameters", {}).items()]

    def document(self, ending: str) -> Path | None:
        return next((path for path in self.documents if path.name.endswith(ending)), None)

    def table_of(self, labels: str) -> Path | None:
        """`nuclei` goes with nuclei.csv, and `labels` with objects.csv or with the output itself."""
        if labels == MEASURED and self.path.suffix.lower() in _TABLES:
            return self.path
        name = re.sub(f"{MEASURED}$", "objects", labels) + ".csv"
        return next((path for path in self.documents if path.name == name), None)


def read_output(path: Path) -> Output:
    """Only the files that the output's record lists are ever opened."""
    for layout in (layout_of(path, folder=False), Folder(path), Folder(path.parent)):
        record = layout.record()
        part = layout.path != path
        if not record or (part and path.name not in record.get("files", ())):
            continue
        if record.get("format") != FORMAT:
            raise InputError(
                f"{path}: was made by tilegraph {record.get('version')}, in a newer format"
            )
        files = {name: layout.locate(name) for name in record["files"]}
        if part and path.suffix != ".zarr":
            break
        images: dict[str, Path] = {}
        for name, file in files.items():
            if name == MAIN and file.suffix.lower() not in _TABLES:
                images |= {file.name: file} | nested_labels(file)
            elif name.endswith(".zarr") and (file == path or not part):
                images[name.removesuffix(".zarr").removesuffix(".ome")] = file
        documents = [file for file in files.values() if file.is_file()]
        return Output(layout.path, record, images, documents, layout.whereabouts())
    return Output(path, images={path.name: path} | nested_labels(path))


def nested_labels(path: Path) -> dict[str, Path]:
    """The label images inside an OME-Zarr."""
    group = path / "labels"
    newer = (read_json(group / "zarr.json") or {}).get("attributes", {}).get("ome")
    attributes = newer or read_json(group / ".zattrs") or {}
    names = filter(is_plain_name, attributes.get("labels", ()))
    return {f"labels/{name}": group / name for name in names}


def is_plain_name(name: str) -> bool:
    """False for a name in a record that would lead out of its folder."""
    return os.path.basename(name) == name and name not in (".", "..")
