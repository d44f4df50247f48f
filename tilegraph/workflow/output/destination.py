"""Who may write an output, and how an unfinished one becomes a finished one.

A new output is written in place. One that replaces another is staged in the work folder, and moved
only when it is whole, so a failed run leaves the old one as it was.
"""

import json
import logging
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

from tilegraph.errors import InputError, OtherInputError
from tilegraph.io.storage.paths import PARTIAL, is_local, remove, write_whole
from tilegraph.region import Triple, triple
from tilegraph.workflow.output.layouts import MAIN, File, Layout, read_json
from tilegraph.workflow.output.lock import HOLD
from tilegraph.workflow.output.provenance import OTHER_INPUT, Request

log = logging.getLogger("tilegraph")


class Destination:
    def __init__(self, layout: Layout, request: Request) -> None:
        self.layout = layout
        self.provenance = request.provenance
        self._request = request
        self._options = request.options
        self._state_file = layout.work / "state.json"
        self._state: dict[str, Any] = {}
        self._claimed: list[str] = []
        self._inputs: list[Path] = []

    def protect(self, inputs: Iterable[Path]) -> None:
        """Refuse an output that is an input, or whose replacement would remove one."""
        record = self.layout.record() or read_json(self._state_file) or {}
        names = [*record.get("files", ()), *record.get("replaces", ())]
        self._inputs, path = list(map(_real, inputs)), self.layout.path
        for place in map(self.layout.locate, names):
            self._spare_inputs(place)
        if _real(path) in self._inputs:
            self._spare_inputs(path)
        if _real(path.parent) in self._inputs and path.suffix.lower() in (".png", ".tif", ".tiff"):
            raise InputError(f"{path}: would become a frame of the input; write it elsewhere")

    def _spare_inputs(self, place: Path) -> None:
        for file in self._inputs:
            if file.is_relative_to(_real(place)):
                raise InputError(f"{self.layout.path}: writing here would replace the input {file}")

    def complete(self) -> dict[str, Any] | None:
        """The record, if this very work is already there. Raises if the place cannot be used."""
        path, overwrite = self.layout.path, self._options.overwrite
        record, state = self.layout.record(), read_json(self._state_file)
        resumable = state and not self._request.difference(state)
        if record:
            change = self._request.difference(record)
            if not change and not overwrite:
                whole = all(self.layout.locate(name).exists() for name in record["files"])
                return record if whole else None
            if change and not overwrite and not resumable:
                raise _error(change)(f"{path}: was made {change}. Use --overwrite to replace it.")
        elif state:
            if not resumable and not overwrite and not state.get("refused"):
                change = self._request.difference(state)
                raise _error(change)(f"{path}: was begun {change}. Use --overwrite to start again.")
        elif self.layout.occupied():
            if not isinstance(self.layout, File) or path.is_dir():
                raise InputError(
                    f"{path}: exists, and is not an output of this kind from tilegraph, so it is "
                    "never overwritten. Choose a new or empty folder."
                )
            if not overwrite:
                raise InputError(f"{path}: exists. Use --overwrite to replace it.")
        return None

    def begin(self) -> None:
        """Take up the unfinished work if it is the same work; else clear it away."""
        old, record = read_json(self._state_file), self.layout.record()
        if old and self._resumes(old):
            self._state = old | {"refused": False}
            log.info("Resuming %s", self.layout.path)
        else:
            # The old state goes last, so that a kill here leaves a folder that is still ours.
            if old:
                if old["version"] not in (None, self.provenance["version"]):
                    log.warning(
                        "%s: was begun by tilegraph %s. It starts again, so that tiles of two "
                        "releases are not mixed.",
                        self.layout.path,
                        old["version"],
                    )
                write_whole(self._state_file, json.dumps(old | {"version": None, "refused": True}))
                self._clear(old, finished=bool(record))
            replaces = record["files"] if record else (old or {}).get("replaces", [])
            self._state = self.provenance | {"files": [], "replaces": replaces, "tiles": {}}
            self._state["tile"] = self._options.tile
        self._store()

    def claim(self, name: str) -> Path:
        """Where to write the output of this name for now."""
        final, state = self.layout.locate(name), self._state
        if name not in state["files"]:
            self._spare_inputs(final)
            foreign = name != MAIN and name not in state["replaces"] and final.exists()
            if foreign and (final.is_dir() or not self._options.overwrite):
                raise InputError(f"{final}: exists, and tilegraph did not write it")
            state["files"].append(name)
            self._store()
        if name not in self._claimed:
            self._claimed.append(name)
        return self._staged(name) if state["replaces"] else final

    def tile(self, step: str, choose: Callable[[], Triple]) -> Triple:
        """A step keeps the tiles that it began with, whatever machine resumes it."""
        if step not in self._state["tiles"]:
            self._state["tiles"][step] = choose()
            self._store()
        return triple(self._state["tiles"][step])

    def install(self) -> None:
        """Put every output in its place, in exchange for the old ones."""
        if self._state["replaces"]:
            self.layout.unseal()
            for name in {*self._state["replaces"], *self._claimed}:
                self._delete(name)
            for name in self._claimed:
                self._move(self._staged(name), self.layout.locate(name))
        if is_local(self.layout.path):
            self._drop_drafts()

    def seal(self, record: Mapping[str, Any], timings: Mapping[str, float]) -> None:
        self.layout.seal(record, timings)
        self.tidy()

    @property
    def files(self) -> list[str]:
        return sorted(self._claimed)

    def tidy(self) -> None:
        """Remove the work in progress, all but the hold."""
        self._state_file.unlink(missing_ok=True)
        self._empty_work()

    def refused(self) -> None:
        """The input proved bad: let a corrected command start again without --overwrite."""
        if self._state["replaces"] and self.layout.record():
            self.tidy()
        elif self._state["files"] or "refused" in self._state:  # begun here, or resumed
            self._state["refused"] = True
            self._store()
        else:
            self._empty_work()
            self.tidy()

    def _resumes(self, old: Mapping[str, Any]) -> bool:
        retiled = self._options.overwrite and self._options.tile not in (None, old.get("tile"))
        same_release = old["version"] == self.provenance["version"]
        return same_release and not retiled and not self._request.difference(old)

    def _clear(self, old: Mapping[str, Any], *, finished: bool) -> None:
        if not finished:
            for name in old["files"]:
                if name != MAIN or not isinstance(self.layout, File):
                    self._delete(name)
        self._empty_work()

    def _empty_work(self) -> None:
        for item in _children(self.layout.work):
            if item.name not in (HOLD, self._state_file.name):
                remove(item)

    def _delete(self, name: str) -> None:
        path = self.layout.locate(name)
        if path == self.layout.work.parent:
            for item in _children(path):
                if item != self.layout.work:
                    remove(item)
        else:
            remove(path)

    def _move(self, staged: Path, final: Path) -> None:
        if final == self.layout.work.parent:
            for item in _children(staged):
                self._move(item, final / item.name)
        elif is_local(staged):
            if staged.exists():  # an image of nothing but zeros has no tile, and so no folder yet
                staged.rename(final)
        else:
            store, old, new = cast(Any, staged).fs, cast(Any, staged).path, cast(Any, final).path
            for key in store.find(old):  # the work folder, which goes next, takes the originals
                store.cp_file(key, new + key.removeprefix(old))

    def _drop_drafts(self) -> None:
        """Remove the half-written files of a run that was killed."""
        for name in self._claimed:
            path = self.layout.locate(name)
            beside = [p for p in path.parent.iterdir() if p.name.startswith(f".{path.name[:100]}.")]
            within = (Path(top, file) for top, _, files in os.walk(path) for file in files)
            for draft in [p for p in (*beside, *within) if p.name.endswith(PARTIAL)]:
                with suppress(FileNotFoundError):
                    draft.unlink()

    def _staged(self, name: str) -> Path:
        return self.layout.work / "staged" / self.layout.locate(name).name

    def _store(self) -> None:
        write_whole(self._state_file, json.dumps(self._state))


def _error(change: str | None) -> type[InputError]:
    return OtherInputError if change == OTHER_INPUT else InputError


def _children(folder: Path) -> list[Path]:
    return list(folder.iterdir()) if folder.is_dir() else []


def _real(path: Path) -> Path:
    return path.resolve() if is_local(path) else Path(str(path))
