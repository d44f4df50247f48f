"""Scribbles, in any of the forms that people draw them, as class numbers on any pyramid level."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from tilegraph.engine import Engine, Tile
from tilegraph.errors import InputError
from tilegraph.io.documents.annotations import Drawn, is_annotations, read_annotations
from tilegraph.io.image import Image, LabelClass, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Fitted, Halved, Mapped, OnePlane, halved_shape
from tilegraph.region import triple
from tilegraph.solvers.segmentation.band import border_band
from tilegraph.solvers.segmentation.inks import find_inks
from tilegraph.steps.base import InputFile
from tilegraph.steps.inputs.label_images import distinct_color, numbered_classes
from tilegraph.steps.inputs.masks import check_frame, open_overlay

_MOST_CLASSES = 255
_MOST_COLOURS = 10_000


@dataclass(frozen=True)
class Seeds:
    """Rasters hold 0 where unmarked, and n for the nth of `classes`, whose keys are the values."""

    classes: dict[int, LabelClass]
    at: Callable[[int], Raster]


def open_seeds(
    engine: Engine, file: InputFile, meta: Meta, plane: int = 0, *, least: int = 1
) -> Seeds:
    """Seeds of one plane lie on `plane` of a volume or video. `least` classes must be there."""
    check_frame(meta, plane)
    drawn = is_annotations(file.path)
    flat = _drawn(file, meta) if drawn else _painted(engine.scoped("seeds"), file, meta)
    if len(flat.classes) < least:
        found = "only one class; mark the background too" if flat.classes else "nothing"
        within = "within the crop, it " if meta.place.whole else ""
        raise InputError(f"{file.name}: {within}marks {found}")
    if meta.frames > 1 and meta.slices > 1 and flat.at(0).shape[0] == 1:
        raise InputError(
            f"{file.name}: is one plane, but the input has both time and z, and seeds spread only "
            "within a time point; give seeds of the input's shape"
        )

    def at(level: int) -> Raster:
        raster, depth = flat.at(level), meta.shape[0]
        return raster if raster.shape[0] == depth else OnePlane(raster, depth, plane)

    return Seeds(flat.classes, at)


def _drawn(file: InputFile, meta: Meta) -> Seeds:
    import shapely

    assert file.path
    annotations = read_annotations(file.path, meta)
    field = shapely.box(0, 0, meta.width, meta.height)
    names = list(dict.fromkeys(a.name or "Unclassified" for a in annotations))
    if len(names) > _MOST_CLASSES:
        raise InputError(f"{file.name}: has {len(names)} classes; the limit is {_MOST_CLASSES}")
    numbers = [names.index(a.name or "Unclassified") + 1 for a in annotations]
    classes = {}
    for number, name in enumerate(names, 1):
        members = [a for a, n in zip(annotations, numbers, strict=True) if n == number]
        if any(a.geometry.intersects(field) for a in members):
            classes[number] = LabelClass(name, members[0].color or distinct_color(number))
        elif not meta.place.whole:
            raise InputError(
                f"{file.name}: '{name}' lies off the {meta.width} x {meta.height} image"
            )
    # A crop may miss a class. The others keep the values that they have in the whole image.
    ranks = {number: rank for rank, number in enumerate(classes, 1)}
    annotations = [a for a, n in zip(annotations, numbers, strict=True) if n in ranks]
    numbers = [ranks[n] for n in numbers if n in ranks]
    # The largest is drawn first, so that none hides another.
    order = np.argsort([-a.geometry.area for a in annotations], kind="stable")
    shapes = [annotations[n].geometry for n in order]
    numbers = [numbers[n] for n in order]
    return Seeds(
        classes, lambda k: Drawn(shapes, numbers, (1, *halved_shape(meta.shape, k)[1:]), 2**k)
    )


def _painted(engine: Engine, file: InputFile, meta: Meta) -> Seeds:
    """From a label image, or from strokes in colour."""
    overlay = open_overlay(engine, file, meta)
    keys = Mapped(overlay.levels[0], partial(_keys, overlay.meta), channels=1, dtype=np.int64)
    coloured = overlay.meta.channels - overlay.meta.alpha > 1
    counts, solid = _count_keys(engine, keys, file.name, coloured=coloured)
    values = np.array(sorted(counts))
    classes, numbers = _classes(overlay, counts, solid)
    if len(classes) > _MOST_CLASSES or min(classes, default=1) < 0:
        raise InputError(f"{file.name}: seeds are whole numbers above 0, of at most 255 classes")
    own = Mapped(keys, lambda block: numbers[np.searchsorted(values, block)], dtype=np.uint8)

    def at(level: int) -> Raster:
        # Thin strokes must survive, so a finer picture is halved by its largest value.
        start = level
        while start and halved_shape(meta.shape, start)[2] < own.shape[2]:
            start -= 1
        raster: Raster = Fitted(own, (own.shape[0], *halved_shape(meta.shape, start)[1:]))
        for _ in range(start, level):
            raster = Halved(raster, largest=True)
        return raster

    return Seeds(classes, at)


def _count_keys(
    engine: Engine, keys: Raster, name: str, *, coloured: bool
) -> tuple[Counter[int], set[int]]:
    """The pixels of each key, and the colours that fill an area, as a stroke's soft edge does not."""
    crowded = f"{name}: has too many colours to be scribbles; is it a photograph?"

    def count(tile: Tile, block: np.ndarray) -> tuple[dict[int, int], list[int]]:
        values, counts = np.unique(tile.crop(block), return_counts=True)
        if len(values) > _MOST_COLOURS:
            raise InputError(crowded)
        even = tile.crop(block)[~tile.crop(border_band(block, 1))] if coloured else []
        return dict(zip(values.tolist(), counts.tolist(), strict=True)), np.unique(even).tolist()

    counts = Counter[int]()
    solid = set[int]()
    for _, (part, even) in engine.gather("count", count, [keys], halo=(0, 1, 1)):
        counts.update(part)
        solid.update(even)
    if len(counts) > _MOST_COLOURS:
        raise InputError(crowded)
    return counts, solid


