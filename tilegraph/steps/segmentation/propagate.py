"""`propagate`: a few scribbles label the whole image, solved coarse and settled down the pyramid."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

from tilegraph.engine import Engine, Out, Tile, descend
from tilegraph.engine.sizing import Needs
from tilegraph.errors import InputError
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Enlarged, Mapped, halved_shape
from tilegraph.solvers.segmentation.band import border_band, settle_band
from tilegraph.solvers.segmentation.propagation import harmonic
from tilegraph.solvers.segmentation.scribbles import region_memberships
from tilegraph.solvers.smoothing.regularization import Regularizer
from tilegraph.steps.base import InputFile, Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.label_images import label_meta, plane_meta
from tilegraph.steps.inputs.pixel_graph import PixelGraph
from tilegraph.steps.inputs.scaling import Units, standard_units
from tilegraph.steps.inputs.seeds import Seeds, open_seeds
from tilegraph.steps.inputs.wild_values import without_wild_values
from tilegraph.steps.objects.outlines import write_outlines
from tilegraph.steps.regions.region_graph import Cells, RegionGraph, region_graph
from tilegraph.steps.segmentation.distance import spread

# The coarse problem is solved in one task, so its size is bounded.
_USUAL_REGIONS = 200_000
_MOST_REGIONS = 2_000_000
_USUAL_PIXELS = 12_000  # in a plane of a pixel graph's coarsest level
_MOST_PIXELS = 1_000_000  # in all its planes
# Hue tells things apart better than brightness, which shading moves.
_CHROMA = 2  # its weight between pixels
_GRAPH_CHROMA = 1.6  # its further weight between regions
_ALIKE = 0.25  # in standard units
# Under a microscope, which a pixel size betrays, a class is a kind of tissue; elsewhere, one object.
_TISSUE_LIKENESS = 0.5
_OBJECT_LIKENESS = 0.015
_BAND = 2  # pixels to each side of a border that are decided again on each finer level
_SETTLING = 8  # rounds of voting among like neighbours there
_SWEEPS = {"local": 24, "edges": 24, "nonlocal": 8}  # of the p-Laplacian on each finer level


class PropagateParams(Params):
    seeds: InputFile = Field(description="Scribbles: a label image, coloured strokes, or GeoJSON.")
    method: Literal["laplace", "eikonal"] = Field("laplace", description="Diffusion, or distance.")
    graph: Literal["regions", "local", "nonlocal", "edges"] = Field(
        "regions", description="Superpixels; or pixels joined by colour, patches or wavelet edges."
    )
    p: float = Field(
        2, gt=0, le=1000, description="For laplace on pixels: the p of the p-Laplacian."
    )
    size: int | None = Field(None, ge=2, description="Pixels across a region. Default: 8, or more.")
    likeness: float | None = Field(
        None, ge=0, le=100, description="For regions: how much looks count against nearness."
    )
    frame: int = Field(0, ge=0, description="The frame or slice that flat seeds lie on.")
    matte: bool = Field(False, description="Write the soft memberships too, as OUT.matte.ome.zarr.")
    outlines: bool = Field(False, description="Write outlines for QuPath too, as OUT.geojson.")


def propagate(context: Context, params: PropagateParams) -> Image:
    """Spread the seeds' classes by the chosen method, and write what else was asked for."""
    context = without_wild_values(context)
    meta = context.meta
    seeds = open_seeds(context.engine, params.seeds, meta, params.frame, least=2)
    spreading = _Spreading(context, params, standard_units(context, chroma=_CHROMA), seeds)
    if params.graph == "regions":
        labels, shares = spreading.on_regions()
    elif params.method == "laplace":
        labels, shares = spreading.by_diffusion()
    else:
        labels, shares = spreading.by_distance()

    classes = list(seeds.classes.values())
    names = tuple(entry.name for entry in classes)
    context.summary["classes"] = dict(zip(map(str, seeds.classes), names, strict=True))
    if params.matte:
        soft = replace(plane_meta(meta, np.float32), channels=len(names), channel_names=names)
        context.save("matte.ome.zarr", Image(soft, (shares,)))
    if params.outlines:
        write_outlines(context.engine, context.file("geojson"), labels, classes, meta.place)
    result = label_meta(meta, seeds.classes)
    values = np.array([0, *seeds.classes]).astype(result.dtype)
    return Image(result, (Mapped(labels, values.take, dtype=result.dtype),))


