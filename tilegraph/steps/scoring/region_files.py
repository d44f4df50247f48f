"""Read the regions that a user outlined, from annotations or from a label image, as polygons."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import shapely

from tilegraph.engine import Engine, Tile
from tilegraph.errors import InputError
from tilegraph.io.documents.annotations import is_annotations, read_annotations
from tilegraph.io.formats.open import open_source
from tilegraph.io.image import LabelClass, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Mapped
from tilegraph.solvers.objects.components import AREA, SUMS
from tilegraph.solvers.scoring.areas import polygons_of
from tilegraph.steps.base import InputFile
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.label_images import distinct_color
from tilegraph.steps.inputs.masks import open_mask, open_overlay
from tilegraph.steps.objects.components import find_components, summing
from tilegraph.steps.objects.outlines import trace

UNCLASSIFIED = "Unclassified"
_MOST_AREAS = 100_000  # separate ones in a label image; more than this is a photograph or noise
_MOST_COLOURS = 255
_WHITE = 0xFFFFFF


@dataclass(frozen=True)
class Outlined:
    """One annotation, or all the pixels of one label."""

    name: str
    kind: LabelClass
    geometry: shapely.MultiPolygon  # in the image's full-resolution pixels


def read_regions(context: Context, file: InputFile) -> list[Outlined]:
    """In the file's order, or by rising label."""
    if is_annotations(file.path):
        return _from_annotations(context, file)
    return _from_label_image(context.engine.scoped("regions"), file, context.meta)


def _from_annotations(context: Context, file: InputFile) -> list[Outlined]:
    assert file.path
    drawn = [found for found in read_annotations(file.path, context.meta) if not found.detection]
    closed = [found for found in drawn if found.geometry.area > 0]
    if not closed:
        raise InputError(f"{file.name}: holds no closed outline, only lines, points or detections")
    if len(closed) < len(drawn):
        left_out = len(drawn) - len(closed)
        context.warn(f"Lines and points are no regions: {left_out} left out of {file.path.name}.")
    kinds: dict[str, LabelClass] = {}
    seen = Counter[str]()
    regions = []
    for found in closed:
        name = found.class_name or UNCLASSIFIED
        kinds.setdefault(name, LabelClass(name, found.color or distinct_color(len(kinds) + 1)))
        seen[name] += 1
        title = found.title or f"{found.class_name or 'Annotation'} {seen[name]}"
        regions.append(Outlined(title, kinds[name], polygons_of(found.geometry)))
    return regions


def _from_label_image(engine: Engine, file: InputFile, meta: Meta) -> list[Outlined]:
    labels, about = _open_labels(engine, file, meta)
    found = find_components(engine, "areas", labels, summing(labels.read))
    if not found.count:
        raise InputError(f"{file.name}: marks nothing on the image")
    if found.count > _MOST_AREAS:
        raise InputError(f"{file.name}: has {found.count:,} separate areas; is it a label image?")
    ids, table = found.number(engine, "area-ids")
    scale = meta.width / labels.shape[2], meta.height / labels.shape[1]
    outlines = trace(engine, "trace", ids, 1, ids.shape, smoothing=False).exact
    outlines = shapely.transform(outlines, lambda xy: xy * scale)
    by_label = defaultdict(list)
    for label, outline in zip((table[:, SUMS] // table[:, AREA]).tolist(), outlines, strict=True):
        by_label[label].append(outline)
    kinds = _kinds(sorted(by_label), about, file)
    return [Outlined(k.name, k, shapely.MultiPolygon(by_label[n])) for n, k in kinds.items()]


def _open_labels(engine: Engine, file: InputFile, meta: Meta) -> tuple[Raster, Meta]:
    """The labels at their own scale, as uint32; a colour is one number, as in 0xRRGGBB."""
    overlay = open_overlay(engine, file, meta)
    about, raster = overlay.meta, overlay.levels[0]
    if raster.shape[0] > 1 or about.channels - about.alpha not in (1, 3):
        raise InputError(f"{file.name}: regions are one plane of labels, or of colours")
    if file.path and open_source(file.source).reader.endswith("(JPEG)"):
        # Its values ripple, so it can only be a mask.
        level = max(0, int(np.log2(meta.width / about.width)))
        return open_mask(engine, file, meta, level), replace(about, channels=1, alpha=False)
    if not engine.reduce("check", _are_labels, [raster], lambda a, b: a and b):
        raise InputError(f"{file.name}: labels are whole numbers from 0 up; this holds others")
    return Mapped(raster, partial(_labels, about), channels=1, dtype=np.uint32), about


def _are_labels(tile: Tile, block: np.ndarray) -> bool:
    values = np.nan_to_num(block)
    return bool(values.min() >= 0 and values.max() < 2**32 and (values == values // 1).all())


def _labels(about: Meta, block: np.ndarray) -> np.ndarray:
    planes = np.nan_to_num(block[: len(block) - about.alpha])
    if len(planes) == 3:
        red, green, blue = np.rint(planes * (255 / about.white)).astype(np.uint32)
        planes = (red << 16 | green << 8 | blue)[None]
    return planes * (block[-1:] > about.white / 2) if about.alpha else planes


def _kinds(labels: list[int], about: Meta, file: InputFile) -> dict[int, LabelClass]:
    if about.channels - about.alpha == 1:
        named = about.classes or {}
        return {n: named.get(n, LabelClass(str(n), distinct_color(n))) for n in labels}
    if len(labels) > _MOST_COLOURS:
        raise InputError(f"{file.name}: has {len(labels):,} colours; is it a label image?")
    # White beside other colours is the paper that they were painted on.
    painted = [n for n in labels if n != _WHITE] or labels
    return {n: LabelClass(f"#{n:06x}", (n >> 16, n >> 8 & 255, n & 255)) for n in painted}
