"""Local paths and fsspec URLs behind one interface, and writes that appear whole or not at all."""

import errno
import os
import re
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, cast
from urllib.parse import urlsplit

from tilegraph.errors import InputError
from tilegraph.io.storage.flushing import flush
from tilegraph.io.storage.receipts import issue_receipt

PARTIAL = ".partial"  # the suffix of a file still being written, ours or zarr's
_DRAFT = re.compile(rf"\..*\.[0-9a-f]{{8}}{PARTIAL}", re.DOTALL)
_REPLACE_TRIES = 20 if os.name == "nt" else 1  # Windows refuses while a reader has the file open
_REPLACE_SECONDS = 0.05  # between tries
_known: ContextVar[tuple[Path, ...]] = ContextVar("known", default=())


def as_path(place: Any) -> Path:
    """An absolute path, since workers have their own working folder; a `UPath` for a URL.

    A `UPath` keeps its storage options, and so does every path that is derived from the result.
    """
    text = str(place) if hasattr(place, "storage_options") else os.fsdecode(place)
    if "://" not in text or text.startswith("file://"):
        return Path(os.path.abspath(os.path.expanduser(text.removeprefix("file://"))))
    from upath import UPath

    if isinstance(place, str):
        place = next((known for known in _known.get() if str(known) == text), place)
    options = dict(getattr(place, "storage_options", {}))
    try:
        if text.startswith(("http://", "https://")):
            from tilegraph.io.storage.http import get_client

            options.setdefault("get_client", get_client)
        else:
            options["use_listings_cache"] = False  # other processes write here too
        path = UPath(text, **options)
        path.fs  # noqa: B018 - fails now if the protocol's package is missing
    except (ValueError, ImportError) as error:
        raise InputError(f"{text}: {error}") from error
    return cast(Path, path)


@contextmanager
def keeping_options(paths: Iterable[Path]) -> Iterator[None]:
    """Within the block, the text of one of these URLs gets its storage options back.

    A video names the file that its sound comes from as text, since that is stored in the work
    folder, where credentials must not go.
    """
    token = _known.set(tuple(paths))
    try:
        yield
    finally:
        _known.reset(token)


def as_path_beside(file: Path, place: str) -> Path:
    """A path or URL that is written in `file`. In the same store, it has the same credentials."""
    if "://" not in place:
        return as_path(file.parent / place)
    if not is_local(file) and urlsplit(place)[:2] == urlsplit(str(file))[:2]:
        return cast(Any, file).with_segments(place)
    return as_path(place)


def is_local(path: Path) -> bool:
    return not getattr(path, "protocol", "")


def is_path(source: Any) -> bool:
    """Whether `source` names a place, as text, a `Path` or a `UPath`, and is not an array."""
    return isinstance(source, str | bytes | os.PathLike) or hasattr(source, "storage_options")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a local file to write, which becomes `path` only if the block succeeds."""
    with _drafting(path) as draft:
        yield draft
        issue_receipt(path, draft)


def write_whole(path: Path, data: bytes | str, *, durable: bool = False) -> None:
    """Write a file that appears whole. If `durable`, it is on the disk when this returns."""
    content = data.encode() if isinstance(data, str) else data
    if is_local(path):
        with _drafting(path) as draft:
            draft.write_bytes(content)
            if durable:
                flush(draft)
        if durable:
            flush(path.parent)
    else:
        path.write_bytes(content)  # an object appears whole, and is durable from then on
    issue_receipt(path, content)


@contextmanager
def _drafting(path: Path) -> Iterator[Path]:
    folder = path.parent if is_local(path) else Path(tempfile.gettempdir())
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f".{path.name[:100]}.{uuid.uuid4().hex[:8]}{PARTIAL}"
    try:
        yield draft
        if is_local(path):
            _replace(draft, path)
        else:
            cast(Any, path).fs.put_file(str(draft), cast(Any, path).path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise
    if not is_local(path):
        draft.unlink()


def _replace(file: Path, target: Path) -> None:
    for _ in range(_REPLACE_TRIES - 1):
        try:
            return os.replace(file, target)
        except PermissionError:
            time.sleep(_REPLACE_SECONDS)
    os.replace(file, target)


def is_draft(name: str) -> bool:
    """Whether a file's name is one that `replacing` gives to a file that is still being written."""
    return _DRAFT.fullmatch(name) is not None


def size_of(path: Path) -> int:
    """A file's length in bytes; 0 if it is not there."""
    try:
        return path.stat().st_size
    except (FileNotFoundError, NotADirectoryError):
        return 0


def remove(path: Path) -> None:
    """Delete a file or a whole folder, if it is there. A link goes, not what it points to."""
    if not is_local(path):
        if path.exists():
            cast(Any, path).fs.rm(cast(Any, path).path, recursive=True)
    elif path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def paths_below(folder: Path, files: Iterable[str]) -> Iterator[str]:
    """`str(folder / file)` for files as `list_files` names them, but twenty times as quick."""
    root = str(folder)
    separator = os.sep if is_local(folder) else "/"
    prefix = root.rstrip(separator) + separator
    return (prefix + file.replace("/", separator) if file else root for file in files)


def list_files(path: Path, skip: str | None = None) -> dict[str, int]:
    """The length of each file below `path`, by its relative path with forward slashes.

    A `path` that is itself a file is listed as "". A link below `path` counts as a file, and is not
    followed. `skip` names an entry of `path` to leave out.
    """
    if not is_local(path):
        root = cast(Any, path).path.rstrip("/")
        found = cast(Any, path).fs.find(root, detail=True)
        sizes = {key[len(root) + 1 :]: info["size"] for key, info in found.items()}
        return {file: size for file, size in sizes.items() if file.partition("/")[0] != skip}
    if not path.is_dir():
        return {"": path.lstat().st_size} if os.path.lexists(path) else {}
    sizes = {}
    folders = [(os.fspath(path), "")]
    while folders:
        folder, prefix = folders.pop()
        with os.scandir(folder) as entries:
            for entry in entries:
                name = prefix + entry.name
                if name == skip:
                    continue
                if entry.is_dir(follow_symlinks=False):
                    folders.append((entry.path, f"{name}/"))
                else:
                    sizes[name] = entry.stat(follow_symlinks=False).st_size
    return sizes


def move(file: Path, target: Path) -> None:
    """Make `target` this file, at once. An object is copied: the caller deletes the original."""
    if not is_local(file):
        cast(Any, file).fs.cp_file(cast(Any, file).path, cast(Any, target).path)
        return
    if not target.parent.is_dir():
        file.lstat()  # makes no folder for a file that has gone
        target.parent.mkdir(parents=True, exist_ok=True)
    try:
        _replace(file, target)
    except OSError as error:
        if error.errno != errno.EXDEV:  # as when a zarr is a link to another disk
            raise
        with _drafting(target) as draft:
            shutil.copyfile(file, draft)
            flush(draft)
        file.unlink()
