"""From a batch's files to its images: each scene of a file, and an image of several files once."""

import logging
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from tilegraph.io.formats.open import open_source
from tilegraph.workflow.batch.items import Item
from tilegraph.workflow.output.layouts import is_zarr, read_json

log = logging.getLogger("tilegraph")


class Contents(NamedTuple):
    scenes: tuple[str, ...]
    default: int  # the index of the scene that is read unless another is named
    members: frozenset[Path]  # the files that make up the image, if there are several
    fingerprint: str


class Survey:
    """Opens files to see what they hold. `listed` is every file of the batch, in all its shards."""

    def __init__(self, listed: list[Item], threads: Executor, *, split: bool) -> None:
        self._threads = threads
        self._split = split  # false if the command names one scene for all files
        self._contents: dict[Path, Contents | None] = {}
        self._members: dict[Path, frozenset[Path]] = {}
        self._order: dict[Path, list[tuple[int, Item]]] = {}
        for position, item in enumerate(listed):
            self._order.setdefault(item.path, []).append((position, item))

    def with_plates_split(self, items: list[Item]) -> list[Item]:
        """A plate is split before the work is dealt out, since it may be all the work there is."""
        return [
            part
            for item in items
            for part in (self._images_of(item) if _is_plate(item.path) else [item])
        ]

    def images(self, items: Iterable[Item]) -> list[Item]:
        """An item for each image, with its file's fingerprint."""
        found = self._threads.map(lambda item: list(self._images_of(item)), items)
        return [image for images in found for image in images]

    def fingerprint(self, path: Path) -> str | None:
        contents = self._open(path)
        return contents.fingerprint if contents else None

    def _images_of(self, item: Item) -> Iterator[Item]:
        if item.fingerprint:  # a field of a plate
            yield item
            return
        first = self._first_member(item)
        if first != item.path:
            log.info("%s: is part of one image with %s", item.path, first.name)
            return
        contents = self._open(item.path)
        if contents is None:  # it will fail in a row of its own
            yield item
            return
        item = replace(item, fingerprint=contents.fingerprint)
        if len(contents.scenes) < 2 or not self._split or "scene" in item.overrides:
            yield item
            return
        for index, scene in enumerate(contents.scenes):
            extra = index != contents.default
            yield replace(item, scene=scene, scene_index=index, extra_scene=extra)

    def _first_member(self, item: Item) -> Path:
        """The file that stands for an image of several files: the first that the batch lists."""
        if item.path not in self._members:  # else a set of 1,000 files would be opened 1,000 times
            self._open(item.path)
        members = self._members.get(item.path, ())
        listed = (entry for path in members for entry in self._order.get(path, ()))
        alike = [(at, other.path) for at, other in listed if other.overrides == item.overrides]
        for _, path in sorted(alike):
            if path == item.path:
                break
            contents = self._open(path)
            if contents and item.path in contents.members:
                return path
        return item.path

    def _open(self, path: Path) -> Contents | None:
        if path not in self._contents:
            contents = _read_contents(path)
            if contents:
                self._members.update(dict.fromkeys(contents.members, contents.members))
            self._contents[path] = contents
        return self._contents[path]


def _read_contents(path: Path) -> Contents | None:
    try:
        source = open_source(path)
    except Exception:  # whatever it is, the run of this input reports it
        return None
    names = source.scenes.every
    default = names.index(source.scenes.name)
    return Contents(names, default, frozenset(source.members), source.fingerprint)


def _is_plate(path: Path) -> bool:
    try:
        if not is_zarr(path):
            return False
        attributes = read_json(path / ".zattrs") or read_json(path / "zarr.json")["attributes"]
        return "plate" in attributes.get("ome", attributes)
    except (OSError, LookupError, TypeError, AttributeError):
        return False
