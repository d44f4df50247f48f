"""Choosing a reader by what an input holds, never by its suffix. Readers are imported on demand."""

import os
import re
from pathlib import Path
from typing import Any

from tilegraph.errors import InputError
from tilegraph.io import fingerprint
from tilegraph.io.files import InputFile, blamed_on
from tilegraph.io.image import Source
from tilegraph.io.limits import check_size
from tilegraph.io.paths import as_path

_ZARR = ("zarr.json", ".zgroup", ".zarray")
_SIGNATURES = {
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "PNG": rb"\x89PNG\r\n\x1a\n",
    "NPY": rb"\x93NUMPY",
    "JPEG": rb"\xff\xd8\xff",
    "BMP": rb"BM.{4}\0{4}",
    "WEBP": rb"RIFF.{4}WEBP",
}


def open_source(source: Any, *, axes: str | None = None, indexed: bool = False) -> Source:
    """Open a path, an fsspec URL, or a numpy, zarr or dask array.

    `axes` names the stored axes in order, with letters of `tczyx`, over what the file says.
    With `indexed`, a palette image gives its indices, as seeds and masks need, not its colours.
    """
    if isinstance(source, str | bytes | os.PathLike) or hasattr(source, "storage_options"):
        name = os.fsdecode(source) if isinstance(source, bytes) else str(source)
        with blamed_on(name, "cannot be read"):
            opened = _open_path(as_path(source), name, axes, indexed)
    elif type(source).__module__.startswith("zarr."):
        from tilegraph.io.zarrs import open_zarr_object

        opened = open_zarr_object(source, axes)
    elif hasattr(source, "shape") and hasattr(source, "dtype"):
        from tilegraph.io.arrays import open_array

        opened = open_array(source, axes)
    else:
        raise InputError(f"input: expected a path, a URL or an array, not {type(source).__name__}")
    check_size(opened.name, opened.meta)
    if axes or indexed:
        opened.fingerprint = fingerprint.combined(opened.fingerprint, axes, indexed)
    return opened


def _open_path(path: Path, name: str, axes: str | None, indexed: bool) -> Source:
    if any((path / marker).exists() for marker in _ZARR):
        from tilegraph.io.zarrs import open_zarr

        return open_zarr(path, name, axes)
    if path.is_file():
        return _open_file(InputFile.at(path, name), axes, indexed)
    if not path.is_dir():
        cause = "not a regular file" if path.exists() else "no such file or folder"
        raise InputError(f"{name}: {cause}")
    if (path / ".tilegraph").exists():
        raise InputError(f"{name}: an unfinished output; run its command again to finish it")
    from tilegraph.io.video import open_frames

    source = open_frames(path, name)
    source.fingerprint = fingerprint.of_parts(path, [p for p in path.iterdir() if p.is_file()])
    return source


def _open_file(file: InputFile, axes: str | None, indexed: bool) -> Source:
    if not file.size:
        raise InputError(f"{file.name}: the file is empty")
    with file.ranges() as fetch:
        head = fetch(0, min(file.size, 512))
    kind = next((k for k, start in _SIGNATURES.items() if re.match(start, head, re.DOTALL)), None)
    if kind == "TIFF":
        from tilegraph.io.tiff import open_tiff

        return open_tiff(file, axes, indexed=indexed)
    if kind == "NPY":
        from tilegraph.io.arrays import open_npy

        return open_npy(file, axes)
    if kind:
        from tilegraph.io.still import open_still

        return open_still(file, kind, indexed=indexed)
    from tilegraph.io.video import open_video

    source = open_video(file.path, file.name)
    source.fingerprint = fingerprint.of_file(file)
    return source
