"""Opening a TIFF of any kind: SVS, NDPI, QPTIFF, OME-TIFF, ImageJ, LSM, Micro-Manager and plain."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import TIFF

from tilegraph.errors import InputError
from tilegraph.io.formats.readers import Reading
from tilegraph.io.formats.tiff import lookalikes
from tilegraph.io.formats.tiff.colour import Colour
from tilegraph.io.formats.tiff.members import first_member, leading_file, owners_of
from tilegraph.io.formats.tiff.meta import described, first_stated
from tilegraph.io.formats.tiff.positions import check_stack_files, is_position
from tilegraph.io.formats.tiff.raster import Level, Place, TiffRaster, level_at
from tilegraph.io.formats.tiff.series import levels_of, parsed, scenes_in
from tilegraph.io.formats.tiff.tiles import Tiles
from tilegraph.io.image import Meta, Source
from tilegraph.io.image.axes import UNKNOWN, Axes, resolve
from tilegraph.io.image.limits import check_piece, check_size
from tilegraph.io.image.pixels import upright, upright_meta
from tilegraph.io.image.scenes import Scenes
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
_MICROSCOPES = {"lsm": "Zeiss LSM", "mmstack": "Micro-Manager", "ndtiff": "Micro-Manager NDTiff"}
_LETTERS = {"T": "t", "C": "c", "S": "c", "E": "c", "Z": "z", "Y": "y", "X": "x"}
# Each region decodes whole strips, so wider or larger ones are better copied once.
_WIDEST_STRIP, _LARGEST_STRIP = 8192, 2**21


def open_tiff(file: InputFile, reading: Reading) -> Source | None:
    """None for a slide whose tiles only OpenSlide knows how to place."""
    lookalikes.refuse_by_name(file)
    return _open_set(file, *leading_file(file), reading)


def open_companion(file: InputFile, reading: Reading) -> Source | None:
    """The image that a `.companion.ome` file describes, whose TIFFs need not know of it."""
    member = first_member(file)
    source = _open_set(file, member, file.path, reading)
    if source and leading_file(member) != (member, file.path):  # so it is not that member's image
        source.fingerprint = fingerprint.combined(source.fingerprint, fingerprint.of_file(file))
    return source


def _open_set(
    named: InputFile, leader: InputFile, companion: Path | None, reading: Reading
) -> Source | None:
    """One scene of all that is found by parsing `leader`. `named` is the file that the user gave."""
    with parsed(leader, companion) as images:
        if _needs_openslide(images):
            return None
        found, largest = scenes_in(images)
        names = (images[index].name for index in found)
        scenes = Scenes.choose(named.name, names, reading.scene, found.index(largest))
        warnings = scenes.warnings("the first of the largest")
        if images[0].kind == "mmstack":
            warnings += check_stack_files(leader, images, images[0].parent.ome_metadata)
        chosen = levels_of(images, found[scenes.chosen], found)
        source = _open_scene(leader, companion, images, chosen, reading)
        members = {named.path, leader.path, *owners_of([images[k] for k in found], leader)}
        members |= {companion} if companion else set()
    return replace(
        source,
        name=named.name,
        meta=replace(source.meta, warnings=source.meta.warnings + warnings),
        scenes=scenes,
        members=tuple(sorted(members, key=str)) if len(members) > 1 else (),
    )


def _open_scene(
    file: InputFile, companion: Path | None, images: list[Any], chosen: list[int], reading: Reading
) -> Source:
    """The image that `chosen` indexes first, with the levels that follow it."""
    image = images[chosen[0]]
    lookalikes.refuse_by_content(file, image)
    _check_decodable(file, image.keyframe)
    axes, warnings = resolve(file.name, image.shape, _stated(image), reading.axes)
    colour = Colour(file.name, image.keyframe, axes.size("c"), indexed=reading.indexed)
    meta = axes.meta(colour.dtype, rgb=colour.rgb, alpha=colour.alpha, bits=colour.bits)
    meta = replace(meta, channels=colour.channels, warnings=warnings)
    meta, made_at = described(image, axes, meta)
    orientation = _orientation(image)
    meta = upright_meta(meta, orientation)
    check_size(file.name, meta)
    _check_length(file, images)
    reader = f"tifffile ({_KINDS.get(image.kind, _MICROSCOPES.get(image.kind, 'TIFF'))})"
    place = Place(file, chosen[0], axes, reading.indexed, companion)
    level = Level(place, image) if _in_planes(image, axes) else None
    place = replace(place, mark=_fingerprint(file, image, level, meta))
    known: dict[str, Any] = {"fingerprint": place.mark, "made_at": made_at}
    if level and _by_region(level.tiles):
        full = TiffRaster(place, colour, orientation)
        levels = (full, *_smaller(full, {k: images[k] for k in chosen[1:]}))
        if meta.bits != colour.bits and _brightest(level) > meta.white:
            meta = replace(meta, bits=colour.bits)  # it names the camera's depth
        return Source(file.name, reader, meta, levels, **known)
    if level and orientation == 1 and level.tiles.grid[1] == 1:
        if not level.tiles.inflatable:
            together = axes.size("c") // level.tiles.samples
            check_piece(file.name, level.tiles.tile_bytes * together, "a strip")
        bands = partial(_strips, place, meta)
    else:
        check_piece(file.name, image.nbytes, "this layout of TIFF")
        bands = partial(_whole, place, orientation, meta)
    return Streamed(file.name, reader, meta, bands=bands, **known)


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
    """Refuse pixels past the end of any file, going by the first and last page in each."""
    for image in images:
        if image.is_truncated and image.dataoffset and image.dataoffset + image.nbytes > file.size:
            raise InputError(f"{file.name}: truncated: its pixels run past the end of the file")
        last_pages = {id(page.parent): page for page in image.pages if page}
        for page in (image.keyframe, image[len(image) - 1], *last_pages.values()):
            if page and _end_of(page) > page.parent.filehandle.size:
                own = page.parent is image.parent
                where = "the file" if own else page.parent.filehandle.name
                raise InputError(f"{file.name}: truncated: its pixels run past the end of {where}")


def _end_of(page: Any) -> int:
    if page.dataoffsets and page.is_contiguous:  # some writers overstate a single strip
        return page.dataoffsets[0] + page.keyframe.nbytes
    spans = zip(page.dataoffsets, page.databytecounts, strict=False)
    return max((start + length for start, length in spans if start and length), default=0)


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


def _fingerprint(file: InputFile, image: Any, level: Level | None, meta: Meta) -> str:
    """Release 0.1.0 misread stage positions and these colours, so its outputs must not match."""
    mark = _of_files(file, image, level, meta)
    coloured_lsm = image.kind == "lsm" and image.keyframe.photometric > 1
    coloured_stack = image.kind == "mmstack" and "S" in image.axes and len(image) > 1
    misread = coloured_lsm or coloured_stack or is_position(image)
    return fingerprint.combined(mark, "corrected") if misread else mark


def _of_files(file: InputFile, image: Any, level: Level | None, meta: Meta) -> str:
    if level is None:
        return fingerprint.of_file(file)
    paths = {each.path for each in level.files}
    if image.kind != "mmstack":  # any of whose files may be the one that was opened
        paths.add(file.path)
    if len(paths) > 1 or is_position(image):
        return fingerprint.of_parts(file.path.parent, paths, named=len(paths) > 1)
    varied = level.tiles.compressed and np.unique(level.tiles.lengths).size > 100
    stated = repr((meta.sizes, *first_stated(image, meta))).encode()
    contents = level.tiles.lengths.tobytes() + stated if varied else b""
    return fingerprint.of_file(file, contents)


def _strips(place: Place, meta: Meta) -> Bands:
    return level_at(place).bands(band_rows(meta))


def _whole(place: Place, orientation: int, meta: Meta) -> Bands:
    with parsed(place.file, place.companion) as images:
        image = images[place.index]
        stored = place.axes.arrange(image.asarray(maxworkers=1))
        colour = Colour(place.file.name, image.keyframe, len(stored), indexed=place.indexed)
    block = colour.apply(stored.astype(colour.stored, copy=False))
    return whole_bands(upright(block, orientation), meta)
