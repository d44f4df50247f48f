"""The work folder of an unfinished output.

state.json      what is being made, and the tiles that each step began with
hold/           the lock
lease/          the drafts of the run that may write
done/, tiles/   the engine's ledgers and intermediates
spent-*/        the intermediates of a finished output, while workers delete them
staged/         files that wait until the whole output is ready
in-place/       an empty file for each image whose tiles go straight to their final place
install.json    the journal, once the output is being put in place
"""

import json
from pathlib import Path
from typing import Any

from tilegraph.engine.resume.lease import revoke_leases
from tilegraph.io.formats.zarr.ngff import read_provenance
from tilegraph.io.storage.flushing import flush, flush_all
from tilegraph.io.storage.paths import is_draft, is_local, list_files, remove, write_whole
from tilegraph.workflow.output import unmarked
from tilegraph.workflow.output.install import JOURNAL, delete_files
from tilegraph.workflow.output.layouts import MAIN, WORK, Layout, as_record, is_zarr, read_json
from tilegraph.workflow.output.lock import LOCK_FOLDER

WORK_FORMAT = 3  # of this folder, and of the passes in it; 0.1.0 stated none
_STATE = "state.json"
_IN_PLACE = "in-place"
_MARKER_SUFFIX = ".part"  # follows the part's name, which may be empty


class WorkFolder:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._folder = layout.work

    def begun(self) -> bool:
        """Whether a run has begun here, even if its state cannot be read."""
        return (self._folder / _STATE).exists() or bool(self.in_place())

    def read_state(self) -> dict[str, Any] | None:
        return as_record(read_json(self._folder / _STATE))

    def write_state(self, state: dict[str, Any], *, durable: bool = True) -> None:
        write_whole(self._folder / _STATE, json.dumps(state), durable=durable)

    def in_place(self) -> list[str]:
        """The parts that are being written in their final place."""
        markers = _children(self._folder / _IN_PLACE)
        return [m.name.removesuffix(_MARKER_SUFFIX) for m in markers if m.suffix != ".partial"]

    def mark_in_place(self, name: str) -> None:
        """The marker has no content, so that a power cut cannot take that away."""
        marker = self._folder / _IN_PLACE / f"{name}{_MARKER_SUFFIX}"
        write_whole(marker, b"")
        if is_local(marker):
            flush_all([marker], top=self._layout.path.parent)

    def discard(self) -> None:
        """Throw the unfinished work away, with the tiles that it has put in place."""
        revoke_leases(self._folder)  # first, or a late task could put a deleted tile back
        state = self.read_state()
        names = self.in_place()
        if state:
            # A kill from here on leaves a folder that is still ours, and that nothing resumes.
            self.write_state(state | {"version": None, "refused": True})
            if "work_format" not in state and not state.get("replaces"):
                names += state["files"]  # 0.1.0 wrote all of a new output in place
        for name in names:
            self._discard_tiles(self._layout.locate(name))
        self._empty(keep=(_STATE,))

    def unrecorded_parts(self) -> list[str]:
        """The parts that an unfinished run of 0.1.0 has written or left, which no record names."""
        state = self.read_state()
        if not state or "work_format" in state:
            return state["unrecorded"] if state else []
        names = [*state.get("replaces", ()), *(name for name in state["files"] if name != MAIN)]
        return [name for name in names if self._layout.locate(name).is_file()]

    def tidy(self) -> None:
        """Remove everything but the lock. The journal outlasts what would make a run begin again."""
        remove(self._folder / _IN_PLACE)
        remove(self._folder / _STATE)
        if is_local(self._folder):
            flush(self._folder)
        remove(self._folder / JOURNAL)
        self._empty(keep=())

    def _discard_tiles(self, part: Path) -> None:
        if not part.is_dir() or (is_zarr(part) and read_provenance(part)):
            return  # a single file, or a finished image
        found = list_files(part, skip=WORK)
        ours = set(unmarked.files_in(part, found))
        for file in found:
            tile = unmarked.is_image_file(file) or unmarked.is_labels_file(file)
            if tile or is_draft(file.rpartition("/")[2]):
                ours.add(file)
        delete_files(part.parent, [f"{part.name}/{file}" for file in ours])

    def _empty(self, keep: tuple[str, ...]) -> None:
        for item in _children(self._folder):
            if item.name not in (LOCK_FOLDER, *keep):
                remove(item)


def _children(folder: Path) -> list[Path]:
    return list(folder.iterdir()) if folder.is_dir() else []
