"""The table of writers of single files. The output's suffix chooses one, which is imported then."""

import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tilegraph.errors import InputError
from tilegraph.io.image import Image, Meta

# Each suffix, and its module in this package. The module has two functions:
#   check(path, meta)                       raises InputError for an image that it cannot hold
#   write(path, image, provenance, cores)   in bounded memory, through `storage.paths.replacing`
WRITERS = {
    ".tif": "tiff.write",
    ".tiff": "tiff.write",
    ".png": "pictures.png_write",
    ".mp4": "video.write",
    ".mkv": "video.write",
}
VIDEO = (".mp4", ".mkv")


def check_writable(path: Path, meta: Meta) -> None:
    """Refuse, before any work, a suffix that is not written or an image that it cannot hold."""
    _writer(path).check(path, meta)


def write_file(path: Path, image: Image, provenance: dict[str, Any], *, cores: int = 1) -> None:
    """Write in bounded memory, on up to `cores` threads. The file appears whole or not at all."""
    check_writable(path, image.meta)
    _writer(path).write(path, image, provenance, cores)


def _writer(path: Path) -> Any:
    module = WRITERS.get(path.suffix.lower())
    if module is None:
        *suffixes, last = WRITERS
        raise InputError(f"{path}: the output must end in .zarr, {', '.join(suffixes)} or {last}")
    return importlib.import_module(f"{__package__}.{module}")


def left_out(path: Path, meta: Meta) -> Iterator[str]:
    """A warning for each thing that a video has, and an output of this name cannot hold."""
    track = meta.video or {}
    suffix = path.suffix.lower()
    if track.get("sound") and suffix not in VIDEO:
        yield "The sound is left out: only .mp4 and .mkv hold it."
    if track.get("hdr10") and suffix != ".mp4":
        yield "The HDR10 mastering display and light level are left out: only .mp4 keeps them."
