"""Files that we wrote but have no marks for: those of release 0.1.0, and of a lost record.

They are known by their names, and by the note that our images carry. None of them can be shown to
be unchanged, so only `--overwrite` replaces them.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tilegraph.io.formats.zarr.ngff import read_provenance
from tilegraph.io.storage.paths import size_of
from tilegraph.workflow.output.layouts import is_zarr, read_json

ZARR_METADATA = ("zarr.json", ".zgroup", ".zattrs", ".zarray")
_METADATA = "|".join(map(re.escape, ZARR_METADATA))
_IMAGE_FILE = re.compile(rf"(\d+/)?({_METADATA})|\d+(/c)?(/\d+)+")
_LABELS_FILE = re.compile(rf"labels/(?:([^/]+)/(?:{_IMAGE_FILE.pattern})|{_METADATA})")
_MAXIMA_BLOCK = re.compile(r"\d+/\d+\.\d+\.npz")
_NOTE = re.compile(rb'("|&quot;)tilegraph\1: \{\1format\1')
_NOTE_WITHIN = 2**20  # bytes from either end of the file
# The parts that each step of 0.1.0 wrote into a folder.
_PARTS = {
    "measure": ("annotations.geojson", "classes.ome.zarr", "nuclei.csv", "nuclei.ome.zarr"),
    "report": ("report.html",),
    "maxima": ("edges.ome.zarr", "maxima", "maxima.json"),
}


def is_image_file(relative: str) -> bool:
    """Whether readers would take this file in an OME-Zarr for its metadata or its pixels."""
    return _IMAGE_FILE.fullmatch(relative) is not None


def is_labels_file(relative: str) -> bool:
    """The same, for the label images that an OME-Zarr may hold."""
    return _LABELS_FILE.fullmatch(relative) is not None


def files_in(folder: Path, found: Iterable[str]) -> list[str]:
    """Which of the files `found` in a finished part of ours we wrote."""
    if not is_zarr(folder):
        return [file for file in found if _MAXIMA_BLOCK.fullmatch(file)]
    files = list(found)
    levels = _levels(folder)
    ours = [f for f in files if is_image_file(f) and ("/" not in f or f.split("/")[0] in levels)]
    # Other programs add labels to an image too. Ours carry our record.
    labelled = {file: match[1] for file in files if (match := _LABELS_FILE.fullmatch(file))}
    names = set(labelled.values()) - {None}
    our_names = {name for name in names if _as_part(folder / "labels" / name)}
    if our_names and our_names == names:
        return [*ours, *labelled]
    return [*ours, *(file for file, name in labelled.items() if name in our_names)]


def parts_of_folder(folder: Path) -> list[str]:
    """The parts of an output folder that has lost its summary.json, as the images in it tell."""
    images = {part for parts in _PARTS.values() for part in parts if part.endswith(".zarr")}
    for image in sorted(images):
        if made := _as_part(folder / image):
            steps = made.get("parameters", {}).values()
            return [part for step in steps for part in _parts_of_step(step)]
    return []


def _parts_of_step(parameters: dict[str, Any]) -> list[str]:
    parts = list(_PARTS.get(parameters.get("use", ""), ()))
    if parameters.get("use") == "measure":
        parts += [".measurements"] if "ring_um" in parameters else []  # 0.1.0 has neither
        parts += ["regions.csv"] if parameters.get("regions") else []
    return parts


def carries_our_note(file: Path) -> bool:
    """Whether a TIFF, PNG or video says that tilegraph made it."""
    with file.open("rb") as handle:
        head = handle.read(_NOTE_WITHIN)
        handle.seek(max(size_of(file) - _NOTE_WITHIN, 0))
        return bool(_NOTE.search(head) or _NOTE.search(handle.read()))


def _as_part(image: Path) -> dict[str, Any] | None:
    """How an image was made, if we wrote it as part of an output, and not as one of its own."""
    made = read_provenance(image)
    return made if isinstance(made, dict) and "files" not in made else None


def _levels(image: Path) -> set[str]:
    """The arrays that an OME-Zarr lists as its pyramid."""
    try:
        ome = read_json(image / ".zattrs") or read_json(image / "zarr.json")["attributes"]["ome"]
        return {level["path"] for level in ome["multiscales"][0]["datasets"]}
    except (LookupError, TypeError):
        return set()
