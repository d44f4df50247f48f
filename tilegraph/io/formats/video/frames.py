"""A folder of images as the frames of a video, in natural order: frame2 before frame10."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from natsort import natsorted, ns

from tilegraph.errors import InputError
from tilegraph.io.image import Meta, Source
from tilegraph.io.image.streams import Bands, Streamed, in_bands
from tilegraph.region import Region

# By suffix, so that a note beside the frames is passed over and a damaged frame is not.
_SUFFIXES = ".png .jpg .jpeg .tif .tiff .bmp .webp .gif .jp2 .ppm .pgm .pbm .npy".split()  # noqa: SIM905


def frame_files(path: Path) -> list[Path]:
    found = [p for p in path.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] != "."]
    # Times such as 0.25 and 0.5 are decimals; but 1.9 and 1.10 are a count, as their last zero shows.
    tails = [re.findall(r"\d\.(\d+)", file.stem) for file in found]
    decimal = any(tails) and not any(t.endswith("0") and len(t) > 1 for each in tails for t in each)
    order = ns.IGNORECASE | (ns.FLOAT | ns.NOEXP if decimal else ns.INT)
    return natsorted(found, lambda file: (file.stem, file.name), alg=order)


def open_frames(path: Path, name: str, open_image: Callable[[Path], Source]) -> Source:
    files = frame_files(path)
    if not files:
        raise InputError(f"{name}: the folder holds no frames (PNG, JPEG, TIFF or other images)")
    first = _open_frame(files[0], open_image).meta

    def bands() -> Bands:
        for index, file in enumerate(files):
            frame = _open_frame(file, open_image)
            if _kind(frame.meta) != _kind(first):
                raise InputError(
                    f"{name}: its frames differ: {file.name} is {_kind(frame.meta)}, "
                    f"but {files[0].name} is {_kind(first)}"
                )
            parts = in_bands(frame.levels[0].read, frame.meta) if frame.levels else frame.stream()
            for band, block in parts:
                yield Region((index, *band.start[1:]), (index + 1, *band.stop[1:])), block

    return Streamed(name, "folder of frames", replace(first, frames=len(files)), bands=bands)


def _open_frame(file: Path, open_image: Callable[[Path], Source]) -> Source:
    frame = open_image(file)
    if frame.meta.shape[0] > 1:
        raise InputError(f"{file}: a frame is one plane, and this holds {frame.meta.shape[0]}")
    return frame


def _kind(meta: Meta) -> str:
    return f"{meta.width} x {meta.height} x {meta.channels} {meta.dtype}"
