"""Where a run writes: whether it may, and how an unfinished output becomes a finished one.

The tiles of a new image go straight to their place. Everything else, and all of an output that
replaces another, is staged in the work folder until the whole is ready. So a failed run leaves the
old output as it was. `ownership` has the rule for what may be replaced.
"""

import logging
import os
from collections.abc import Callable, Container, Iterable, Mapping
from pathlib import Path
from typing import Any

from tilegraph.errors import InputError, OtherInputError, TilegraphError
from tilegraph.io.storage.paths import is_local, list_files, paths_below
from tilegraph.io.storage.receipts import Receipt
from tilegraph.region import Triple, triple
from tilegraph.workflow.output import marks
from tilegraph.workflow.output.install import Exchange, complete_install, install
from tilegraph.workflow.output.inventory import (
    Inventory,
    NewInventory,
    files_at,
    part_of,
    read_inventory,
)
from tilegraph.workflow.output.layouts import MAIN, WORK, File, Layout, Record, Zarr, is_zarr
from tilegraph.workflow.output.ownership import Ownership
from tilegraph.workflow.output.provenance import OTHER_INPUT, Request
from tilegraph.workflow.output.unfinished import WORK_FORMAT, WorkFolder

_FRAME_SUFFIXES = (".png", ".tif", ".tiff")
log = logging.getLogger("tilegraph")


