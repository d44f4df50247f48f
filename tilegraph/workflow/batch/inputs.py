"""The inputs of a batch: from a folder, a glob or a manifest; and which are still being copied."""

import hashlib
import os
import re
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from tilegraph.errors import InputError
from tilegraph.io.storage.paths import as_path, is_local
from tilegraph.workflow.batch.manifest import read_manifest
from tilegraph.workflow.output.layouts import Folder

_MANIFESTS = (".csv", ".tsv", ".txt")
_NOT_IMAGES = {*_MANIFESTS, ".json", ".geojson", ".xml", ".toml", ".md", ".log", ".html", ".pdf"}
_NOT_IMAGES |= {
    ".xlsx",
    ".xls",
    ".ods",
    ".db",
    ".ini",
    ".md5",
    ".sha256",
    ".part",
    ".partial",
    ".filepart",
    ".tmp",
}
_OUTPUT = re.compile(r"\..*|[\w-]+-[0-9a-f]{8}(\..*)?")  # as `_name` makes them, or hidden
_FRESH_SECONDS, _WATCH_SECONDS = 120, 2


@dataclass(frozen=True)
class Item:
    path: Path
    name: str  # of its output; it depends on no other input, so it holds from run to run
    overrides: dict[str, str] = field(default_factory=dict)


def list_inputs(inputs: str, outdir: Path) -> list[Item]:
    place = as_path(inputs)
    if place.is_file() and place.suffix.lower() in _MANIFESTS:
        return _from_manifest(place)
    if place.is_file() and place.suffix.lower() in _NOT_IMAGES:
        raise InputError(f"{inputs}: a manifest is a .csv, .tsv or .txt file; save it as CSV")
    root, found = place, [place]
    if not place.exists():
        parts = str(place).split("/")
        plain = next((n for n, part in enumerate(parts) if re.search(r"[*?[]", part)), None)
        if plain is None:
            raise InputError(f"{inputs}: no such file or folder")
        root = as_path("/".join(parts[:plain]) or "/")
        found = sorted(root.glob("/".join(parts[plain:])))

    def is_output(path: Path) -> bool:
        if path != outdir and outdir not in path.parents:
            return False
        if root != outdir and outdir not in root.parents:
            return True
        first = str(path).removeprefix(str(outdir)).lstrip("/").partition("/")[0]
        return bool(_OUTPUT.fullmatch(first))

    images = {str(image): image for path in found for image in _images(path, is_output)}
    # A glob may match both an image that is a folder and the files inside it.
    whole = (p for p in images.values() if not any(str(up) in images for up in p.parents))
    return [Item(path, _name(path)) for path in whole]


def _images(path: Path, is_output: Callable[[Path], bool]) -> Iterator[Path]:
    if is_output(path):
        return
    if not path.is_dir():
        if path.suffix.lower() not in _NOT_IMAGES:
            yield path
        return
    children = sorted(path.iterdir())
    names = {child.name.lower() for child in children}
    if names & {"zarr.json", ".zgroup", ".zarray"}:
        yield path
        return
    if names & {"slidedat.ini", ".tilegraph"} or (
        "summary.json" in names and Folder(path).record()
    ):
        return  # a slide's data; an output
    shown = [c for c in children if not c.name.startswith((".", "~$")) and c.name != "DICOMDIR"]
    dicom = [child for child in shown if child.suffix.lower() == ".dcm"]
    others = [image for c in shown if c.suffix.lower() != ".dcm" for image in _images(c, is_output)]
    if dicom:  # any one file stands for its slide
        yield dicom[0] if others else path
    yield from others


def _from_manifest(manifest: Path) -> list[Item]:
    items: list[Item] = []
    seen: Counter[str] = Counter()
    for _, row in read_manifest(manifest):
        written = row.pop("input")
        path = beside(manifest, written)
        items.append(Item(path, _name(path, seen[str(path)]), row))
        seen[str(path)] += 1
    return items


def beside(manifest: Path, written: str) -> Path:
    """A path in a manifest starts from its folder, and may have Windows' backslashes."""
    if "://" in written:
        return as_path(written)
    path = manifest.parent / os.path.expanduser(written)
    return as_path(path if path.exists() else manifest.parent / written.replace("\\", "/"))


def _name(path: Path, repeat: int = 0) -> str:
    key = (str(path) + "\0" * repeat).encode(errors="backslashreplace")
    stem = re.sub(r"[^\w-]+", "_", path.name.partition(".")[0]).strip("_-")[:60] or "input"
    stem = os.fsdecode(stem.encode(sys.getfilesystemencoding(), "replace")).replace("?", "_")
    return f"{stem}-{hashlib.sha256(key).hexdigest()[:8]}"


def stamp(path: Path) -> tuple[int, float]:
    """The size and the last change of a local file or folder. An object appears whole."""
    sizes, times = [0], [0.0]
    if is_local(path) and path.exists():
        inner = (Path(top, name) for top, _, names in os.walk(path) for name in names)
        for file in (path, *inner):
            with suppress(OSError):
                status = file.stat()
                sizes.append(status.st_size)
                times.append(max(status.st_mtime, status.st_ctime))
    return sum(sizes), max(times)


def arriving(items: Sequence[Item]) -> set[str]:
    """The names of the inputs that change while they are watched, or are open for writing here."""
    stamps = {item.name: stamp(item.path) for item in items}
    fresh = [item for item in items if time.time() - stamps[item.name][1] < _FRESH_SECONDS]
    if not fresh:
        return set()
    time.sleep(_WATCH_SECONDS)
    files = (
        file for p in psutil.process_iter(["open_files"]) for file in p.info["open_files"] or ()
    )
    written = {file.path for file in files if getattr(file, "mode", "r") != "r"}
    return {
        item.name
        for item in fresh
        if stamp(item.path) != stamps[item.name] or os.path.realpath(item.path) in written
    }
