"""Stage positions and mosaic tiles, which tifffile gives as axes, as images of their own."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import tifffile

from tilegraph.io.formats.tiff.members import check_present, listed_members, owners_of
from tilegraph.io.storage.files import InputFile, blamed_on

# By kind of series, tifffile's letters for positions, and for the rows and columns of a mosaic.
_POSITION_AXES = {"lsm": "MP", "mmstack": "R", "ndtiff": "RJK"}


class _Position(tifffile.TiffPageSeries):  # type: ignore[misc]  # final, but it overrides nothing
    """Known by its class, since tifffile's versions differ in how a series holds attributes."""


def is_position(image: Any) -> bool:
    """Whether it is one of the images that a series was split into."""
    return isinstance(image, _Position)


def split_positions(image: Any) -> list[Any]:
    """A series for each position that holds a plane; `image` itself if it has only one."""
    letters = _POSITION_AXES.get(image.kind, "")
    apart = [axis for axis, letter in enumerate(image.axes) if letter in letters]
    if not apart:
        return [image]
    outer = image.shape[: image.ndim - image.keyframe.ndim]
    rest = [axis for axis in range(image.ndim) if axis not in apart]
    numbers = np.arange(len(image)).reshape(outer)
    count = int(np.prod([outer[axis] for axis in apart]))
    by_position = np.moveaxis(numbers, apart, range(len(apart))).reshape(count, -1)
    positions = []
    for name, row in zip(_names(image, count), by_position.tolist(), strict=True):
        pages = [image[number] for number in row]
        if any(pages):
            shape = [image.shape[axis] for axis in rest]
            axes = "".join(image.axes[axis] for axis in rest)
            known: dict[str, Any] = {"name": name, "kind": image.kind}
            positions.append(
                _Position(pages, shape, image.dtype, axes, parent=image.parent, **known)
            )
    return positions


def check_stack_lengths(file: InputFile, tiff: Any) -> None:
    """Name a cut file of a Micro-Manager stack, whose lost planes tifffile would leave blank."""
    for name in {file.path.name, *listed_members(tiff.ome_metadata)}:
        path = file.path.parent / name
        if not path.is_file():
            continue
        cause = f"{name} is truncated or damaged"
        with (
            blamed_on(file.name, cause),
            path.open("rb") as handle,
            tifffile.TiffFile(handle) as one,
        ):
            last_page = int((one.micromanager_metadata or {})["IndexMap"][:, 4].max())
            if last_page + one.pages.first.nbytes > one.filehandle.size:
                raise ValueError("its planes run past its end")


def locate_stack_pixels(tiff: Any) -> None:
    """Correct where the planes of a Micro-Manager stack begin, by one page's tags in each file.

    tifffile takes them to begin 162 bytes into each page, but in colour they begin at 168.
    """
    gaps: dict[int, int] = {}
    for page in (page for image in tiff.series if image.kind == "mmstack" for page in image):
        if page and page.is_frame and page.offset:
            if id(page.parent) not in gaps:
                gaps[id(page.parent)] = _stated_start(page) - page.offset
            page.dataoffsets = (page.offset + gaps[id(page.parent)],)


def _stated_start(frame: Any) -> int:
    """tifffile has closed the other files of the stack."""
    handle = frame.parent.filehandle
    with ExitStack() as stack:
        if handle.closed:
            handle.open()
            stack.callback(handle.close)
        return frame.aspage().dataoffsets[0]


def check_stack_files(file: InputFile, images: list[Any], xml: str | None) -> tuple[str, ...]:
    """Refuse a Micro-Manager stack that has lost a file, and return any warnings.

    One position's file on its own is an image, since people copy them so.
    """
    listed = listed_members(xml)
    if len(owners_of(images, file)) > 1:
        check_present(file, listed)
    elif len(listed) > 1:
        other = next(name for name in listed if name != file.path.name)
        return (f"only this file of its Micro-Manager stack is read, without {other} or any other",)
    return ()


def _names(image: Any, count: int) -> list[str | None]:
    """The labels of Micro-Manager's position list, which versions 1 and 2 keep under other keys."""
    summary = (image.parent.micromanager_metadata or {}).get("Summary") or {}
    listed = summary.get("StagePositions") or summary.get("InitialPositionList") or ()
    labels = [entry.get("Label") or entry.get("label") for entry in listed]
    return labels if len(labels) == count else [None] * count
