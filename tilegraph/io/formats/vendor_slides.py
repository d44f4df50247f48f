"""Vendor formats through OpenSlide: DICOM, MRXS, SCN, Philips and the rest that it knows."""

import threading
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import openslide

from tilegraph.errors import InputError
from tilegraph.io.formats.readers import Reading
from tilegraph.io.image import Meta, Source, calibration
from tilegraph.io.image.place import Box, Place
from tilegraph.io.image.raster import Raster
from tilegraph.io.storage import fingerprint
from tilegraph.io.storage.files import InputFile, blamed_on
from tilegraph.io.storage.paths import is_local
from tilegraph.region import Region

_BLOCK = 256
_ON_A_GRID = ("dicom", "philips")  # others stitch their tiles at fractional offsets
_FLUORESCENCE = (
    "a fluorescence slide, of which at most three channels are read, as if they were colour; "
    "to get them all, convert it first: bioformats2raw IN OUT.zarr"
)
_opening = threading.Lock()


class SlideRaster(Raster):
    """OpenSlide places a region by full-resolution coordinates, and resamples it by the fraction
    that is left over. Where there is one, fixed blocks are read, so each pixel has one value.
    """

    channels, dtype = 3, np.dtype(np.uint8)

    def __init__(self, file: InputFile, mark: str, slide: Any, level: int) -> None:
        self.file, self.mark, self.level = file, mark, level
        self.shape = (1, *slide.level_dimensions[level][::-1])
        self.factor = slide.level_downsamples[level]
        self.exact = self.factor.is_integer() and slide.properties["openslide.vendor"] in _ON_A_GRID
        self.background = tuple(
            bytes.fromhex(slide.properties.get("openslide.background-color", "FFFFFF"))
        )

    def read(self, region: Region) -> np.ndarray:
        pixels = np.empty((3, *region.shape), np.uint8)
        side = 4 * _BLOCK if self.exact else _BLOCK
        what = f"level {self.level} is damaged at {region}"
        with blamed_on(self.file.name, what), self.file.open():  # which notices a replaced file
            with _opening:
                slide = _slide(self.file, self.mark)
            try:
                for piece in region.pieces((1, side, side)):
                    pixels[:, *piece.within(region)] = self._piece(slide, piece)
            except openslide.OpenSlideError:
                _slide.cache_clear()  # a handle that has failed once fails for good
                raise
        return pixels

    def _piece(self, slide: Any, piece: Region) -> np.ndarray:
        block = piece if self.exact else piece.coarser(_BLOCK).finer(_BLOCK) & Region.of(self.shape)
        corner = [round(block.start[axis] * self.factor) for axis in (2, 1)]
        found = np.asarray(slide.read_region(corner, self.level, block.shape[:0:-1]))
        *colours, opacity = found.transpose(2, 0, 1)[:, None][:, *piece.within(block)]
        if opacity.min() == 255:
            return np.array(colours)
        weight = opacity.astype(np.uint16)
        pairs = zip(colours, self.background, strict=True)
        return np.array(
            [(c * weight + behind * (255 - weight) + 127) // 255 for c, behind in pairs]
        )


@lru_cache(maxsize=4)  # a handle closes when it is dropped
def _slide(file: InputFile, mark: str) -> Any:
    return openslide.OpenSlide(file.path)


def open_mrxs(file: InputFile, reading: Reading) -> Source:
    if not (file.path.with_suffix("") / "Slidedat.ini").exists():
        raise InputError(f"{file.name}: incomplete: its folder {file.path.stem} must be beside it")
    return open_slide(file, reading)


def open_slide(file: InputFile, reading: Reading) -> Source:
    kind = reading.kind
    if not is_local(file.path):
        raise InputError(
            f"{file.name}: OpenSlide reads {kind} only from a local disk; download it first"
        )
    cause = (
        f"OpenSlide cannot read this {kind} file: it is damaged, incomplete or not a colour slide"
    )
    with blamed_on(file.name, cause), openslide.OpenSlide(file.path) as slide:
        properties = slide.properties
        # OpenSlide keeps the upper byte of 16 bits, so such a CZI is left to its own library.
        if 8 < int(properties.get("zeiss.Information.Image.ComponentBitCount", 8)) < 16:
            raise ValueError("it would lose most of its bits")
        for level, size in enumerate(slide.level_dimensions):  # OpenSlide opens a cut DICOM file
            right, bottom = (int((n - 1) * slide.level_downsamples[level]) for n in size)
            slide.read_region((right, bottom), level, (1, 1))
        mark = fingerprint.of_parts(file.path.parent, _parts(file.path, properties), named=False)
        levels = tuple(SlideRaster(file, mark, slide, k) for k in range(slide.level_count))
        y, x = (calibration.micrometres(properties.get(f"openslide.mpp-{a}"), "um") for a in "yx")
        _, height, width = levels[0].shape
        fluorescence = properties.get("mirax.GENERAL.SLIDE_TYPE") == "SLIDE_TYPE_FLUORESCENCE"
        meta = Meta(
            height,
            width,
            SlideRaster.dtype,
            channels=3,
            rgb=True,
            mpp=calibration.pixel_size(y, x),
            place=Place(bounds=_bounds(properties, height, width)),
            warnings=(_FLUORESCENCE,) if fluorescence else (),
        )
        reader = f"OpenSlide ({properties['openslide.vendor']})"
    return Source(file.name, reader, meta, levels, fingerprint=mark)


def _bounds(properties: Any, height: int, width: int) -> Box | None:
    """The box around what was scanned, which is all that QuPath shows of such a slide."""
    stated = [properties.get(f"openslide.bounds-{key}") for key in Box._fields]
    if None in stated:
        return None
    bounds = Box(*map(int, stated))
    return None if bounds == (0, 0, height, width) or min(bounds[2:]) < 1 else bounds


def open_dicom_folder(name: str, files: list[Path]) -> Source:
    source = open_slide(first := InputFile.at(files[0], name), Reading("DICOM"))
    with openslide.OpenSlide(first.path) as slide:
        members = _parts(first.path, slide.properties)
    if others := [path for path in files if path not in members]:
        raise InputError(
            f"{name}: holds more than one DICOM slide; name a file of the one to read, "
            f"such as {files[0].name} or {others[0].name}"
        )
    return source


def _parts(path: Path, properties: Any) -> list[Path]:
    """The files and folders that make up the slide."""
    vendor = properties["openslide.vendor"]
    if vendor == "mirax":
        return [path, path.with_suffix("")]
    if vendor == "dicom":
        series = properties["dicom.SeriesInstanceUID"].encode()
        return [p for p in path.parent.iterdir() if p.is_file() and _names(p, series)]
    named = [path.parent / v for k, v in properties.items() if k.startswith("hamamatsu.ImageFile")]
    return [path, *named]


def _names(path: Path, series: bytes) -> bool:
    """Whether a file's header holds this identifier, and not merely a longer one."""
    try:
        with path.open("rb") as handle:
            head = handle.read(2**17)
    except OSError:
        return False
    padded = series + b"\0" * (len(series) % 2)
    return head[128:132] == b"DICM" and len(padded).to_bytes(2, "little") + series in head
