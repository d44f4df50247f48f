"""Parsing a TIFF: which of its images is the image, and which others are its smaller levels."""

import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import tifffile

from tilegraph.errors import InputError
from tilegraph.io.formats.tiff.members import companion_xml
from tilegraph.io.formats.tiff.positions import (
    check_stack_lengths,
    is_position,
    locate_stack_pixels,
    split_positions,
)
from tilegraph.io.image.channels import NOT_THE_IMAGE
from tilegraph.io.image.limits import MAX_PAGES
from tilegraph.io.storage.files import InputFile, blamed_on
from tilegraph.io.storage.paths import is_local

# A lost page, or a lost tag that decoding or the axes depend on.
_DAMAGE = re.compile(
    r"invalid (page offset|offset to first)|corrupted (tag|IFD)"
    r"|TiffTag (25[6-9]|27[3789]|32[0-5]|33[089]|347) "
    r"|TiffTag (270|34412) @\d+> invalid value offset \d\d"
)


class _Complaints(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.thread, self.messages = threading.get_ident(), list[str]()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self.thread:
            self.messages.append(record.getMessage())


@contextmanager
def parsed(file: InputFile, companion: Path | None = None) -> Iterator[list[Any]]:
    """Every image and level in the file, each a tifffile series.

    `companion` is a file of OME-XML that describes it, over whatever it says itself.

    tifffile logs damage and carries on with what is left, which here would be a silent misread.
    """
    complaints, log = _Complaints(), logging.getLogger("tifffile")
    with ExitStack() as stack:
        log.addHandler(complaints)
        stack.callback(log.removeHandler, complaints)
        stack.enter_context(blamed_on(file.name, "a truncated or damaged TIFF"))
        handle = stack.enter_context(file.open())
        # By path, tifffile can find the other files of an OME-TIFF.
        given = file.path if is_local(file.path) else handle
        told: dict[str, Any] = {}
        if companion:
            told = {"omexml": companion_xml(companion), "is_shaped": False}
        tiff = stack.enter_context(tifffile.TiffFile(given, **told))
        _check_planes(file.name, tiff)
        if tiff.is_mmstack:
            check_stack_lengths(file, tiff)
            locate_stack_pixels(tiff)
        images = _images(tiff)
        if images and _is_misdescribed(images[0]):
            handle.seek(0)
            tiff = stack.enter_context(tifffile.TiffFile(given, is_imagej=False, is_shaped=False))
            images = _images(tiff)
        for message in complaints.messages:
            _raise_if_damage(file, message, in_use=bool(images) and images[0].kind == "ome")
        if not images:
            raise ValueError("it holds no image")
        if _is_cut_stack(tiff, images[0]):
            raise ValueError("the stack ends early")
        yield images


def _raise_if_damage(file: InputFile, message: str, *, in_use: bool) -> None:
    """Unless the OME-XML is `in_use`, it is a leftover in a file that was renamed."""
    cause = re.sub(r"^<tifffile[^>]*> ", "", message)
    if _DAMAGE.search(message):
        raise ValueError(cause)
    lost = re.search("OME series failed to read ('.*?'),", cause)
    if lost and in_use:
        raise InputError(f"{file.name}: incomplete: cannot read {lost[1]}, which holds more planes")


def _check_planes(name: str, tiff: Any) -> None:
    """Before tifffile makes a list as long as the OME-XML asks for."""
    for tag in re.findall(r"<(?:\w+:)?(?:Pixels|TiffData)\s[^>]*", tiff.ome_metadata or ""):
        counts = re.findall(
            r"(?:Size[ZCT]|PlaneCount|NumPlanes)=[\"'](\d+)", tag.replace("PhysicalSize", "")
        )
        if math.prod(map(int, counts)) > MAX_PAGES:
            raise InputError(f"{name}: too large: it lists more than {MAX_PAGES:,} TIFF pages")


def _images(tiff: Any) -> list[Any]:
    found = tiff.series[:1] if tiff.is_lsm else tiff.series  # its second is the thumbnails
    images = [level for series in found for one in split_positions(series) for level in one.levels]
    alike = len({(image.shape, image.dtype, image.keyframe.hash) for image in images}) == 1
    if alike and len(images) > 1 and all(i.kind == "shaped" and len(i) == 1 for i in images):
        first = images[0]  # a stack that was written one frame at a time
        pages, shape = [image[0] for image in images], (len(images), *first.shape)
        return [tifffile.TiffPageSeries(pages, shape, first.dtype, "I" + first.axes, kind="stack")]
    return images


def _is_misdescribed(image: Any) -> bool:
    """Pages that a program took from a stack, along with the description of the whole."""
    page = image.keyframe
    stack = image.kind in ("imagej", "shaped") and not page.is_final
    return stack and min(len(image), len(image.parent.pages)) * page.size != image.size


def _is_cut_stack(tiff: Any, image: Any) -> bool:
    """ImageJ lists one page of a long stack; if the rest is too short, tifffile reads only that."""
    page = image.keyframe
    if not tiff.is_imagej or image.kind != "generic" or len(tiff.pages) > 1:
        return False
    return page.offset < page.dataoffsets[0] < tiff.filehandle.size - page.nbytes


def scenes_in(images: list[Any]) -> tuple[list[int], int]:
    """The indices of the images that stand on their own, and of the first of the largest."""
    real = _by_size(images)
    # A page that says it is a reduced copy, as a slide's label does, may yet be the largest.
    first = next((k for k in real if not images[k].keyframe.is_reduced), real[0])
    levels = _levels_among(images, real, first)
    others = [k for k in real if k not in levels and _is_scene(images[k])]
    return sorted([first, *others]), first


def levels_of(images: list[Any], scene: int, scenes: list[int]) -> list[int]:
    """The indices of one of the `scenes` and of its smaller levels."""
    others = set(scenes) - {scene}
    return _levels_among(images, [k for k in _by_size(images) if k not in others], scene)


def _by_size(images: list[Any]) -> list[int]:
    """Largest first, without the pictures that come with a slide."""
    real = [k for k, image in enumerate(images) if k == 0 or not _is_extra(image)]
    return sorted(real, key=lambda k: -_height(images[k]) * _width(images[k]))


def _levels_among(images: list[Any], candidates: list[int], full: int) -> list[int]:
    levels = [full]
    for index in candidates:
        smaller = _width(images[index]) < _width(images[levels[-1]])
        if smaller and _is_level(images[index], images[full]):
            levels.append(index)
    return levels


def _is_scene(image: Any) -> bool:
    """To most vendors' slides, the other images are only extras."""
    if image.keyframe.is_reduced or image.keyframe.is_subifd:
        return False
    if image.kind == "scn":  # the full resolution of another fluorescence scan
        return "C" in image.axes and any(image is series for series in image.parent.series)
    return is_position(image) or image.kind in ("ome", "shaped", "generic")


def _is_extra(image: Any) -> bool:
    """A label, macro or thumbnail picture. tifffile names an Aperio file's by position alone."""
    page = image.keyframe
    if is_position(image):
        return False
    named = image.kind != "svs" and NOT_THE_IMAGE.match(image.name or "")
    return bool(named or NOT_THE_IMAGE.search(page.description[:200]))


def _is_level(image: Any, full: Any) -> bool:
    page, first = image.keyframe, full.keyframe
    if image.kind in ("ome", "scn") or page.is_subifd:
        marked = any(image is level for level in full.levels) or (
            image.kind not in ("ome", "scn") and page.treeindex[0] == first.index
        )
    elif image.kind == "ndpi":
        marked = page.tags.valueof(65421, 0) > 0  # the magnification
    else:
        marked = page.is_tiled if first.is_tiled else page.is_reduced
    same = all(
        a == b for n, a, b in zip(full.axes, image.shape, full.shape, strict=False) if n not in "YX"
    )
    # Each side is rounded on its own, so the two factors agree only to a pixel.
    skew = abs(_height(image) * _width(full) - _width(image) * _height(full))
    alike = same and image.axes == full.axes and image.dtype == full.dtype
    return bool(marked) and alike and skew <= _height(full) + _width(full)


def _height(image: Any) -> int:
    return image.keyframe.imagelength


def _width(image: Any) -> int:
    return image.keyframe.imagewidth
