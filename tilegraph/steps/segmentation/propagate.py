"""`propagate`: a few scribbles label the whole image, solved coarse and settled down the pyramid."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from tilegraph.engine import Out, Tile, descend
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
from tilegraph.steps.regions.region_graph import Cells, region_graph
from tilegraph.steps.segmentation.distance import spread

_USUAL_REGIONS, _MOST_REGIONS = 200_000, 2_000_000  # they are solved in one task
_USUAL_PIXELS, _MOST_PIXELS = 12_000, 1_000_000  # the same, on a pixel graph's coarsest level
_CHROMA, _GRAPH_CHROMA = (
    2,
    1.6,
)  # hue tells things apart better than brightness, which shading moves
_ALIKE = 0.25  # in standard units
# Under a microscope, which a pixel size betrays, a class is a kind of tissue; elsewhere, one object.
_LIKENESS = {True: 0.5, False: 0.015}
_BAND, _SETTLING = 2, 8
_SWEEPS = {"local": 24, "edges": 24, "nonlocal": 8}  # on each finer level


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
    context = without_wild_values(context)
    meta, engine = context.meta, context.engine
    seeds = open_seeds(engine, params.seeds, meta, params.frame, least=2)
    units, count = standard_units(context, chroma=_CHROMA), len(seeds.classes)
    graph = _pixel_graph(meta, params)
    if params.graph == "regions":
        shares, level = _on_regions(context, params, units, seeds)
        labels = _settled(context, units, seeds, _winners(shares), level)
        if params.matte:
            shares = _refined(context, params, units, seeds, shares, range(level, -1, -1))
    elif params.method == "laplace":
        level = _coarsest(meta)
        image, marks = units.view(context.pyramid.level(level)), seeds.at(level)

        def solve(tile: Tile, planes: np.ndarray, marked: np.ndarray) -> np.ndarray:
            return harmonic(_indicators(marked, count), marked[0] > 0, graph(planes))

        whole = engine.scoped("coarse", image.shape)
        shares = whole.map("solve", solve, [image, marks], Out(np.float32, count))
        shares = _refined(context, params, units, seeds, shares, range(level, -1, -1))
        labels = _winners(shares)
    else:
        image = units.view(context.raster)
        reached = spread(engine, seeds.at(0), image, graph, graph.halo(1), math.inf, grain=2**-8)
        labels = Mapped(reached, lambda block: block[1:], channels=1, dtype=np.uint8)
        shares = Mapped(
            labels, lambda block: _indicators(block, count), channels=count, dtype=np.float32
        )
        if params.matte:
            shares = _refined(context, params, units, seeds, shares, range(1))
    names = tuple(entry.name for entry in seeds.classes.values())
    context.summary["classes"] = dict(zip(map(str, seeds.classes), names, strict=True))
    if params.matte:
        soft = replace(plane_meta(meta, np.float32), channels=count, channel_names=names)
        context.save("matte.ome.zarr", Image(soft, (shares,)))
    if params.outlines:
        classes = list(seeds.classes.values())
        write_outlines(engine, context.file("geojson"), labels, classes, meta.place)
    result, values = label_meta(meta, seeds.classes), np.array([0, *seeds.classes])
    return Image(result, (Mapped(labels, values.astype(result.dtype).take, dtype=result.dtype),))


def _on_regions(
    context: Context, params: PropagateParams, units: Units, seeds: Seeds
) -> tuple[Raster, int]:
    regions = region_graph(context, units, _cells(context.meta, params))
    marks, count = seeds.at(regions.level), len(seeds.classes)

    def marked(tile: Tile, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells = grid.read(tile.write)[block > 0] if block.any() else np.zeros(0, int)
        return np.unique([block[block > 0] - 1, cells], axis=1, return_counts=True)

    grid, votes = regions.cells, np.zeros((count, len(regions.sizes)), np.int32)
    for _, ((labels, cells), pixels) in context.engine.gather(
        "marked", marked, [marks], where=marks.touches
    ):
        np.add.at(votes, (labels, regions.numbers[cells]), pixels)
    # A region goes to the class that marks most of it, but every class keeps its best one.
    chosen = (votes == votes.max(0)) & (votes > 0)
    for row, vote in zip(chosen, votes, strict=True):
        row[vote.argmax()] |= vote.any()
    colours = regions.colours.copy()
    if context.meta.rgb:
        colours[1:] *= _GRAPH_CHROMA
    arrays, eikonal = (
        (regions.borders, colours, regions.textures, regions.places, chosen),
        params.method == "eikonal",
    )
    usual = _LIKENESS[context.meta.mpp is not None]
    likeness = usual if params.likeness is None else params.likeness
    shares = context.engine.once(
        "solve", lambda: region_memberships(*arrays, likeness=likeness, eikonal=eikonal)
    )
    return regions.paint(shares), regions.level


def _settled(context: Context, units: Units, seeds: Seeds, labels: Raster, level: int) -> Raster:
    """The labels at full resolution, their borders settled on this level and each finer one."""
    levels = range(level, -1, -1)
    images, marks = (
        [units.view(context.pyramid.level(k)) for k in levels],
        [seeds.at(k) for k in levels],
    )

    def refine(tile: Tile, carried: np.ndarray, image: Raster) -> np.ndarray:
        marked = marks[tile.given].read(tile.read)[0]
        start = np.where(marked, marked, carried[0])
        band = border_band(start, _BAND) & (marked == 0)
        return (
            settle_band(start, image.read(tile.read), band, 2 * _ALIKE, _SETTLING)
            if band.any()
            else start
        )

    halo = 0, _BAND + _SETTLING, _BAND + _SETTLING
    return descend(context.engine, "settle", refine, labels, images, halo=halo, borders_only=False)


def _refined(
    context: Context,
    params: PropagateParams,
    units: Units,
    seeds: Seeds,
    shares: Raster,
    levels: range,
) -> Raster:
    """Memberships carried down, with a few sweeps of the p-Laplacian on each level."""
    graph, count = _pixel_graph(context.meta, params), shares.channels
    model, sweeps = Regularizer(params.p, 0, 0.01, isotropic=False), _SWEEPS[graph.kind]

    def solve(tile: Tile, start: np.ndarray, planes: np.ndarray, marked: np.ndarray) -> np.ndarray:
        start = np.where(marked, _indicators(marked, count), start)
        return model.solve(start, graph(planes), sweeps, fixed=marked[0] > 0)

    for level in levels:
        image = units.view(context.pyramid.level(level))
        carried = shares if shares.shape == image.shape else Enlarged(shares, 2, image.shape)
        inputs, out = [carried, image, seeds.at(level)], Out(np.float32, count)
        shares = context.engine.map(f"refine-{level}", solve, inputs, out, halo=graph.halo(sweeps))
    return shares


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