@dataclass(frozen=True)
class _Spreading:
    """The three methods. Each returns labels from 1 up, and each class's share of every pixel.

    The shares are at full resolution only if a matte is wanted. Tasks must not refer to `self`,
    which holds the context.
    """

    context: Context
    params: PropagateParams
    units: Units
    seeds: Seeds

    def on_regions(self) -> tuple[Raster, Raster]:
        context, params = self.context, self.params
        regions = region_graph(context, self.units, _cells(context.meta, params))
        colours = regions.colours.copy()
        if context.meta.rgb:
            colours[1:] *= _GRAPH_CHROMA
        usual = _OBJECT_LIKENESS if context.meta.mpp is None else _TISSUE_LIKENESS
        solve = partial(
            region_memberships,
            regions.borders,
            colours,
            regions.textures,
            regions.places,
            _seeded_regions(context.engine, regions, self.seeds),
            likeness=usual if params.likeness is None else params.likeness,
            eikonal=params.method == "eikonal",
        )
        shares = regions.paint(context.engine.once("solve", solve))
        labels = self._settled(_winners(shares), regions.level)
        return labels, self._refined(shares, regions.level) if params.matte else shares

    def by_diffusion(self) -> tuple[Raster, Raster]:
        level = _coarsest(self.context.meta)
        image = self._image(level)
        count = len(self.seeds.classes)
        graph = _pixel_graph(self.context.meta, self.params)

        def solve(tile: Tile, planes: np.ndarray, marked: np.ndarray) -> np.ndarray:
            return harmonic(_indicators(marked, count), marked[0] > 0, graph(planes))

        one_tile = self.context.engine.scoped("coarse", image.shape)
        coarse = one_tile.map("solve", solve, [image, self.seeds.at(level)], Out(np.float32, count))
        shares = self._refined(coarse, level)
        return _winners(shares), shares

    def by_distance(self) -> tuple[Raster, Raster]:
        graph = _pixel_graph(self.context.meta, self.params)
        count = len(self.seeds.classes)
        marks = self.seeds.at(0)
        reached = spread(
            self.context.engine, marks, self._image(0), graph, graph.halo(1), math.inf, grain=2**-8
        )
        labels = Mapped(reached, lambda block: block[1:], channels=1, dtype=np.uint8)
        shares = Mapped(labels, partial(_indicators, count=count), channels=count, dtype=np.float32)
        return labels, self._refined(shares, 0) if self.params.matte else shares

    def _image(self, level: int) -> Raster:
        return self.units.view(self.context.pyramid.level(level))

    def _settled(self, labels: Raster, top: int) -> Raster:
        """The labels at full resolution, their borders settled on level `top` and each finer one."""
        levels = range(top, -1, -1)
        images = [self._image(level) for level in levels]
        settle = partial(_settle, [self.seeds.at(level) for level in levels])
        halo = 0, _BAND + _SETTLING, _BAND + _SETTLING
        engine = self.context.engine
        return descend(engine, "settle", settle, labels, images, halo=halo, borders_only=False)

    def _refined(self, shares: Raster, top: int) -> Raster:
        """Shares carried down from level `top`, with a few sweeps of the p-Laplacian on each."""
        graph = _pixel_graph(self.context.meta, self.params)
        count = shares.channels
        model = Regularizer(self.params.p, 0, 0.01, isotropic=False)
        sweeps = _SWEEPS[graph.kind]

        def solve(_: Tile, start: np.ndarray, planes: np.ndarray, marked: np.ndarray) -> np.ndarray:
            start = np.where(marked, _indicators(marked, count), start)
            return model.solve(start, graph(planes), sweeps, fixed=marked[0] > 0)

        for level in range(top, -1, -1):
            image = self._image(level)
            carried = shares if shares.shape == image.shape else Enlarged(shares, 2, image.shape)
            inputs = [carried, image, self.seeds.at(level)]
            shares = self.context.engine.map(
                f"refine-{level}", solve, inputs, Out(np.float32, count), halo=graph.halo(sweeps)
            )
        return shares


