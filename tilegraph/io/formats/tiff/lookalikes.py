"""Formats that begin as a TIFF does, but whose TIFF pages are not the image."""

from typing import Any

from tilegraph.errors import InputError
from tilegraph.io.storage.files import InputFile

_BIO_FORMATS = "Convert it with Bio-Formats first: bioformats2raw IN OUT.zarr"
_VSI = f"an Olympus VSI file, whose TIFF pages are only a preview. {_BIO_FORMATS}"
_IMARIS_3 = f"an Imaris 3 file, whose TIFF page is only a preview. {_BIO_FORMATS}"
_RAW = (
    "a camera's raw file, whose TIFF pages are only a preview. "
    "Develop it to a 16-bit TIFF first, as with dcraw -T -4"
)
_RAW_SUFFIXES = ".3fr .arw .cr2 .dcr .erf .fff .iiq .kdc .mef .mos .nef .nrw .pef .sr2 .srf .srw"
_BY_SUFFIX = {".vsi": _VSI, ".ims": _IMARIS_3} | dict.fromkeys(_RAW_SUFFIXES.split(), _RAW)
_CANON_RAW = b"CR\x02\0"  # follows the TIFF header
_SENSOR_VALUES = (32803, 34892)  # the photometric interpretations of a DNG's real image


def refuse_by_name(file: InputFile) -> None:
    """Before parsing. Most of these have no mark that ordinary TIFFs of their makers lack."""
    with file.ranges() as fetch:
        canon = fetch(8, 4) == _CANON_RAW
    if cause := _RAW if canon else _BY_SUFFIX.get(file.path.suffix.lower()):
        raise InputError(f"{file.name}: {cause}")


def refuse_by_content(file: InputFile, image: Any) -> None:
    """`image` is the tifffile series that would be read."""
    page = image.keyframe
    if image.parent.pages.first.is_dng and page.photometric not in _SENSOR_VALUES:
        raise InputError(f"{file.name}: {_RAW}")
    if image.kind == "mdgel" and image.transform is not None:
        raise InputError(
            f"{file.name}: a Molecular Dynamics GEL file, whose pages hold scaled values or "
            "their square roots. Save it as a 32-bit TIFF first, as with Fiji"
        )
