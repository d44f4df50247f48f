"""Opening a TIFF of any kind: which of its images is the image, and which others are its levels."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from tilegraph.errors import InputError
from tilegraph.io import fingerprint
from tilegraph.io.axes import UNKNOWN, Axes, resolve
from tilegraph.io.files import InputFile
from tilegraph.io.image import Meta, Source
from tilegraph.io.limits import check_size
from tilegraph.io.streams import BAND_BYTES, Streamed, in_bands
from tilegraph.io.tiff_meta import described
from tilegraph.io.tiff_raster import Level, Place, TiffRaster, parsed
from tilegraph.io.tiff_tiles import Tiles

_KINDS = {
    "svs": "Aperio SVS",
    "ome": "OME-TIFF",
    "imagej": "ImageJ",
    "ndpi": "NDPI",
    "qpi": "QPTIFF",
}
_LETTERS = {"T": "t", "C": "c", "S": "c", "E": "c", "Z": "z", "Y": "y", "X": "x"}
_WIDEST_STRIP = 8192  # each region decodes whole strips, so wider ones are better copied once


def open_tiff(file: InputFile, wanted: str | None, *, indexed: bool) -> Source:
    name = file.name
    with parsed(file) as (tiff, complaints):
        index = 0
        series = tiff.series[index]
        stated = "".join(_LETTERS.get(letter, UNKNOWN) for letter in series.axes)
        axes, warnings = resolve(name, series.shape, stated, wanted)
        check_size(name, axes.meta(series.dtype))
        places = [Place((file,), index, 0, axes, indexed)]
        level = Level(places[0], series)
        _check_whole(file, level.tiles)
        for number, smaller in enumerate(series.levels[1:], 1):
            places.append(Place((file,), index, number, Axes(axes.letters, smaller.shape), indexed))
        colour = level.colour
        meta = axes.meta(colour.dtype, warnings=warnings, **described(tiff, index))
        meta = _tidied(replace(meta, channels=colour.channels, rgb=colour.rgb, alpha=colour.alpha))
        reader = f"tifffile ({_KINDS.get(series.kind, 'TIFF')})"
    levels = tuple(TiffRaster(place, colour, 1) for place in places)
    mark = fingerprint.of_file(file, level.tiles.lengths.tobytes() * level.tiles.compressed)
    if _by_region(level.tiles):
        return Source(name, reader, meta, levels, fingerprint=mark)
    bands = partial(in_bands, levels[0].read, meta, level.tiles.rows)
    return Streamed(name, reader, meta, bands=bands, fingerprint=mark)


def _check_whole(file: InputFile, tiles: Tiles) -> None:
    if ((tiles.offsets + tiles.lengths > file.size) & (tiles.lengths > 0)).any():
        raise InputError(f"{file.name}: truncated: its pixels run past the end of the file")


def _by_region(tiles: Tiles) -> bool:
    size = math.prod((tiles.rows, tiles.columns, tiles.samples, tiles.stored.itemsize))
    return tiles.columns <= _WIDEST_STRIP and size <= BAND_BYTES


def _tidied(meta: Meta) -> Meta:
    named = len(meta.channel_names) == meta.channels and any(meta.channel_names)
    return replace(meta, channel_names=meta.channel_names if named else ())
