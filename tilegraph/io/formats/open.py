"""Opening any input: an array, a zarr, a folder, or a file through the table of readers."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from tilegraph.errors import InputError
from tilegraph.io.formats.readers import HEAD_BYTES, READERS, Reading
from tilegraph.io.image import Source
from tilegraph.io.image.limits import check_size
from tilegraph.io.image.scenes import Scenes
from tilegraph.io.storage import fingerprint
from tilegraph.io.storage.files import InputFile
from tilegraph.io.storage.paths import as_path

_ZARR = ("zarr.json", ".zgroup", ".zarray")


def open_source(
    source: Any, *, axes: str | None = None, indexed: bool = False, scene: str | int | None = None
) -> Source:
    """Open a path, an fsspec URL, or a numpy, zarr, dask or xarray array.

    `axes` names the stored axes in order, with letters of `tczyx`, over what the file says.
    With `indexed`, a palette image gives its indices, as seeds and masks need, not its colours.
    `scene` is the name or index of one image in a file that holds several.
    """
    reading = Reading("", axes, indexed, scene)
    if isinstance(source, str | bytes | os.PathLike) or hasattr(source, "storage_options"):
        name = os.fsdecode(source) if isinstance(source, bytes) else str(source)
        try:
            opened = _open_path(as_path(source), name, reading)
        except InputError:
            raise
        except Exception as error:  # of the disk, or of whichever package serves the URL
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"{name}: cannot be read ({cause})") from error
    else:
        opened = _open_object(source, reading)
    if scene is not None and not opened.scenes.asked:  # a format that holds one image
        opened.scenes = Scenes.choose(opened.name, opened.scenes.names, scene)
    check_size(opened.name, opened.meta)
    if axes or indexed:
        opened.fingerprint = fingerprint.combined(opened.fingerprint, axes, indexed)
    scenes = opened.scenes
    if scenes.chosen != scenes.default or scenes.part:
        opened.fingerprint = fingerprint.combined(opened.fingerprint, scenes.chosen, scenes.part)
    return opened


def _open_object(source: Any, reading: Reading) -> Source:
    if type(source).__module__.startswith("zarr."):
        from tilegraph.io.formats.zarr.read import open_zarr_object

        return open_zarr_object(source, reading.axes, reading.scene)
    if hasattr(source, "dims") and hasattr(source, "variable"):
        from tilegraph.io.formats.labelled_arrays import open_data_array

        return open_data_array(source, reading.axes)
    if hasattr(source, "shape") and hasattr(source, "dtype"):
        from tilegraph.io.formats.arrays import open_array

        return open_array(source, reading.axes)
    raise InputError(f"input: expected a path, a URL or an array, not {type(source).__name__}")


def _open_path(path: Path, name: str, reading: Reading) -> Source:
    folder = path.parent if path.name in (*_ZARR, ".zattrs") else path
    if any((folder / marker).exists() for marker in _ZARR):
        from tilegraph.io.formats.zarr.read import open_zarr

        return open_zarr(folder, name, reading.axes, reading.scene)
    if path.is_file():
        return _open_file(InputFile.at(path, name), reading)
    if path.is_dir():
        return _as_named(_open_folder(path, name, reading.indexed), reading.axes)
    cause = "not a regular file" if path.exists() else "no such file or folder"
    raise InputError(f"{name}: {cause}")


def _open_folder(path: Path, name: str, indexed: bool) -> Source:
    if (path / "summary.json").exists() and (inside := sorted(path.glob("*.zarr"))):
        raise InputError(
            f"{name}: a folder of results; name an image in it, such as {inside[0].name}"
        )
    holders = (path, path.parent) if path.suffix.lower() == ".zarr" else (path,)
    if any((folder / ".tilegraph").exists() for folder in holders):
        raise InputError(f"{name}: an unfinished output; run its command again to finish it")
    if (path / "Slidedat.ini").exists():
        return _open_path(path.with_name(f"{path.name}.mrxs"), f"{name}.mrxs", Reading(""))
    files = sorted(p for p in path.iterdir() if not p.name.startswith(".") and p.is_file())
    if any(_is_dicom(file) for file in files[:8] + files[-8:]):
        from tilegraph.io.formats.vendor_slides import open_dicom_folder

        return open_dicom_folder(name, [f for f in files if _is_dicom(f) and f.name != "DICOMDIR"])
    from tilegraph.io.formats.video.frames import frame_files, open_frames

    source = open_frames(path, name, partial(open_source, indexed=indexed))
    source.fingerprint = fingerprint.of_parts(path, frame_files(path))
    return source


def _open_file(file: InputFile, reading: Reading) -> Source:
    if not file.size:
        raise InputError(f"{file.name}: the file is empty")
    with file.ranges() as fetch:
        head = fetch(0, min(file.size, HEAD_BYTES))
    for reader in READERS:
        if not reader.fits(file, head):
            continue
        if source := reader.open(file, replace(reading, kind=reader.kind)):
            return source if reader.any_axes else _as_named(source, reading.axes)
    raise InputError(f"{file.name}: not an image in any format that tilegraph reads")


def _is_dicom(path: Path) -> bool:
    with path.open("rb") as handle:
        return handle.read(132)[128:] == b"DICM"


def _as_named(source: Source, axes: str | None) -> Source:
    """For formats that fix their axes: all that is open is whether planes are frames or slices."""
    meta = source.meta
    stored = "t" * (meta.frames > 1) + "z" * (meta.slices > 1) + "yx" + "c" * (meta.channels > 1)
    if axes is None or axes.lower() in (stored, meta.axes):
        return source
    swapped = replace(meta, frames=meta.slices, slices=meta.frames, fps=None, slice_um=None)
    one_stack = min(meta.frames, meta.slices) == 1 and meta.video is None
    exchange = str.maketrans("tz", "zt")
    spellings = (stored.translate(exchange), meta.axes.translate(exchange), swapped.axes)
    if not one_stack or axes.lower() not in spellings:
        raise InputError(f"--axes {axes}: the axes of {source.name} are {stored}")
    source.meta = swapped
    return source
