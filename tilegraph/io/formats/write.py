"""Results as single files, in the format that the suffix names."""

from pathlib import Path
from typing import Any

from tilegraph.errors import InputError
from tilegraph.io.image import Image, Meta

_TIFF, VIDEO = (".tif", ".tiff"), (".mp4", ".mkv")
_MOST_THREADS = 8


def check_writable(path: Path, meta: Meta) -> None:
    """Refuse, before any work, a suffix that is not written or an image that it cannot hold."""
    suffix = path.suffix.lower()
    if suffix == ".png":
        from tilegraph.io.formats.pictures.png_write import check_png

        check_png(path, meta)
    elif suffix in _TIFF:
        from tilegraph.io.formats.tiff.write import check_tiff

        check_tiff(path, meta)
    elif suffix in VIDEO:
        from tilegraph.io.formats.video.encodings import check_video

        check_video(path, meta)
    else:
        raise InputError(f"{path}: the output must end in .zarr, .tif, .png, .mp4 or .mkv")


def write_file(path: Path, image: Image, provenance: dict[str, Any], *, cores: int = 1) -> None:
    """Write in bounded memory. The file appears whole or not at all.

    A TIFF is compressed on up to `cores` threads, each of which holds about 40 MB.
    """
    check_writable(path, image.meta)
    suffix = path.suffix.lower()
    if suffix == ".png":
        from tilegraph.io.formats.pictures.png_write import write_png

        write_png(path, image, provenance)
    elif suffix in _TIFF:
        from tilegraph.io.formats.tiff.write import write_tiff

        write_tiff(path, image, provenance, min(cores, _MOST_THREADS))
    else:
        from tilegraph.io.formats.video.write import write_video

        write_video(path, image, provenance)