class Destination:
    """With `refresh`, other work may be replaced as with --overwrite, but only if it is unedited."""

    def __init__(self, layout: Layout, request: Request, *, refresh: bool = False) -> None:
        self.layout = layout
        self.provenance = request.provenance
        self._request = request
        self._overwrite = request.options.overwrite
        self._may_differ = refresh or self._overwrite
        self._work = WorkFolder(layout)
        self._state: dict[str, Any] = {}
        self._resumed = False
        self._old: Inventory = {}  # the output that this one replaces
        self._places: dict[str, Path] = {}  # where each part is written, by name
        self._inputs: list[Path] = []

    @property
    def begun(self) -> bool:
        return bool(self._state)

    def protect(self, inputs: Iterable[Path]) -> None:
        """Refuse an output that is an input, or whose replacement would remove one."""
        path = self.layout.path
        self._inputs = [_real(file) for file in inputs]
        record = self.layout.last_record() or {}
        for name in (*record.get("files", ()), *self._work.in_place()):
            self._spare_inputs(self.layout.locate(name))
        if _real(path) in self._inputs:
            self._spare_inputs(path)
        if _real(path.parent) in self._inputs and path.suffix.lower() in _FRAME_SUFFIXES:
            raise InputError(f"{path}: would become a frame of the input; write it elsewhere")

    def finished(self) -> Record | None:
        """The record, if this very work is there already and is not to be made anew."""
        record = self.layout.record()
        if not record or self._overwrite or self._request.difference(record):
            return None
        written = read_inventory(self.layout)
        found = files_at(self.layout.base, set(map(part_of, written)))
        missing = (file for file in written if not found.get(file))
        # A listing does not follow links, which may lead to the files.
        return record if all(_has_content(self.layout.base / file) for file in missing) else None

    def recover(self) -> Record | None:
        """With the lock taken: the record, if this work is there or only had to be put in place."""
        if complete_install(self.layout, overwrite=self._overwrite):
            self._work.tidy()
            record = self.layout.record()
            if self._overwrite and record and not self._request.difference(record):
                return record
        if record := self.finished():
            self._work.tidy()
        return record

    def check(self) -> None:
        """Refuse, before anything is changed, a place that this run may not write to."""
        path = self.layout.path
        self._old = read_inventory(self.layout, self._work.unrecorded_parts())
        entries = set(map(part_of, self._old))
        found = files_at(self.layout.base, entries)
        present = [file for file in self._old if file in found and self._old[file] != marks.RECORD]
        is_file = isinstance(self.layout, File)
        self._refuse_other_work(path.name in present if is_file else bool(present))
        ours = bool(self._old) or self._work.begun()
        if path.is_dir() if is_file else (self.layout.occupied() and not ours):
            raise InputError(
                f"{path}: exists, and is not an output of this kind from tilegraph, so it is "
                "never overwritten. Choose a new or empty folder."
            )
        if is_file:
            entries.add(path.name)
        entries -= {self.layout.entry(name) for name in self._work.in_place()}
        self._check_replaceable(entries)

    def begin(self) -> None:
        """Take up the unfinished work if it is the same work; else clear it away."""
        earlier = self._work.read_state()
        self._resumed = earlier is not None and self._resumes(earlier)
        if earlier and self._resumed:
            log.info("Resuming %s", self.layout.path)
            self._state = earlier | {"refused": False}
        else:
            self._explain_restart(earlier)
            self._state = self.provenance | {
                "work_format": WORK_FORMAT,
                "files": [],
                "unrecorded": self._work.unrecorded_parts(),
                "tile": self._request.options.tile,
                "tiles": {},
            }
            self._work.discard()
            self._old = read_inventory(self.layout, self._state["unrecorded"])
        self._work.write_state(self._state)

    def claim(self, name: str) -> Path:
        """Where to write the part of this name for now."""
        if name not in self._places:
            final = self.layout.locate(name)
            self._spare_inputs(final)
            self._places[name] = final if self._goes_in_place(name) else self.staged(name)
        return self._places[name]

    def earlier(self, name: str) -> Path | None:
        """That part of the output being replaced. None if it is this very work, to be made anew."""
        record = self.layout.record()
        if record and name in record["files"] and self._request.difference(record):
            return self.layout.locate(name)
        return None

    def staged(self, name: str) -> Path:
        return self.layout.staging / self.layout.entry(name)

    def tile(self, step: str, choose: Callable[[], Triple]) -> Triple:
        """A step keeps the tiles that it began with, whatever machine resumes it."""
        if step not in self._state["tiles"]:
            self._state["tiles"][step] = choose()
            self._work.write_state(self._state)
        return triple(self._state["tiles"][step])

    def finish(
        self,
        results: Record,
        timings: Mapping[str, float],
        receipts: Mapping[str, Receipt],
        describe_images: Callable[[Record], None] | None = None,
        flushed: Container[str] = (),
    ) -> None:
        """Record the `results`, and put the output in its place.

        `describe_images` stages the metadata of each zarr image, which holds the record. `flushed`
        has the files that are known to be on the disk.
        """
        found = {name: list_files(place, skip=WORK) for name, place in self._places.items()}
        for name, sizes in found.items():
            _check_nothing_lost(self._places[name], sizes, receipts)
        new = NewInventory(self.layout, receipts)
        names = sorted(self._places)
        record = self.provenance | {"files": names} | results | new.add_single_files(names)
        if describe_images:
            describe_images(record)
        in_place = (name for name in names if self._places[name] != self.staged(name))
        listed = {self.layout.entry(name): found[name] for name in in_place}
        for entry in map(self.layout.entry, names):
            if entry not in new.files:
                new.add_folder(entry, listed.get(entry, ()))
        record_files = self.layout.stage_record(record, timings)
        exchange = Exchange(
            self.layout.path.name,
            self._old,
            new.files | record_files,
            self._seals(record_files),
            self._overwrite,
        )
        install(self.layout, exchange, flushed, listed)

    def tidy(self) -> None:
        """After `finish`: remove the work folder's contents."""
        self._work.tidy()

    def refused(self) -> None:
        """The input proved bad: let a corrected command start again without --overwrite."""
        if self._old or not (self._resumed or self._work.in_place()):
            self.abandon()
        else:
            self._work.write_state(self._state | {"refused": True})

    def abandon(self) -> None:
        """Throw away all that this run has made."""
        self._work.discard()
        if self._old or not self.layout.occupied():  # else the state shows whose folder it is
            self._work.tidy()

    def _refuse_other_work(self, output_is_there: bool) -> None:
        state = self._work.read_state()
        if self._may_differ or (state and not self._request.difference(state)):
            return
        record = self.layout.last_record() if output_is_there else None
        if record and (change := self._request.difference(record)):
            message = f"was made {change}. Use --overwrite to replace it."
        elif state and not record and not state.get("refused"):
            change = self._request.difference(state)
            message = f"was begun {change}. Use --overwrite to start again."
        else:
            return
        kind = OtherInputError if change == OTHER_INPUT else InputError
        raise kind(f"{self.layout.path}: {message}")

    def _resumes(self, state: Record) -> bool:
        retiled = self._overwrite and self._request.options.tile not in (None, state.get("tile"))
        same_release = state["version"] == self.provenance["version"]
        readable = same_release and state.get("work_format") == WORK_FORMAT
        return readable and not retiled and not self._request.difference(state)

    def _explain_restart(self, state: Record | None) -> None:
        path = self.layout.path
        if state is None and self._work.begun():
            log.warning("%s: the record of its unfinished work is lost. It starts again.", path)
        elif state and state["version"] not in (None, self.provenance["version"]):
            log.warning(
                "%s: was begun by tilegraph %s. It starts again, so that tiles of two releases "
                "are not mixed.",
                path,
                state["version"],
            )
        elif state and state.get("work_format", WORK_FORMAT) != WORK_FORMAT:
            log.warning("%s: its unfinished work is in another format. It starts again.", path)

    def _goes_in_place(self, name: str) -> bool:
        """Refuses a part whose place is taken by a file of the user's."""
        entry = self.layout.entry(name)
        final = self.layout.locate(name)
        if name in self._work.in_place():
            return True
        if entry not in map(part_of, self._old):
            self._check_replaceable({entry})
        # A resumed run goes on where it began.
        if self._old or not is_zarr(final) or self.staged(name).exists():
            return False
        if list_files(final, skip=WORK):
            return False
        self._work.mark_in_place(name)
        return True

    def _seals(self, record_files: Mapping[str, str]) -> list[str]:
        if isinstance(self.layout, Zarr):
            return [f"{self.layout.entry(MAIN)}/{name}" for name in ("zarr.json", ".zgroup")]
        return list(record_files)[-1:]

    def _check_replaceable(self, entries: set[str]) -> None:
        for entry in entries:
            place = self.layout.base / entry
            if place != self.layout.path and is_local(place) and place.is_symlink():
                raise InputError(f"{place}: is a link, and tilegraph did not write it")
        ownership = Ownership(self.layout.base, self._old, overwrite=self._overwrite)
        ownership.check_replaceable(entries)

    def _spare_inputs(self, place: Path) -> None:
        for file in self._inputs:
            if file.is_relative_to(_real(place)):
                raise InputError(f"{self.layout.path}: writing here would replace the input {file}")


def _check_nothing_lost(
    part: Path, found: Mapping[str, int], receipts: Mapping[str, Receipt]
) -> None:
    """No later pass reads the last tiles, so none has noticed if one of them is gone."""
    sizes = dict(zip(paths_below(part, found), found.values(), strict=True))
    root = str(part)
    for file, size, _ in receipts.values():
        if file.startswith(root) and sizes.get(file) != size and _lies_in(file, root):
            raise TilegraphError(
                f"{file}: was written, but is missing or cut short. "
                "Run the same command again to recompute it."
            )


def _lies_in(file: str, part: str) -> bool:
    """Whether a file is this part, or in it but not in the work folder that a zarr holds."""
    rest = file.removeprefix(part)
    return rest != file and rest[:1] in ("", "/", os.sep) and not rest[1:].startswith(WORK)


def _has_content(file: Path) -> bool:
    return is_local(file) and file.is_file() and file.stat().st_size > 0


def _real(path: Path) -> Path:
    return path.resolve() if is_local(path) else Path(str(path))