def _keys(meta: Meta, block: np.ndarray) -> np.ndarray:
    """A label, or a colour as one number above 0; 0 where it is transparent."""
    planes = block[: len(block) - meta.alpha]
    if len(planes) == 1:
        keys = np.nan_to_num(planes).astype(np.int64) + meta.alpha * (planes == 0)
    else:
        red, green, blue = np.rint(planes[[0, 1, -1]] * (255 / meta.white)).astype(np.int64)
        keys = (red << 16 | green << 8 | blue)[None] + 1
    return keys * (block[-1:] > meta.white / 8) if meta.alpha else keys


def _classes(
    overlay: Image, counts: Counter[int], solid: set[int]
) -> tuple[dict[int, LabelClass], np.ndarray]:
    """The classes, and the number of each key, in rising order of key."""
    meta, keys = overlay.meta, sorted(counts)
    if meta.channels - meta.alpha == 1:
        marked = [key for key in keys if key]
        classes = numbered_classes(marked) | {
            k: v for k, v in (meta.classes or {}).items() if k in marked
        }
        return classes, np.cumsum(np.array(keys) != 0)
    painted = [key for key in keys if key]
    colours = np.array([list((key - 1).to_bytes(3, "big")) for key in painted]).reshape(-1, 3)
    pixels = np.array([counts[key] for key in painted])
    broad = np.isin(painted, list(solid))
    inks, numbers = find_inks(colours, pixels, broad, on_paper=0 not in counts)
    classes = {
        n: LabelClass(f"#{bytes(rgb).hex()}", triple(rgb))
        for n, rgb in enumerate(colours[inks].tolist(), 1)
    }
    return classes, np.concatenate([np.zeros(int(0 in counts), int), numbers])
