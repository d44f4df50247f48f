"""The table of readers. A file's content chooses its reader, which is imported only then."""

import importlib
import re
from dataclasses import dataclass
from typing import NamedTuple

from tilegraph.io.image import Source
from tilegraph.io.storage.files import InputFile

HEAD_BYTES = 512  # how much of a file the signatures see


@dataclass(frozen=True)
class Reading:
    """How a file is to be read."""

    kind: str  # the name of its format in `READERS`
    axes: str | None = None  # the stored axes as the user names them, over what the file says
    indexed: bool = False  # a palette image gives its indices, not its colours
    scene: str | int | None = None  # by name or index; a reader of several images sets `scenes`


class Reader(NamedTuple):
    kind: str
    signature: bytes  # a regular expression for the file's first bytes
    function: str
    """`module:name` in this package. It takes an `InputFile` and a `Reading`, and returns a
    `Source`, or None to pass the file on to the next reader whose signature fits."""
    any_axes: bool = False  # the function applies `Reading.axes`; other formats fix their axes
    suffix: str | None = None  # only for a format that its content does not give away

    def fits(self, file: InputFile, head: bytes) -> bool:
        named = self.suffix in (None, file.path.suffix.lower())
        return named and re.match(self.signature, head, re.DOTALL) is not None

    def open(self, file: InputFile, reading: Reading) -> Source | None:
        module, name = self.function.split(":")
        return getattr(importlib.import_module(f"{__package__}.{module}"), name)(file, reading)


_TIFF = rb"II[*+]\0|MM\0[*+]"
_PNG = rb"\x89PNG\r\n\x1a\n"
_OME_XML = rb"(\xef\xbb\xbf)?\s*(<[?!].*)?<(\w+:)?OME\s"
_OPENSLIDE = "vendor_slides:open_slide"
_ND2 = "microscopes.nd2:open_nd2"
_PILLOW = "pictures.still:open_still"

# Tried in order.
READERS = (
    Reader("MRXS", b"", "vendor_slides:open_mrxs", suffix=".mrxs"),  # by content, a JPEG preview
    Reader("DICOM", rb".{128}DICM", _OPENSLIDE),  # some are TIFFs too, but without their levels
    Reader("TIFF", _TIFF, "tiff.read:open_tiff", any_axes=True),
    Reader("TIFF", _TIFF, _OPENSLIDE),  # slides whose tiles only OpenSlide can place
    Reader("OME-XML", _OME_XML, "tiff.read:open_companion", any_axes=True),
    Reader("OME-XML", rb"\s*<", "tiff.read:open_companion", any_axes=True, suffix=".ome"),
    Reader("PNG", _PNG, "pictures.png_read:open_png"),
    Reader("PNG", _PNG, _PILLOW),  # animations
    Reader("NPY", rb"\x93NUMPY", "arrays:open_npy", any_axes=True),
    Reader("JPEG", rb"\xff\xd8\xff", _PILLOW),
    Reader("BMP", rb"BM.{4}\0{4}", _PILLOW),
    Reader("WEBP", rb"RIFF.{4}WEBP", _PILLOW),
    Reader("GIF", rb"GIF8[79]a", _PILLOW),
    Reader("ND2", rb"\0\0\0\x0cjP  ", _ND2, suffix=".nd2"),  # the oldest are JPEG 2000 files
    Reader("JPEG2000", rb"\0\0\0\x0cjP  \r\n\x87\n.{8}jp[2x] |\xff\x4f\xff\x51", _PILLOW),
    Reader("PPM", rb"P[456]\s", _PILLOW),
    Reader("CZI", rb"ZISRAWFILE", "microscopes.czi:open_czi"),
    Reader("ND2", rb"\xda\xce\xbe\x0a", _ND2),
    Reader("LIF", rb"p\0\0\0.{4}\*.{4}<\0", "microscopes.lif:open_lif"),
    Reader("Imaris", rb"\x89HDF\r\n\x1a\n", "microscopes.imaris:open_imaris"),
    Reader("VMS", rb"\[(Uncompressed )?Virtual Microscope Specimen", _OPENSLIDE),
    Reader("Sakura", rb"SQLite format 3", _OPENSLIDE),
    Reader("video", b"", "video.read:open_video"),  # last: FFmpeg knows its formats, or refuses
)
