"""Images in several TIFF files: which file describes the whole, and which others belong to it."""

import html
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

import tifffile

from tilegraph.errors import InputError
from tilegraph.io.documents.text import read_text
from tilegraph.io.storage.files import InputFile, blamed_on
from tilegraph.io.storage.paths import is_local

_DESCRIBED_BY = re.compile(r"<(?:\w+:)?BinaryOnly[^>]*MetadataFile=([\"'])(.+?)\1")
_MEMBER = re.compile(r"<(?:\w+:)?UUID[^>]*FileName=([\"'])(.+?)\1")
_ROOT_UUID = re.compile(r"(<(?:\w+:)?OME\b[^>]*?)\sUUID=([\"']).*?\2")
_TIFF_HEADS = (b"II*\0", b"II+\0", b"MM\0*", b"MM\0+")


def _describing_file(file: InputFile, tiff: Any) -> Path | None:
    """The file that holds the OME-XML of this one, which has only pixels; else None."""
    found = _DESCRIBED_BY.search(tiff.ome_metadata or "")
    if not found:
        return None
    path = file.path.with_name(PureWindowsPath(html.unescape(found[2])).name)
    if not path.is_file():
        raise InputError(
            f"{file.name}: incomplete: {path.name}, which describes it, is not beside it"
        )
    return path


def leading_file(file: InputFile) -> tuple[InputFile, Path | None]:
    """The TIFF to parse in place of `file`, and the XML file that describes it, if there is one.

    tifffile takes the file that it parses for the one that the OME-XML came from. So a set
    whose OME-XML is in one of its TIFFs must be opened through that one.
    """
    with (
        blamed_on(file.name, "a truncated or damaged TIFF"),
        file.open() as handle,
        tifffile.TiffFile(handle, is_lsm=False, is_scanimage=False) as tiff,  # one page will do
    ):
        path = _describing_file(file, tiff)
    if path is None:
        return file, None
    with path.open("rb") as handle:
        if handle.read(4) not in _TIFF_HEADS:
            return file, path
    return InputFile.at(path, f"{file.name} ({path.name})"), None


def companion_xml(path: Path) -> str:
    """Without its own UUID, so that tifffile finds every plane by the name of its file."""
    return _ROOT_UUID.sub(r"\1", read_text(path), count=1)


def first_member(companion: InputFile) -> InputFile:
    """A TIFF of the set that a `.companion.ome` file describes."""
    xml = read_text(companion.path)
    if not re.search(r"</(?:\w+:)?OME\s*>", xml):
        raise InputError(f"{companion.name}: truncated: its OME-XML ends early")
    names = listed_members(xml)
    if not names:
        raise InputError(
            f"{companion.name}: this OME-XML names no TIFF file. If it holds the pixels itself, "
            "convert it with Bio-Formats: bfconvert IN OUT.ome.tif"
        )
    check_present(companion, names)
    member = InputFile.at(companion.path.parent / names[0], companion.name)
    return replace(member, name=f"{companion.name} ({names[0]})")


def listed_members(xml: str | None) -> list[str]:
    """The names of the files that OME-XML places planes in, in its order."""
    return list(dict.fromkeys(html.unescape(found[2]) for found in _MEMBER.finditer(xml or "")))


def check_present(file: InputFile, names: Iterable[str]) -> None:
    for name in names:
        if not (file.path.parent / name).is_file():
            raise InputError(
                f"{file.name}: incomplete: cannot read {name!r}, which holds more planes"
            )


def owner_of(page: Any, file: InputFile) -> Path:
    """The file that a page lies in, which was found by parsing `file`."""
    handle = page.parent.filehandle
    if not is_local(file.path):
        return file.path  # tifffile cannot reach other files from a URL
    own = file.path.resolve()
    path = Path(handle.path)
    if path == own:
        return file.path
    return file.path.parent / path.name if (file.path.parent / path.name).exists() else path


def owners_of(images: Iterable[Any], file: InputFile) -> list[Path]:
    """Every file that holds a page of these tifffile series."""
    one_page = {id(page.parent): page for image in images for page in image.pages if page}
    return sorted({owner_of(page, file) for page in one_page.values()}, key=str)
