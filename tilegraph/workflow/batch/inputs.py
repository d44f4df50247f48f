"""The files of a batch: from a folder, a glob or a manifest."""

import logging
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from tilegraph.errors import InputError
from tilegraph.io.documents.text import GUESSED
from tilegraph.io.storage.paths import as_path, is_local
from tilegraph.workflow.batch.items import Item
from tilegraph.workflow.batch.manifest import beside, load_manifest
from tilegraph.workflow.output.layouts import CHECKSUMS, SUMMARY, WORK, Folder

OUTPUT_SUFFIXES = {
    "zarr": ".ome.zarr",
    "tif": ".ome.tif",
    "png": ".png",
    "mp4": ".mp4",
    "mkv": ".mkv",
}
_MANIFESTS = (".csv", ".tsv", ".txt")
_DOCUMENTS = (".json", ".geojson", ".xml", ".toml", ".md", ".html", ".pdf", ".xlsx", ".xls", ".ods")
_HOUSEKEEPING = (".log", ".db", ".ini", ".md5", ".sha256")
_SIDE_FILES = (".annotations", ".lifext", ".ets", ".index")  # of HALO, Leica, Olympus and NDTiff
_HALF_COPIED = (".part", ".partial", ".filepart", ".tmp")
_NOT_IMAGES = {*_MANIFESTS, *_DOCUMENTS, *_SIDE_FILES, *_HOUSEKEEPING, *_HALF_COPIED}
_ZARR_MARKERS = {"zarr.json", ".zgroup", ".zarray"}
log = logging.getLogger("tilegraph")


def list_inputs(inputs: Any, outdir: Path, output_names: Collection[str]) -> list[Item]:
    """`output_names` are those that the batch in `outdir` has a record of."""
    try:
        return _list(inputs, outdir, output_names)
    except OSError as error:
        raise InputError(f"{error.filename or inputs}: {error.strerror or error}") from error


def _list(inputs: Any, outdir: Path, output_names: Collection[str]) -> list[Item]:
    place = as_path(inputs)
    if place.is_file() and place.suffix.lower() in _MANIFESTS:
        return _from_manifest(place)
    if place.is_file() and place.suffix.lower() in _NOT_IMAGES:
        raise InputError(f"{inputs}: a manifest is a .csv, .tsv or .txt file; save it as CSV")
    root, matches = (place, [place]) if place.exists() else _glob(place, inputs)
    search = _Search(outdir, output_names)
    images = {str(image): image for match in matches for image in search.images(match)}
    # A glob may match both an image that is a folder and the files inside it.
    whole = [path for path in images.values() if not any(str(up) in images for up in path.parents)]
    # An output that was finished just before a kill has no row yet, but has its input's name.
    search.output_names |= {Item(path).key for path in whole}
    found = [path for path in whole if not search.is_output(path)]
    if outdir != root and root in outdir.parents:
        found = _outside(outdir, found)
    for folder in search.results:
        if not search.is_output(folder):
            log.warning("%s: is an output folder of tilegraph, and is passed over", folder)
    if search.others:
        log.info("Passing over files that are not images: %s", ", ".join(sorted(search.others)))
    return [Item(path) for path in found]


def _glob(pattern: Path, given: Any) -> tuple[Path, list[Path]]:
    """The folder that a pattern starts from, and what it matches."""
    parts = pattern.parts
    wild = next((n for n, part in enumerate(parts) if re.search(r"[*?[]", part)), None)
    if not wild:
        raise InputError(f"{given}: no such file or folder")
    root = pattern.parents[len(parts) - wild - 1]
    return root, sorted(root.glob("/".join(parts[wild:])))


def _outside(outdir: Path, paths: list[Path]) -> list[Path]:
    """An output folder within the input folder is not searched for inputs."""
    inside = {path for path in paths if outdir in path.parents}
    for path in sorted(inside):
        log.warning("%s: lies in the output folder, and is passed over", path)
    return [path for path in paths if path not in inside]


class _Search:
    """Finds the images below a path, and notes what it passes over."""

    def __init__(self, outdir: Path, output_names: Collection[str]) -> None:
        self.output_names = set(output_names)
        self.results: list[Path] = []  # folders of results
        self.others: set[str] = set()  # the suffixes of files that are not images
        self._outdir = outdir

    def is_output(self, path: Path) -> bool:
        """Whether this batch has a record of writing the path, or the folder that it lies in."""
        if self._outdir not in path.parents:
            return False
        entry = path.parts[len(self._outdir.parts)]
        name, dot, suffix = entry.partition(".")
        ours = name in self.output_names and dot + suffix in ("", *OUTPUT_SUFFIXES.values())
        return ours or entry.startswith(".")

    def images(self, path: Path, above: frozenset[str] = frozenset()) -> Iterator[Path]:
        """`above` are the real paths of the folders that led here, so a loop of links ends."""
        if self.is_output(path):
            return
        try:
            children = sorted(path.iterdir()) if path.is_dir() else None
        except PermissionError:
            yield path  # so that it gets a row, which says why it failed
            return
        if children is not None:
            real = os.path.realpath(path) if is_local(path) else str(path)
            if real not in above:
                yield from self._in_folder(path, children, above | {real})
        elif path.suffix.lower() not in _NOT_IMAGES:
            yield path
        elif path.parent != self._outdir:
            self.others.add(path.suffix.lower())

    def _in_folder(
        self, folder: Path, children: list[Path], above: frozenset[str]
    ) -> Iterator[Path]:
        names = {child.name.lower() for child in children}
        if names & _ZARR_MARKERS:
            yield folder
            return
        if "slidedat.ini" in names:
            return  # the data of the .mrxs file beside it
        if WORK in names or (names & {SUMMARY, CHECKSUMS} and _is_result(folder)):
            self.results.append(folder)
            return
        shown = [c for c in children if not c.name.startswith((".", "~$")) and c.name != "DICOMDIR"]
        dicom = [child for child in shown if child.suffix.lower() == ".dcm"]
        rest = (child for child in shown if child.suffix.lower() != ".dcm")
        images = [image for child in rest for image in self.images(child, above)]
        if dicom:  # any one file stands for its slide
            yield dicom[0] if images else folder
        yield from images


def _is_result(folder: Path) -> bool:
    try:
        return Folder(folder).last_record() is not None
    except PermissionError:
        return False


def _from_manifest(path: Path) -> list[Item]:
    manifest = load_manifest(path)
    items = []
    seen: Counter[str] = Counter()
    for _, row in manifest.rows:
        written = row.pop("input")
        file = beside(path, written)
        hint = f" ({path.name} {GUESSED})" if manifest.guessed and not written.isascii() else ""
        items.append(Item(file, row, repeat=seen[str(file)], hint=hint))
        seen[str(file)] += 1
    return items
