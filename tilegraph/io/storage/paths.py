"""Local paths and fsspec URLs behind one interface, and writes that appear whole or not at all."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from tilegraph.errors import InputError

PARTIAL = ".partial"  # the suffix of a file still being written, ours or zarr's


def as_path(place: Any) -> Path:
    """An absolute path, since workers have their own working folder; a `UPath` for a URL."""
    text = str(place) if hasattr(place, "storage_options") else os.fsdecode(place)
    if "://" not in text or text.startswith("file://"):
        return Path(os.path.abspath(os.path.expanduser(text.removeprefix("file://"))))
    from upath import UPath

    options = dict(getattr(place, "storage_options", {}))
    if not text.startswith(("http://", "https://")):
        options["use_listings_cache"] = False  # other processes write here too
    try:
        path = UPath(text, **options)
        path.fs  # noqa: B018 - fails now if the protocol's package is missing
    except (ValueError, ImportError) as error:
        raise InputError(f"{text}: {error}") from error
    return cast(Path, path)


def is_local(path: Path) -> bool:
    return not getattr(path, "protocol", "")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a local file to write, which becomes `path` only if the block succeeds."""
    folder = path.parent if is_local(path) else Path(tempfile.gettempdir())
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f".{path.name[:100]}.{uuid.uuid4().hex[:8]}{PARTIAL}"
    try:
        yield draft
        if is_local(path):
            draft.replace(path)
        else:
            cast(Any, path).fs.put_file(str(draft), cast(Any, path).path)
    finally:
        draft.unlink(missing_ok=True)


def write_whole(path: Path, data: bytes | str) -> None:
    content = data.encode() if isinstance(data, str) else data
    if not is_local(path):
        path.write_bytes(content)  # an object appears whole
        return
    with replacing(path) as draft:
        draft.write_bytes(content)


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
