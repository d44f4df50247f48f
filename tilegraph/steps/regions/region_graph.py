"""One graph of superpixels for a whole image, gathered from its tiles into arrays."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilegraph.engine import Engine, Out, Tile
from tilegraph.engine.sizing import Needs
from tilegraph.errors import InputError
from tilegraph.graphs.sparse import Sparse
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Enlarged, Mapped, halved_shape
from tilegraph.region import Triple, triple
from tilegraph.solvers.regions.region_sums import GRAIN, summarise_regions
from tilegraph.solvers.regions.superpixels import superpixel_halo, superpixels
from tilegraph.steps.context import Context, is_known
from tilegraph.steps.inputs.scaling import Units

MOST_REGIONS = 12_000_000
_WIDEST = 24  # pixels; wider superpixels are found on a coarser level
_DEEPEST = 3  # planes
_COMPACTNESS = 0.5


@dataclass(frozen=True)
class Cells:
    """The seed grid of an image: which pyramid level it lies on, and a cell's size there."""

    level: int
    cell: Triple
    counts: Triple

    @classmethod
    def of(cls, meta: Meta, size: int, most: int = MOST_REGIONS) -> "Cells":
        if meta.frames > 1 and meta.slices > 1:
            raise InputError("has both time and z; regions take one or the other")
        level = max(0, math.ceil(math.log2(size / _WIDEST)))
        side = round(size / 2**level)
        cell = min(side, _DEEPEST, meta.shape[0]), side, side
        counts = triple(
            -(-n // c) for n, c in zip(halved_shape(meta.shape, level), cell, strict=True)
        )
        if math.prod(counts) > most:
            fits = math.ceil(1.1 * size * math.sqrt(math.prod(counts) / most))
            raise InputError(
                f"would have {math.prod(counts):,} regions; the limit is {most:,}. Use --size {fits}."
            )
        return cls(level, cell, counts)

    def needs(self, meta: Meta, output: float) -> Needs:
        return Needs(
            superpixel_halo(self.cell), 90 + 16 * meta.channels, output, 4 / 4**self.level, 2
        )


@dataclass(frozen=True)
class RegionMap:
    """Which region each pixel lies in."""

    cells: Raster  # each pixel's cell, on the grid's level
    level: int
    numbers: np.ndarray  # each cell's region

    def paint(self, values: np.ndarray, shape: Triple | None = None) -> Raster:
        """Each region in its (channel, region) values: on the grid's level, or at full `shape`."""
        table = values[:, self.numbers]
        painted = Mapped(
            self.cells, lambda block: table[:, block[0]], channels=len(table), dtype=table.dtype
        )
        return Enlarged(painted, 2**self.level, shape) if shape else painted

    def image(self, context: Context, colours: np.ndarray, seen: Raster | None = None) -> Image:
        """The input with each region in one colour; missing pixels stay missing.

        `seen` is the input as the regions were cut from it, if it has NaN for fill values.
        """
        meta = context.meta
        flat = self.paint(colours, meta.shape)

        def where_known(_: Tile, new: np.ndarray, old: np.ndarray, *seen: np.ndarray) -> np.ndarray:
            return np.where(is_known(seen[0] if seen else old), new, old)

        if (seen or context.raster).dtype.kind == "f":
            flat = context.engine.map(
                "paint",
                where_known,
                [flat, context.raster, *([seen] if seen else [])],
                context.out(meta),
            )
        return Image(meta, (flat,))


@dataclass(frozen=True)
class RegionGraph(RegionMap):
    """Arrays have an entry for each region, along their last axis. Colours are in `Units`."""

    sizes: np.ndarray
    colours: np.ndarray
    textures: np.ndarray  # the mean size of the steps between pixels
    places: np.ndarray  # depth, y and x, in cells
    borders: Sparse  # adjacency, weighted by the length of the shared border


def region_graph(context: Context, units: Units, grid: Cells) -> RegionGraph:
    engine, image = context.engine, units.view(context.pyramid.level(grid.level))

    def cut(tile: Tile, planes: np.ndarray) -> np.ndarray:
        local, counts = superpixels(planes, grid.cell, tile.read.start, _COMPACTNESS)
        first = np.array(tile.read.start) // grid.cell
        cells = np.ravel_multi_index(
            np.indices(counts).reshape(3, -1) + first[:, None], grid.counts
        )
        return np.asarray(cells, np.uint32)[tile.crop(local)]

    cells = engine.map("superpixels", cut, [image], Out(np.uint32), halo=superpixel_halo(grid.cell))
    sums, edges = _gather(engine, cells, image, math.prod(grid.counts))
    counts = sums.pop(0)
    used = counts > 0
    places = _take_means(sums, 3, counts, used)
    places /= np.array(grid.cell, np.float32)[:, None]
    textures = _take_means(sums, 1, counts, used) / GRAIN
    colours = _take_means(sums, image.channels, counts, used) / GRAIN
    sizes = counts[used]
    del counts

    between_cells = Sparse.of_ordered_pairs(*edges, len(used))
    del edges
    numbers = np.cumsum(used, dtype=np.int32) - 1
    indptr = between_cells.indptr[np.append(used, True)]  # a cell without pixels has no edge
    borders = Sparse(indptr, numbers[between_cells.indices], between_cells.weights)
    return RegionGraph(cells, grid.level, numbers, sizes, colours, textures, places, borders)


def _gather(
    engine: Engine, cells: Raster, image: Raster, count: int
) -> tuple[list[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each of `summarise_regions`' sums, for every cell; and each tile's borders between cells.

    The sums are separate arrays, so that each can be freed as soon as it has become a mean.
    """

    def summarise(tile: Tile, labels: np.ndarray, planes: np.ndarray) -> tuple[Any, ...]:
        own = tile.write.within(tile.read)
        return summarise_regions(labels[0], planes, own, tile.read.start)

    sums = [np.zeros(count, np.int64) for _ in range(5 + image.channels)]
    low, high, lengths = bytearray(), bytearray(), bytearray()  # these grow without being copied
    summaries = engine.gather("graph", summarise, [cells, image], halo=(1, 1, 1))
    for _, (ids, rows, pairs, length) in summaries:
        for column, values in zip(sums, rows.T, strict=True):
            column[ids] += values
        low += (pairs // 2**32).astype(np.int32).tobytes()
        high += (pairs % 2**32).astype(np.int32).tobytes()
        lengths += length.astype(np.float32).tobytes()
    ends = np.frombuffer(low, np.int32), np.frombuffer(high, np.int32)
    return sums, (*ends, np.frombuffer(lengths, np.float32))


def _take_means(
    sums: list[np.ndarray], columns: int, counts: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """Remove the first `columns` of `sums`, and return their float32 means in the `used` cells."""
    means = np.empty((columns, np.count_nonzero(used)), np.float32)
    quotients = np.zeros(len(used), np.float32)
    for mean in means:
        np.divide(sums.pop(0), counts, out=quotients, where=used)
        mean[:] = quotients[used]
    return means
