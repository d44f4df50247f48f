"""Opening a TIFF of any kind: SVS, NDPI, QPTIFF, OME-TIFF, ImageJ and plain."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from tifffile import TIFF

from tilegraph.errors import InputError
from tilegraph.io.formats.readers import Reading
from tilegraph.io.formats.tiff.colour import Colour
from tilegraph.io.formats.tiff.meta import described
from tilegraph.io.formats.tiff.raster import Level, Place, TiffRaster, level_at
from tilegraph.io.formats.tiff.series import parsed, sort_out
from tilegraph.io.formats.tiff.tiles import Tiles
from tilegraph.io.image import Meta, Source
from tilegraph.io.image.axes import UNKNOWN, Axes, resolve
from tilegraph.io.image.limits import check_piece, check_size
from tilegraph.io.image.pixels import upright, upright_meta
from tilegraph.io.image.streams import BAND_BYTES, Bands, Streamed, band_rows, whole_bands
from tilegraph.io.storage import fingerprint
from tilegraph.io.storage.files import InputFile
from tilegraph.region import Region

_KINDS = {
    "svs": "Aperio SVS",
    "ome": "OME-TIFF",
    "imagej": "ImageJ",
    "ndpi": "NDPI",
    "qpi": "QPTIFF",
}
_LETTERS = {"T": "t", "C": "c", "S": "c", "E": "c", "Z": "z", "Y": "y", "X": "x"}
# Each region decodes whole strips, so wider or larger ones are better copied once.
_WIDEST_STRIP, _LARGEST_STRIP = 8192, 2**21


def open_tiff(file: InputFile, reading: Reading) -> Source | None:
    """None for a slide whose tiles only OpenSlide knows how to place."""
    with parsed(file) as images:
        if _needs_openslide(images):
            return None
        chosen, others = sort_out(images)
        image, page = images[chosen[0]], images[chosen[0]].keyframe
        _check_decodable(file, page)
        axes, warnings = resolve(file.name, image.shape, _stated(image), reading.axes)
        colour = Colour(file.name, page, axes.size("c"), indexed=reading.indexed)
        if others:
            warnings += (
                f"the file holds {others + 1} images; only the first of the largest is read",
            )
        meta = axes.meta(colour.dtype, rgb=colour.rgb, alpha=colour.alpha, bits=colour.bits)
        meta = described(image, replace(meta, channels=colour.channels, warnings=warnings))
        orientation = _orientation(image)
        meta = upright_meta(meta, orientation)
        check_size(file.name, meta)
        _check_length(file, images)
        reader = f"tifffile ({_KINDS.get(image.kind, 'TIFF')})"
        place = Place(file, chosen[0], axes, reading.indexed)
        level = Level(place, image) if _in_planes(image, axes) else None
        place = replace(place, mark=_fingerprint(file, level, meta))
        if level and _by_region(level.tiles):
            full = TiffRaster(place, colour, orientation)
            levels = (full, *_smaller(full, {k: images[k] for k in chosen[1:]}))
            if meta.bits != colour.bits and _brightest(level) > meta.white:
                meta = replace(meta, bits=colour.bits)  # it names the camera's depth
            return Source(file.name, reader, meta, levels, fingerprint=place.mark)
        if level and orientation == 1 and level.tiles.grid[1] == 1:
            if not level.tiles.inflatable:
                together = axes.size("c") // level.tiles.samples
                check_piece(file.name, level.tiles.tile_bytes * together, "a strip")
            bands = partial(_strips, place, meta)
        else:
            check_piece(file.name, image.nbytes, "this layout of TIFF")
            bands = partial(_whole, place, orientation, meta)
        return Streamed(file.name, reader, meta, bands=bands, fingerprint=place.mark)


def _needs_openslide(images: list[Any]) -> bool:
    page = images[0].keyframe
    stitched = page.is_bif or page.software.startswith("MedScan")
    brightfield = all("C" not in image.axes for image in images)
    return stitched or page.is_philips or (page.is_scn and brightfield)


def _check_decodable(file: InputFile, page: Any) -> None:
    if page.dtype is None:
        raise InputError(f"{file.name}: its {page.bitspersample}-bit sample format is not read")
    if page.is_subsampled and page.compression not in TIFF.IMAGE_COMPRESSIONS:
        raise InputError(f"{file.name}: subsampled YCbCr is read only in JPEG; save it as RGB")
    if page.compression not in TIFF.DECOMPRESSORS:
        code = getattr(page.compression, "name", page.compression)
        raise InputError(f"{file.name}: its compression, {code}, is not read")


def _stated(image: Any) -> str | None:
    """None for an array that tifffile saved unnamed, whose last axis need not be x."""
    if image.kind == "shaped" and image.axes.endswith("QYX") and image.shape[-1] > 4:
        return None
    return "".join(_LETTERS.get(letter, UNKNOWN) for letter in image.axes)


def _orientation(image: Any) -> int:
    """Slide viewers and ImageJ ignore the tag, and coordinates must agree with theirs."""
    stated = image.keyframe.tags.valueof("Orientation")
    return int(stated) if stated in range(1, 9) and image.kind not in _KINDS else 1


def _check_length(file: InputFile, images: list[Any]) -> None:
    for image in images:
        ends = [image.dataoffset + image.nbytes] if image.is_truncated and image.dataoffset else []
        for page in (image.keyframe, image[len(image) - 1]):
            if page and page.parent is image.parent and page.dataoffsets:
                spans = zip(page.dataoffsets, page.databytecounts, strict=False)
                raw = page.is_contiguous  # some writers overstate a single strip
                ends += (
                    [page.dataoffsets[0] + page.keyframe.nbytes]
                    if raw
                    else [a + n for a, n in spans if a and n]
                )
        if max(ends, default=0) > file.size:
            raise InputError(f"{file.name}: truncated: its pixels run past the end of the file")


def _in_planes(image: Any, axes: Axes) -> bool:
    """Whether y and x are the rows and columns of its pages."""
    page, at = image.keyframe, axes.letters.find("yx")
    plane = (*axes.shape[at : at + 2], math.prod(axes.shape[at + 2 :]))
    return at >= 0 and plane == page.shaped[2:] and page.tiledepth == 1


def _by_region(tiles: Tiles) -> bool:
    if tiles.kind == "tile":
        return tiles.grid != (1, 1) or tiles.tile_bytes <= BAND_BYTES
    return tiles.columns <= _WIDEST_STRIP and tiles.tile_bytes <= _LARGEST_STRIP


def _smaller(full: TiffRaster, images: dict[int, Any]) -> Iterator[TiffRaster]:
    """The levels that can be read by region."""
    place = full.place
    for index, image in images.items():
        page, axes = image.keyframe, Axes(place.axes.letters, image.shape)
        colour = Colour(place.file.name, page, axes.size("c"), indexed=place.indexed)
        small = math.prod(page.chunks) * page.dtype.itemsize <= BAND_BYTES
        if small and (colour.channels, colour.dtype) == (full.channels, full.dtype):
            yield TiffRaster(replace(place, index=index, axes=axes), colour, full.orientation)


def _brightest(level: Level) -> float:
    """Of a patch in the middle of the first plane."""
    height, width = level.tiles.height, level.tiles.width
    middle = Region((0, height // 2, width // 2), (1, height // 2, width // 2)).grown((0, 128, 128))
    return level.read(middle & Region.of((1, height, width))).max()


def _fingerprint(file: InputFile, level: Level | None, meta: Meta) -> str:
    if level is None:
        return fingerprint.of_file(file)
    if len(paths := {each.path for each in (file, *level.files)}) > 1:
        return fingerprint.of_parts(file.path.parent, paths)
    varied = level.tiles.compressed and np.unique(level.tiles.lengths).size > 100
    stated = repr((meta.sizes, meta.mpp, meta.channel_names)).encode()
    contents = level.tiles.lengths.tobytes() + stated if varied else b""
    return fingerprint.of_file(file, contents)


def _strips(place: Place, meta: Meta) -> Bands:
    return level_at(place).bands(band_rows(meta))


def _whole(place: Place, orientation: int, meta: Meta) -> Bands:
    with parsed(place.file) as images:
        image = images[place.index]
        stored = place.axes.arrange(image.asarray(maxworkers=1))
        colour = Colour(place.file.name, image.keyframe, len(stored), indexed=place.indexed)
    block = colour.apply(stored.astype(colour.stored, copy=False))
    return whole_bands(upright(block, orientation), meta)
