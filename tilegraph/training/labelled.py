"""A lab's own images and labels, read from two folders and paired by name."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import shapely
from skimage import measure

from tilegraph.engine import Engine, sample_pixels
from tilegraph.engine.ingest import ingest
from tilegraph.errors import InputError
from tilegraph.io.documents.annotations import Drawn, is_annotations, read_annotations
from tilegraph.io.formats.open import open_source
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Mapped
from tilegraph.region import Region
from tilegraph.solvers.histology.glass import is_dark_field
from tilegraph.steps import load_step
from tilegraph.steps.context import Context, Findings
from tilegraph.steps.fluorescence.channels import Channels
from tilegraph.steps.fluorescence.recognition import recognise
from tilegraph.steps.histology import brightfield
from tilegraph.steps.histology.nuclei import COARSEST_MPP
from tilegraph.steps.inputs.alpha import run_step
from tilegraph.training.examples import split_mask

log = logging.getLogger("tilegraph")
_MOST_PIXELS = 40_000_000  # in one labelled area, all of which training holds in memory
_LARGEST_NUCLEUS = 1500  # square micrometres; a larger outline marks an area that was labelled
_CLASSES = 4  # a label image with no more values than this, each used often, is a mask
_FINEST_MPP = 0.05  # micrometres; no light microscope resolves that
_SAMPLE = 20_000  # pixels by which a picture is known for fluorescence
_NOT_DATA = {"thumbs.db", "desktop.ini"}


@dataclass(frozen=True)
class Labelled:
    """An image, or an area of one, in which every nucleus is labelled."""

    name: str  # of its image
    pixels: np.ndarray  # brightfield: uint8 (3, y, x); fluorescence: one channel as (depth, y, x)
    labels: np.ndarray  # (y, x), or (depth, y, x) for a volume: 0, or 1..N
    joined: np.ndarray  # bool (N + 1): the labels that may hold several nuclei
    mpp: float
    fluorescence: bool = False
    slice_um: float | None = None


@dataclass(frozen=True)
class Stated:
    """What the user says of the images, over the files' own word."""

    mpp: float | None = None
    slice_um: float | None = None
    nuclear_channel: str | None = None  # if given, they are fluorescence


def read_labelled(images: Path, labels: Path, stated: Stated) -> list[Labelled]:
    """Every image that has labels of its name, in order of name."""
    pictures = _by_name(images)
    outlines = _by_name(labels)
    names = sorted(pictures.keys() & outlines.keys())
    if not names:
        raise InputError(
            f"{labels}: no file is named like an image in {images}; "
            "the labels of a.tif are a.png, a.tif or a.geojson"
        )
    for lone in sorted((pictures | outlines).keys() - set(names)):
        log.warning("%s has no partner of its name, and is left out.", (pictures | outlines)[lone])
    areas = [area for name in names for area in _read_pair(pictures[name], outlines[name], stated)]
    kinds = {area.fluorescence: area.name for area in areas}
    if len(kinds) > 1:
        raise InputError(
            f"{images}: {kinds[True]} is fluorescence and {kinds[False]} is brightfield; a model "
            "serves one of the two. If all are fluorescence, say so with --nuclear-channel"
        )
    return areas


def _by_name(folder: Path) -> dict[str, Path]:
    try:
        files = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: needs a folder: {error.strerror or error}") from error
    named: dict[str, Path] = {}
    for file in files:
        if file.name.startswith(".") or file.name.lower() in _NOT_DATA:
            continue
        name = file.stem.removesuffix(".ome")
        if name in named:
            raise InputError(f"{folder}: {named[name].name} and {file.name} have the same name")
        named[name] = file
    return named


def _read_pair(picture: Path, labels: Path, stated: Stated) -> Iterator[Labelled]:
    image = _opaque(_open(picture))
    context = Context(Engine(), image, Findings(str(picture)))
    channels = Channels.of(context) if stated.nuclear_channel else recognise(context)
    if not channels and _is_dark_picture(image):
        channels = Channels.of(replace(context, engine=Engine()))
    if channels:
        yield from _fluorescent_areas(picture, labels, channels, stated)
        return
    try:
        brightfield.check_brightfield(image.meta)
    except InputError as error:
        raise InputError(f"{picture}: {error}") from error
    mpp = _pixel_size(picture, image.meta, stated.mpp)
    rgb = brightfield.as_rgb(context).levels[0]
    if is_annotations(labels):
        yield from _annotated_areas(picture.name, rgb, labels, image.meta, mpp, blank=255)
        return
    _check_size(picture, Region.of(rgb.shape))
    ids, joined = _read_label_image(labels, image.meta)
    yield Labelled(picture.name, rgb.read_all()[:, 0], ids, joined, mpp)


def _opaque(image: Image) -> Image:
    """Without its transparency, if it has any, as `segment` sees it."""
    step = replace(load_step("nuclei"), run=lambda context, _: context.image)
    return run_step(step, step.params(), Context(Engine(), image)) or image


def _is_dark_picture(image: Image) -> bool:
    if image.meta.dtype != np.uint8 or image.meta.channels not in (1, 3):
        return False
    return is_dark_field(sample_pixels(Engine(), "sample", image.levels[0], _SAMPLE))


