"""Where a second picture lies on the image, which may be a crop, or a slide with bounds.

The picture shows the first of these that it has the shape of, at any scale: the crop that
tilegraph made it from, the whole image, the slide's bounds, or the crop being worked on.
"""

import logging
from dataclasses import replace

from tilegraph.errors import InputError
from tilegraph.io.image import Image, Meta, Source
from tilegraph.io.image.place import TZYX, Box, Place
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Cropped, Laid, halved_shape

_SLACK = 0.02  # by which a scaled copy's proportions may differ, besides a pixel of rounding
_FINE_PIXELS = 2**24  # up to this many, a coarse picture is laid at the image's full resolution
log = logging.getLogger("tilegraph")


def laid_on(meta: Meta, picture: Image, made_at: Place, name: str) -> Image:
    """The part of `picture` that covers the image, corner to corner; zero where it has none.

    `made_at` is where the picture says that it was cropped. The result has the image's planes, or
    one, and a scale of its own.
    """
    shown = _field_shown(meta, picture.meta, made_at, name)
    raster = _on_planes(meta, picture, made_at, name)
    if shown != _own_field(meta):
        raster = _on_field(meta, raster, shown)
    if raster is picture.levels[0]:
        return picture
    depth, height, width = raster.shape
    frames, slices = (meta.frames, meta.slices) if depth > 1 else (1, 1)
    laid = replace(picture.meta, frames=frames, slices=slices, height=height, width=width)
    return Image(laid, (raster,))


def pixel_for_pixel(meta: Meta, picture: Source) -> bool:
    """Whether `laid_on` would neither scale `picture` nor repeat its plane, as labels require."""
    about = picture.meta
    try:
        shown = _field_shown(meta, about, picture.made_at, picture.name)
    except InputError:
        return False
    whole = meta.place.whole or meta.extent
    planes = about.shape[0] in (meta.shape[0], whole.t * whole.z)
    return planes and shown[2:] == about.shape[1:]


def _own_field(meta: Meta) -> Box:
    return Box(meta.place.start.y, meta.place.start.x, meta.height, meta.width)


def _field_shown(meta: Meta, picture: Meta, made_at: Place, name: str) -> Box:
    """The box of the whole image that a picture shows."""
    whole = meta.place.whole or meta.extent
    size = picture.height, picture.width
    if made_at.whole == whole:
        return Box(made_at.start.y, made_at.start.x, *size)
    fields = [Box(0, 0, whole.y, whole.x), *filter(None, [meta.place.bounds])]
    exact = [field for field in fields if field[2:] == size]
    fitting = exact or [field for field in (*fields, _own_field(meta)) if _fits(size, field)]
    if not fitting:
        raise InputError(
            f"{name}: is {picture.width} x {picture.height} pixels, which is not the shape of "
            f"the image, {whole.x} x {whole.y}, at any scale"
        )
    if size == meta.shape[1:] and fitting[0] != _own_field(meta):
        log.warning(f"{name} has the size of the crop, but is taken to show the whole image.")
    return fitting[0]


def _fits(size: tuple[int, int], field: Box) -> bool:
    down, across = size[0] / field.height, size[1] / field.width
    return abs(down - across) <= _SLACK * across + 1 / min(field.height, field.width)


def _on_planes(meta: Meta, picture: Image, made_at: Place, name: str) -> Raster:
    """The frames and slices of the crop, from a picture that has more."""
    raster = picture.levels[0]
    depth, height, width = raster.shape
    whole = meta.place.whole or meta.extent
    if made_at.whole == whole and depth > 1:
        first, held = made_at.start, picture.meta.extent
    elif depth in (1, meta.shape[0]):
        return raster
    elif depth == whole.t * whole.z:
        first, held = TZYX(), whole
    else:
        raise InputError(f"{name}: has {depth} planes, and the image has {whole.t * whole.z}")
    start = TZYX(meta.place.start.t - first.t, meta.place.start.z - first.z)
    if min(start) < 0 or start.t + meta.frames > held.t or start.z + meta.slices > held.z:
        raise InputError(f"{name}: was made from a crop that lacks some of the image's planes")
    if depth == meta.shape[0]:
        return raster
    size = TZYX(meta.frames, meta.slices, height, width)
    return Cropped(raster, held.z, start, size, range(raster.channels))


def _on_field(meta: Meta, raster: Raster, shown: Box) -> Raster:
    """On a pyramid level of the image that is at least twice as fine as the picture, or on all."""
    coarseness = shown.width / raster.shape[2]
    level = 0
    while 4 << level <= coarseness and meta.height * meta.width > _FINE_PIXELS << 2 * level:
        level += 1
    _, height, width = halved_shape(meta.shape, level)
    down, across = height / meta.height, width / meta.width
    corner = (shown.y - meta.place.start.y) * down, (shown.x - meta.place.start.x) * across
    size = shown.height * down, shown.width * across
    return Laid(raster, (raster.shape[0], height, width), corner, size)