def _seeded_regions(engine: Engine, regions: RegionGraph, seeds: Seeds) -> np.ndarray:
    """True at (class, region) where the region is a seed of that class."""
    marks = seeds.at(regions.level)
    grid = regions.cells

    def count_marks(tile: Tile, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells = grid.read(tile.write)[block > 0] if block.any() else np.zeros(0, int)
        return np.unique([block[block > 0] - 1, cells], axis=1, return_counts=True)

    votes = np.zeros((len(seeds.classes), len(regions.sizes)), np.int32)
    counted = engine.gather("marked", count_marks, [marks], where=marks.touches)
    for _, ((classes, cells), pixels) in counted:
        np.add.at(votes, (classes, regions.numbers[cells]), pixels)
    # A region goes to the class that marks most of it, but every class keeps its best one.
    chosen = (votes == votes.max(0)) & (votes > 0)
    for row, vote in zip(chosen, votes, strict=True):
        row[vote.argmax()] |= vote.any()
    return chosen


def _settle(marks: list[Raster], tile: Tile, carried: np.ndarray, image: Raster) -> np.ndarray:
    """Decide the band along the borders again. `tile.given` says which level of `marks` this is."""
    marked = marks[tile.given].read(tile.read)[0]
    labels = np.where(marked, marked, carried[0])
    band = border_band(labels, _BAND) & (marked == 0)
    if not band.any():
        return labels
    return settle_band(labels, image.read(tile.read), band, 2 * _ALIKE, _SETTLING)


def _indicators(marked: np.ndarray, count: int) -> np.ndarray:
    return (marked == np.arange(1, count + 1).reshape(-1, 1, 1, 1)).astype(np.float32)


def _winners(shares: Raster) -> Raster:
    return Mapped(
        shares, lambda block: block.argmax(0, keepdims=True) + 1, channels=1, dtype=np.uint8
    )


def _pixel_graph(meta: Meta, params: PropagateParams) -> PixelGraph:
    return PixelGraph.of("local" if params.graph == "regions" else params.graph, meta, _ALIKE)


def _cells(meta: Meta, params: PropagateParams) -> Cells:
    area = meta.height * meta.width * math.ceil(meta.shape[0] / 3)
    size = max(min(8, max(meta.shape[1:]) // 16), 2, math.ceil(math.sqrt(area / _USUAL_REGIONS)))
    return Cells.of(meta, params.size or size, _MOST_REGIONS)


def _coarsest(meta: Meta) -> int:
    level = max(0, math.ceil(math.log2(meta.height * meta.width / _USUAL_PIXELS) / 2))
    while math.prod(shape := halved_shape(meta.shape, level)) > _MOST_PIXELS and max(shape[1:]) > 1:
        level += 1
    return level


def needs(meta: Meta, params: PropagateParams) -> Needs:
    if params.outlines and meta.shape[0] > 1:
        raise InputError("--outlines needs an image of one plane")
    if params.graph == "regions":
        return _cells(meta, params).needs(meta, output=1 + 8 * params.matte)
    graph = _pixel_graph(meta, params)
    if params.method == "eikonal":
        return Needs(graph.halo(1), 200 + 150 * graph.edges, 1, scratch=32, arrays=3)
    return Needs(graph.halo(_SWEEPS[graph.kind]), 250 + 32 * graph.edges, 1, scratch=16, arrays=3)


STEP = Step(PropagateParams, propagate, needs, kind="analysis")