def _fluorescent_areas(
    picture: Path, labels: Path, channels: Channels, stated: Stated
) -> Iterator[Labelled]:
    """Their scale comes from the labels, so they need no pixel size."""
    meta = channels.image.meta
    if meta.frames > 1:
        raise InputError(f"{picture}: is a time series; save the labelled frames one by one")
    index = channels.nuclear(stated.nuclear_channel, str(picture))
    dye = Mapped(channels.image.levels[0], lambda block: block[index : index + 1], channels=1)
    mpp = stated.mpp or (meta.mpp[1] if meta.mpp else brightfield.ASSUMED_MPP)
    slice_um = stated.slice_um or meta.slice_um
    if not is_annotations(labels):
        _check_size(picture, Region.of(meta.shape))
        ids, joined = _read_label_image(labels, meta)
        yield Labelled(picture.name, dye.read_all()[0], ids, joined, mpp, True, slice_um)
    elif meta.slices > 1:
        raise InputError(f"{labels}: outlines cannot label a volume; give a label image")
    else:
        ground = channels.levels[index].ground
        for area in _annotated_areas(picture.name, dye, labels, meta, mpp, blank=ground):
            yield replace(area, fluorescence=True)


def _open(path: Path, *, indexed: bool = False) -> Image:
    return ingest(Engine(), open_source(path, indexed=indexed))


def _pixel_size(picture: Path, meta: Meta, given: float | None) -> float:
    if not given and not meta.mpp:
        raise InputError(f"{picture}: the pixel size is unknown; give it with --mpp")
    mpp = given or float(np.sqrt(np.prod(meta.mpp or ())))
    if not _FINEST_MPP <= mpp <= COARSEST_MPP:
        raise InputError(
            f"{picture}: training needs pixels of {_FINEST_MPP} to {COARSEST_MPP} um, "
            f"not {mpp:.4g}; set their size with --mpp"
        )
    return mpp


def _check_size(file: Path, region: Region) -> None:
    if region.size > _MOST_PIXELS:
        raise InputError(
            f"{file}: {region.size:,} pixels are too many to train on; the limit is "
            f"{_MOST_PIXELS:,}. Crop the image, or outline the labelled areas in its annotations"
        )


def _read_label_image(file: Path, like: Meta) -> tuple[np.ndarray, np.ndarray]:
    """Ids for a picture of ids, of colours, or of a few classes whose touching nuclei are joined."""
    image = _open(file, indexed=True)
    if image.meta.shape != like.shape:
        size, wanted = (f"{meta.width} x {meta.height}" for meta in (image.meta, like))
        raise InputError(
            f"{file}: has {image.meta.shape[0]} plane(s) of {size}, not {like.shape[0]} of {wanted}"
        )
    planes = image.levels[0].read_all()
    planes = planes if like.shape[0] > 1 else planes[:, 0]
    if not (np.isfinite(planes) & (planes >= 0) & (planes == np.round(planes))).all():
        raise InputError(f"{file}: labels must be whole numbers from 0")
    values = planes[0].astype(np.int64)
    for plane in planes[1:3] if len(planes) > 2 else ():
        values = values * 65536 + plane.astype(np.int64)
    if values.all():
        raise InputError(f"{file}: has no background; pixels outside nuclei must be 0, or black")
    ids, count = measure.label(values, connectivity=2, return_num=True)
    used = len(np.unique(values)) - 1
    if ids.ndim == 2 and (used == 1 or (used <= _CLASSES and count > 2 * used)):
        return split_mask(values > 0)
    return ids.astype(np.int32), np.zeros(count + 1, bool)


def _annotated_areas(
    name: str, image: Raster, file: Path, meta: Meta, mpp: float, *, blank: float
) -> Iterator[Labelled]:
    """The whole image or, if the file also holds large outlines, the area inside each of those."""
    annotations = read_annotations(file, meta, nuclei=True)
    shapes = shapely.get_parts([annotation.geometry for annotation in annotations])
    sizes = shapely.area(shapes) * mpp**2
    nuclei = shapes[(sizes > 0) & (sizes <= _LARGEST_NUCLEUS)]
    if not len(nuclei):
        raise InputError(f"{file}: holds no outline of a nucleus's size; points cannot be used")
    drawn = Drawn(nuclei.tolist(), range(1, len(nuclei) + 1), image.shape)
    whole = shapely.box(0, 0, meta.width, meta.height)
    if not whole.intersects(nuclei).any():
        raise InputError(f"{file}: its outlines lie outside the image")
    large = [shape for shape in shapes[sizes > _LARGEST_NUCLEUS] if shape.intersects(nuclei).any()]
    for area in shapely.get_parts(shapely.union_all(large or [whole]) & whole):
        if not area.area:
            continue
        left, top, right, bottom = area.bounds
        region = Region((0, int(top), int(left)), (1, math.ceil(bottom), math.ceil(right)))
        _check_size(file, region)
        inside = Drawn([area], [1], image.shape).read(region)[0, 0] > 0
        ids, count = measure.label(drawn.read(region)[0, 0] * inside, return_num=True)
        pixels = np.where(inside, image.read(region)[:, 0], image.dtype.type(blank))
        yield Labelled(name, pixels, ids.astype(np.int32), np.zeros(count + 1, bool), mpp)
