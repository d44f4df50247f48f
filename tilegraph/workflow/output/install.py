"""Putting a finished output in its place, so that a kill or a power cut at any moment is safe.

The new files are flushed, and then a journal that lists the old files and the new. From there on the
exchange can be repeated, so the next run completes one that was cut short. The old output is
unsealed first and the new one sealed last, so a mixture of the two never passes for an output.
"""

import json
from collections.abc import Callable, Container, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from tilegraph.io.storage.flushing import flush_all
from tilegraph.io.storage.paths import (
    PARTIAL,
    is_draft,
    is_local,
    list_files,
    move,
    paths_below,
    write_whole,
)
from tilegraph.workflow.output.inventory import Inventory, Listed, part_of
from tilegraph.workflow.output.layouts import Layout, read_json
from tilegraph.workflow.output.ownership import Ownership
from tilegraph.workflow.output.unmarked import ZARR_METADATA

JOURNAL = "install.json"
_FORMAT = 1
_REQUESTS_AT_ONCE = 16  # to an object store


@dataclass(frozen=True)
class Exchange:
    """An old output's files for a new one's. Each new file is staged, or in its place already."""

    name: str  # of the output
    old: Inventory
    new: Inventory
    seals: list[str]  # the files that make the output count as finished
    overwrite: bool


class _Moves(NamedTuple):
    """What an exchange has to do, by the files that are there now."""

    found: dict[str, int]
    arriving: set[str]  # still staged
    obsolete: list[str]


def install(
    layout: Layout, exchange: Exchange, flushed: Container[str] = (), listed: Listed | None = None
) -> None:
    """Raises InputError, with nothing changed, if that would lose a file of the user's.

    `flushed` has the paths of the files that are known to be on the disk.
    """
    moves = _plan(layout, exchange, listed)
    if is_local(layout.path):
        in_place = (file for file in exchange.new if file not in moves.arriving)
        files = [*paths_below(layout.staging, moves.arriving), *paths_below(layout.base, in_place)]
        flush_all((file for file in files if file not in flushed), top=layout.path.parent)
    journal = json.dumps({"format": _FORMAT, **vars(exchange)})
    write_whole(layout.work / JOURNAL, journal, durable=True)
    _exchange(layout, exchange, moves)


def complete_install(layout: Layout, *, overwrite: bool) -> bool:
    """Complete an exchange that was cut short; false if there is none."""
    journal = read_json(layout.work / JOURNAL)
    if not isinstance(journal, dict) or journal.pop("format", None) != _FORMAT:
        return False
    exchange = Exchange(**journal | {"overwrite": journal["overwrite"] or overwrite})
    if exchange.name != layout.path.name and layout.base != layout.path:
        return False  # the output has been renamed, so the journal's paths are another's
    _exchange(layout, exchange, _plan(layout, exchange))
    return True


def delete_files(base: Path, files: Iterable[str]) -> None:
    """Delete files, and the folders below `base` that this leaves empty."""
    paths = [base / file for file in files]
    _for_each(base, lambda path: path.unlink(missing_ok=True), paths)
    if is_local(base):
        folders = {up for path in paths for up in path.parents if base in up.parents}
        for folder in sorted(folders, reverse=True):
            with suppress(OSError):
                folder.rmdir()


def _exchange(layout: Layout, exchange: Exchange, moves: _Moves) -> None:
    base = layout.base
    found, arriving, obsolete = moves
    stages: list[list[str]] = [[], [], []]
    for file in sorted(arriving):
        stages[_stage(file, exchange)].append(file)
    old_seals = [f for f in (*obsolete, *arriving) if f in found and _stage(f, exchange) > 0]
    new_parts = set(map(part_of, exchange.new))
    drafts = [f for f in found if f.endswith(PARTIAL) and is_draft(f.rpartition("/")[2])]
    drafts = [file for file in drafts if part_of(file) in new_parts]
    for files in (sorted(old_seals, key=lambda f: -_stage(f, exchange)), [*obsolete, *drafts]):
        delete_files(base, files)
        _flush(layout, ((base / file).parent for file in files))
    for files in stages:
        _for_each(base, lambda file: move(layout.staging / file, base / file), files)
        _flush(layout, ((base / file).parent for file in files))


def _stage(file: str, exchange: Exchange) -> int:
    """When a file is put in place: 0 for data, 1 for what makes an image open, 2 for the seal."""
    if file in exchange.seals:
        return 2
    return int(file.partition("/")[2] in ZARR_METADATA)


def _plan(layout: Layout, exchange: Exchange, listed: Listed | None = None) -> _Moves:
    ownership = Ownership(layout.base, exchange.old, overwrite=exchange.overwrite)
    found = ownership.present(exchange.new, listed)
    arriving = set(list_files(layout.staging)) & set(exchange.new)
    return _Moves(found, arriving, ownership.clear_for(exchange.new, arriving, found))


def _flush(layout: Layout, paths: Iterable[Path]) -> None:
    if is_local(layout.path):
        flush_all(paths, top=layout.path.parent)


def _for_each(base: Path, action: Callable[..., None], items: Iterable[object]) -> None:
    if is_local(base):
        for item in items:
            action(item)
        return
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
        list(threads.map(action, items))
