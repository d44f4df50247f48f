"""The regions of `--regions`: which places count, and which regions each nucleus lies in."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath

import numpy as np
import shapely

from tilegraph.engine import Engine, Out, Tile
from tilegraph.io.documents.annotations import Drawn
from tilegraph.io.image import LabelClass
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Constant, Enlarged, OnePlane
from tilegraph.solvers.scoring.areas import Areas, polygons_of
from tilegraph.steps.base import InputFile
from tilegraph.steps.context import Context
from tilegraph.steps.histology.found_tissue import Tissue
from tilegraph.steps.inputs.label_images import distinct_color
from tilegraph.steps.scoring.region_files import UNCLASSIFIED, Outlined, read_regions

# Nuclei are sought this far past the regions. It is more than a cell is wide and a finder looks, so
# a nucleus on a border comes out whole, and as it does without regions.
_MARGIN_UM = 120
_MARGIN_PIXEL_UM = 16  # the margin is drawn on pixels of about this size
_NAMES_IN_A_WARNING = 5


@dataclass(frozen=True)
class Membership:
    """Where some nuclei lie. A pair is a nucleus's position among them, and a region or class."""

    region_pairs: np.ndarray  # (2, pair)
    class_pairs: np.ndarray  # (2, pair), each once
    smallest: np.ndarray  # each nucleus's smallest region; -1 if it has none


@dataclass(frozen=True)
class Regions:
    """Tasks may hold it."""

    names: list[str]
    classes: list[LabelClass]  # in order of first use
    class_of: np.ndarray  # each region's position in `classes`
    sizes: np.ndarray  # each region's area as it was drawn, in pixels
    areas: Areas  # without what is ignored

    def hold(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Whether each point lies in any region."""
        held = np.zeros(len(x), bool)
        held[self.areas.holding(x, y)[0]] = True
        return held

    def membership(self, x: np.ndarray, y: np.ndarray) -> Membership:
        pairs = self.areas.holding(x, y)
        points, regions = pairs
        keys = np.unique(points * len(self.classes) + self.class_of[regions])
        by_size = np.lexsort((regions, self.sizes[regions], points))
        held, firsts = np.unique(points[by_size], return_index=True)
        smallest = np.full(len(x), -1)
        smallest[held] = regions[by_size[firsts]]
        return Membership(pairs, np.stack(np.divmod(keys, len(self.classes))), smallest)

    def digest(self) -> str:
        """A hash of the places that count, whatever their names, classes and order."""
        return hashlib.sha256(b"".join(sorted(self.areas.parts))).hexdigest()


def open_regions(context: Context, file: InputFile) -> tuple[Regions, list[Outlined]]:
    """The regions, and the outline of each without what is ignored."""
    image = shapely.box(0, 0, context.meta.width, context.meta.height)
    read = read_regions(context, file)
    source = PurePath(file.name).name
    _warn_of_those_outside(context, read, source)
    ignored = [region.geometry for region in read if _is_ignored(region)]
    drawn = [region for region in read if not _is_ignored(region)]
    if not drawn:
        context.warn(f"{source} only marks what to ignore, so the rest of the image is one region.")
        drawn = [Outlined("Image", LabelClass(UNCLASSIFIED, distinct_color(1)), polygons_of(image))]
    outlines = _without(drawn, ignored)
    if hidden := [region for region in outlines if region.geometry.is_empty]:
        context.warn(f"In {source}, classes that end in * cover the whole of {_listed(hidden)}.")
    kinds = {region.kind.name: region.kind for region in drawn}
    positions = {name: position for position, name in enumerate(kinds)}
    regions = Regions(
        names=[region.name for region in drawn],
        classes=list(kinds.values()),
        class_of=np.array([positions[region.kind.name] for region in drawn]),
        sizes=np.array([region.geometry.area for region in drawn]),
        areas=Areas.of([region.geometry for region in outlines]),
    )
    return regions, outlines


def _is_ignored(region: Outlined) -> bool:
    return region.kind.name.rstrip().endswith("*")


def _without(regions: Sequence[Outlined], ignored: list[shapely.Geometry]) -> list[Outlined]:
    tree = shapely.STRtree(ignored)
    cut = []
    for region in regions:
        meeting = np.sort(tree.query(region.geometry, predicate="intersects"))
        if len(meeting):
            rest = region.geometry.difference(shapely.union_all(tree.geometries[meeting]))
            region = replace(region, geometry=polygons_of(rest))
        cut.append(region)
    return cut


def _warn_of_those_outside(context: Context, regions: Sequence[Outlined], source: str) -> None:
    """Outside the whole image, that is: a crop is expected to miss some."""
    start = context.meta.place.start
    whole = context.meta.place.whole or context.meta.extent
    image = shapely.box(-start.x, -start.y, whole.x - start.x, whole.y - start.y)
    outside = [r for r in regions if r.geometry.intersection(image).area < r.geometry.area / 2]
    if outside:
        context.warn(
            f"{len(outside)} of the {len(regions)} annotations in {source} lie wholly or mostly "
            f"outside the image: {_listed(outside)}. Were they drawn on another slide?"
        )


def _listed(regions: Sequence[Outlined]) -> str:
    names = ", ".join(repr(region.name) for region in regions[:_NAMES_IN_A_WARNING])
    return names + (" and others" if len(regions) > _NAMES_IN_A_WARNING else "")


def tissue_to_search(engine: Engine, tissue: Tissue, regions: Regions) -> Raster:
    """The tissue's mask, cut down to the regions and a margin round them."""
    if not len(regions.areas.parts):
        return Constant(tissue.mask.shape, 0, np.uint8)
    level = max(tissue.level, round(math.log2(_MARGIN_PIXEL_UM / tissue.mpp)))
    plain = shapely.simplify(shapely.from_wkb(regions.areas.parts), 2**level / 2)
    widened = shapely.buffer(plain, _MARGIN_UM / tissue.mpp + 2**level, quad_segs=4)
    drawn = Drawn(widened, [1] * len(widened), (1, *tissue.slide.shape(level)[1:]), 2**level)
    on_every_plane = OnePlane(drawn, tissue.mask.shape[0])
    near = Enlarged(on_every_plane, 2 ** (level - tissue.level), tissue.mask.shape)
    return engine.map(
        "search",
        _both,
        [tissue.mask, near],
        Out(np.uint8),
        where=lambda region: tissue.mask.touches(region) and near.touches(region),
    )


def _both(tile: Tile, mask: np.ndarray, near: np.ndarray) -> np.ndarray:
    return mask * near
