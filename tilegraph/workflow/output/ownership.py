"""The one rule for what a run may replace or delete.

| The file                                   | Without --overwrite | With --overwrite |
|--------------------------------------------|---------------------|------------------|
| We wrote it, and can show it is unchanged  | may go              | may go           |
| We wrote it, but it is or may be edited    | stays               | may be replaced  |
| We never wrote it                          | stays               | stays            |

If a file that stays is in the way of the new output, the run is refused and names it.
"""

import logging
import os
from collections.abc import Collection, Mapping
from pathlib import Path

from tilegraph.errors import InputError, UnverifiedError
from tilegraph.io.storage.paths import is_local
from tilegraph.workflow.output import marks, unmarked
from tilegraph.workflow.output.inventory import Inventory, Listed, files_at, part_of

_RECORD_START = b'{"format":'
_NAMED = 5  # files in one message
log = logging.getLogger("tilegraph")


class Ownership:
    """Applies the rule to the files in `base`, of which we once wrote those in `written`."""

    def __init__(self, base: Path, written: Inventory, *, overwrite: bool) -> None:
        self._base = base
        self._written = written
        self._overwrite = overwrite

    def check_replaceable(self, entries: Collection[str]) -> None:
        """Before any work: refuse if these entries of `base` cannot be written anew."""
        found = files_at(self._base, entries)
        self._refuse_foreign(found, [f for f in found if f in entries or _joins_an_image(f)])
        self._refuse_edited(found, found)

    def present(self, new: Inventory, listed: Listed | None = None) -> dict[str, int]:
        """The length of each file that lies in the parts of the old output or of the `new`."""
        return files_at(self._base, {*map(part_of, new), *map(part_of, self._written)}, listed)

    def clear_for(
        self, new: Inventory, arriving: Collection[str], found: Mapping[str, int]
    ) -> list[str]:
        """The files to delete for the `new` output, of which the `arriving` are not in place yet.

        `found` is what is `present`. Raises if any file that must stay would be lost, or would
        become part of a new image.
        """
        new_parts = set(map(part_of, new))
        parents = {file[: file.rfind("/") + 1] for file in new}
        new_folders = {folder for parent in parents for folder in _folders_above(parent)}
        replaced = [file for file in found if file in arriving and not self._same(file, new[file])]
        left_over = [file for file in found if file not in new]
        in_the_way = [
            file
            for file in left_over
            if file in new_folders
            or any(folder in new for folder in _folders_above(file))
            or (part_of(file) in new_parts and _joins_an_image(file))
        ]
        self._refuse_foreign(found, [*replaced, *in_the_way])
        obsolete = [file for file in left_over if file in self._written]
        obsolete = [file for file in obsolete if file in new_folders or not self._kept(file, found)]
        self._refuse_edited(found, [*replaced, *obsolete])
        return obsolete

    def _kept(self, file: str, found: Mapping[str, int]) -> bool:
        """A side file that has been edited stays, even with --overwrite, if none replaces it."""
        if "/" in file or not found[file] or self._same(file, self._written[file]):
            return False
        log.warning("%s: is kept from the earlier output, as it may hold edits", self._base / file)
        return True

    def _refuse_foreign(self, found: Mapping[str, int], files: Collection[str]) -> None:
        foreign = [file for file in files if file not in self._written]
        if self._overwrite:  # an empty file, such as a temporary file's placeholder, loses nothing
            foreign = [file for file in foreign if found[file]]
        if foreign:
            raise InputError(
                f"{self._named(foreign)}: exists, and tilegraph did not write it. It is never "
                "overwritten: move it away, or write somewhere else."
            )

    def _refuse_edited(self, found: Mapping[str, int], files: Collection[str]) -> None:
        if self._overwrite:
            return
        ours = [file for file in files if file in self._written and found[file]]
        unknown = [file for file in ours if self._written[file] == marks.UNKNOWN]
        if unknown:
            parts = list(dict.fromkeys(map(part_of, unknown)))
            raise UnverifiedError(
                f"{self._named(parts)}: has no checksum, as in outputs of tilegraph 0.1.0, so it "
                "may hold edits. Move it away, or use --overwrite to replace it."
            )
        if edited := [file for file in ours if not self._same(file, self._written[file])]:
            raise InputError(
                f"{self._named(edited)}: has changed since tilegraph wrote it. Move it away, or "
                "use --overwrite to replace it."
            )

    def _same(self, file: str, mark: str) -> bool:
        path = self._base / file
        if is_local(path) and os.path.islink(path):
            return False  # we write no links
        if mark == marks.RECORD:
            return _starts_like_a_record(path)
        return marks.matches(path, mark)

    def _named(self, files: list[str]) -> str:
        first, *others = sorted(files)
        named = ", ".join([str(self._base / first), *others[: _NAMED - 1]])
        return f"{named} and {len(files) - _NAMED} more" if len(files) > _NAMED else named


def _starts_like_a_record(file: Path) -> bool:
    """Even if the rest of it has been lost. A file of the user's may have a record's name."""
    with file.open("rb") as handle:
        head = b"".join(handle.read(32).rstrip(b"\0").split())
    return head[: len(_RECORD_START)] == _RECORD_START[: len(head)]


def _joins_an_image(file: str) -> bool:
    """Whether readers would take the file for part of the OME-Zarr that it lies in."""
    part, _, inner = file.partition("/")
    return part.lower().endswith(".zarr") and unmarked.is_image_file(inner)


def _folders_above(file: str) -> list[str]:
    return [file[:at] for at, letter in enumerate(file) if letter == "/"]
