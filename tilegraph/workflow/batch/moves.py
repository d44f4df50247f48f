"""Which output is each input's, when inputs have been moved, renamed or mounted somewhere else.

An input takes over the row of another path if their fingerprints are equal, and that path no longer
holds the file. So a mere copy gets an output of its own.
"""

import itertools
import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from tilegraph.errors import InputError
from tilegraph.io.storage.paths import as_path, is_local
from tilegraph.workflow.batch.items import Item
from tilegraph.workflow.batch.rows import Row

Fingerprinter = Callable[[Path], str | None]
"""Of the file that is at a path now; None if there is none."""


def name_outputs(
    items: Sequence[Item], rows: Mapping[str, Row], fingerprint_at: Fingerprinter
) -> dict[str, str]:
    """The name of each item's output, by the item's key."""
    by_key: dict[str, list[str]] = defaultdict(list)
    by_content: dict[str | None, list[str]] = defaultdict(list)
    for name, row in sorted(rows.items()):
        by_key[row["key"]].append(name)
        by_content[row.get("fingerprint")].append(name)
    names: dict[str, str] = {}
    taken: set[str] = set()

    def give(item: Item, name: str) -> None:
        if item.key not in names and name not in taken:
            names[item.key] = name
            taken.add(name)

    for item in items:  # the same file in the same place
        for name in by_key[item.key]:
            if item.fingerprint and rows[name].get("fingerprint") == item.fingerprint:
                give(item, name)
    moves = [
        (item, name)
        for item in items
        if item.fingerprint and item.key not in names
        for name in by_content[item.fingerprint]
        if name not in taken and _has_moved(item, rows[name], fingerprint_at)
    ]
    moves.sort(key=lambda move: _likeness(move[0], rows[move[1]]), reverse=True)
    for item, name in moves:
        give(item, name)
    for item in items:  # another file in the same place, or one that cannot be read
        for name in by_key[item.key]:
            give(item, name)
    for item in items:  # a new input
        give(item, item.spare_name if item.key in rows else item.key)
        give(item, Item(item.path, fingerprint=item.key + item.spare_name).spare_name)
    return names


def is_settled(items: Sequence[Item], rows: Mapping[str, Row]) -> bool:
    """Whether these items' names follow without a look at the items of other shards."""
    known = {(row["key"], row.get("fingerprint")) for row in rows.values()}
    keys = {key for key, _ in known}
    fingerprints = {fingerprint for _, fingerprint in known}
    return all(
        not item.fingerprint
        or (item.key, item.fingerprint) in known
        or (item.key not in keys and item.fingerprint not in fingerprints)
        for item in items
    )


def _has_moved(item: Item, row: Row, fingerprint_at: Fingerprinter) -> bool:
    # A row of 0.1.0 names no scene, and is of the default one.
    same_scene = row["scene"] == item.scene or (row["scene"] is None and not item.extra_scene)
    if not same_scene or row["input"] == str(item.path):
        return False
    try:
        old = as_path(row["input"])
    except InputError:
        return True  # a URL that cannot be read from here
    return _is_same_file(old, item.path) or fingerprint_at(old) != item.fingerprint


def _is_same_file(first: Path, second: Path) -> bool:
    """As through a link, or a second mount of the same disk."""
    try:
        return is_local(first) and is_local(second) and os.path.samefile(first, second)
    except OSError:
        return False


def _likeness(item: Item, row: Row) -> tuple[bool, int]:
    """Of identical files, each takes the row with its overrides, whose path ends most like its own."""
    same_overrides = all(
        row["overrides"].get(key, "").startswith(value) for key, value in item.overrides.items()
    )
    same_overrides = same_overrides and len(row["overrides"]) == len(item.overrides)
    pairs = zip(reversed(row["input"]), reversed(str(item.path)), strict=False)
    ending = list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))
    return same_overrides, len(ending)
