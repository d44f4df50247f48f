"""The inventory of an output: each file that we wrote, by its path from `layout.base`, with a mark.

A part that is a single file has its mark in the output's record. A part that is a folder lists its
own files in a hidden file, so the record stays short, and does not depend on the tiles.
"""

import json
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from tilegraph.io.formats.zarr.ngff import read_provenance
from tilegraph.io.storage.paths import is_draft, list_files, paths_below, write_whole
from tilegraph.io.storage.receipts import Receipt, read_receipt
from tilegraph.workflow.output import marks, unmarked
from tilegraph.workflow.output.layouts import (
    CHECKSUMS,
    MAIN,
    WORK,
    File,
    Folder,
    Layout,
    Record,
    Zarr,
    is_zarr,
    read_json,
)

FORMAT = 1
Inventory = dict[str, str]
Listed = Mapping[str, Mapping[str, int]]
"""What `list_files` has just found in some entries of `layout.base`, which need no second look."""


def part_of(file: str) -> str:
    """The entry in `layout.base` that an inventory's file is, or lies in."""
    return file.partition("/")[0]


def files_at(base: Path, entries: Iterable[str], listed: Listed | None = None) -> dict[str, int]:
    """The length of each file that is in these entries of `base` now, whoever wrote it."""
    found = {}
    for entry in entries:
        sizes = listed[entry] if listed and entry in listed else list_files(base / entry, skip=WORK)
        for inner, size in sizes.items():
            found[f"{entry}/{inner}" if inner else entry] = size
    return found


def read_inventory(layout: Layout, more_parts: Iterable[str] = ()) -> Inventory:
    """What we last wrote here, whether or not it is still there. `more_parts` have no record."""
    record = layout.last_record()
    inventory = layout.record_files(record) if record else {}
    names = [*(record["files"] if record else _parts_without_record(layout)), *more_parts]
    marked = record.get("marks", {}) if record else {}
    for name in dict.fromkeys(names):
        entry = layout.entry(name)
        if name not in marked:
            inventory |= _read_unrecorded(layout.base, entry)
        elif name == MAIN or _beside(layout, record, name):
            inventory[entry] = marked[name]
    return inventory


def _parts_without_record(layout: Layout) -> list[str]:
    if isinstance(layout, Folder):
        return unmarked.parts_of_folder(layout.path)
    if isinstance(layout, Zarr):
        of_another = read_provenance(layout.path)  # as an image in a folder of results
        return [MAIN] if _list_file(layout.path).exists() and not of_another else []
    return [MAIN] if layout.path.is_file() and unmarked.carries_our_note(layout.path) else []


def _beside(layout: Layout, record: Record | None, name: str) -> bool:
    """False if the output was renamed, so that this side file of its new name may be anyone's."""
    if isinstance(layout, Folder) or record is None or record.get("stem") == layout.entry("*"):
        return True
    file = layout.locate(name)
    return file.is_file() and marks.matches(file, record["marks"][name])


def _read_unrecorded(base: Path, entry: str) -> Inventory:
    """A part with no mark in the record: a folder, or a file of release 0.1.0."""
    place = base / entry
    if not place.is_dir():
        return {entry: marks.UNKNOWN}
    listed = read_json(_list_file(place))
    if isinstance(listed, dict) and listed.get("format") == FORMAT:
        files = listed["marks"] | {_list_name(place): marks.RECORD}
    else:
        files = dict.fromkeys(unmarked.files_in(place, list_files(place)), marks.UNKNOWN)
        if is_zarr(place) and not any(file.startswith("0/") for file in files):
            files["0/zarr.json"] = marks.UNKNOWN  # so that it counts as missing
        if _list_file(place).exists():
            files[_list_name(place)] = marks.RECORD
    return {f"{entry}/{file}": mark for file, mark in files.items()}


class NewInventory:
    """Takes the inventory of an output that is ready to be put in place."""

    def __init__(self, layout: Layout, receipts: Mapping[str, Receipt]) -> None:
        self.files: Inventory = {}
        self._layout = layout
        self._receipts = receipts

    def add_single_files(self, names: Iterable[str]) -> Record:
        """Add the staged parts that are one file each; returns what the record keeps of them."""
        marked = {}
        for name in names:
            file = self._layout.staging / self._layout.entry(name)
            if file.is_file():
                mark = marks.sign(file) if file.suffix == ".html" else self._mark(file)
                marked[name] = self.files[file.name] = mark
        if not marked:
            return {}
        has_side_files = isinstance(self._layout, File | Zarr) and set(marked) != {MAIN}
        return {"marks": marked} | ({"stem": self._layout.entry("*")} if has_side_files else {})

    def add_folder(self, entry: str, in_place: Collection[str]) -> None:
        """Add a part that is a folder, and write its list. It has the files `in_place` already."""
        staged = self._layout.staging / entry
        marked = {}
        final = self._layout.base / entry
        for inner, path in zip(in_place, paths_below(final, in_place), strict=True):
            if receipt := self._receipts.get(path):
                marked[inner] = marks.mark_of(receipt)
            elif unmarked.is_image_file(inner):  # users can put files of their own here
                marked[inner] = self._mark(final / inner)
        waiting = list_files(staged)
        waiting.pop(_list_name(staged), None)
        for inner, path in zip(waiting, paths_below(staged, waiting), strict=True):
            if not is_draft(inner.rpartition("/")[2]):
                receipt = self._receipts.get(path) or read_receipt(staged / inner)
                marked[inner] = marks.mark_of(receipt)
        # As with `indent=0`, which takes five times as long.
        lines = json.dumps(marked, sort_keys=True, separators=(",\n", ": "))
        lines = f"{{\n{lines[1:-1]}\n}}" if marked else lines
        write_whole(_list_file(staged), f'{{\n"format": {FORMAT},\n"marks": {lines}\n}}')
        marked[_list_name(staged)] = marks.RECORD
        self.files |= {f"{entry}/{inner}": mark for inner, mark in marked.items()}

    def _mark(self, file: Path) -> str:
        return marks.mark_of(self._receipts.get(str(file)) or read_receipt(file))


def _list_name(folder: Path) -> str:
    # zarr warns of a strange file in a group, but not of one in an array.
    return f"0/{CHECKSUMS}" if is_zarr(folder) else CHECKSUMS


def _list_file(folder: Path) -> Path:
    return folder / _list_name(folder)
