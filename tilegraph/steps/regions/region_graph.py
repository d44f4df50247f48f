"""One graph of superpixels for a whole image, gathered from its tiles into arrays."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilegraph.engine import Engine, Out, Tile
from tilegraph.engine.sizing import Needs
from tilegraph.errors import InputError
from tilegraph.graphs.builders import from_edges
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
class RegionGraph:
    """Arrays have an entry for each region, along their last axis. Colours are in `Units`."""

    cells: Raster  # each pixel's cell, on the grid's level
    level: int
    numbers: np.ndarray  # each cell's region
    sizes: np.ndarray
    colours: np.ndarray
    textures: np.ndarray  # the mean size of the steps between pixels
    places: np.ndarray  # depth, y and x, in cells
    borders: Sparse  # adjacency, weighted by the length of the shared border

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
    sums, pairs, lengths = _gather(engine, cells, image, math.prod(grid.counts))
    used = sums[:, 0] > 0
    numbers, sizes = (np.cumsum(used) - 1).astype(np.int32), sums[used, 0]
    means = np.stack([np.float32(column[used] / sizes) for column in sums.T[1:]])
    del sums
    u, v = (numbers[end] for end in np.divmod(pairs, 2**32))
    borders = from_edges(u, v, lengths, size=len(sizes))
    places = means[:3] / np.array(grid.cell, np.float32)[:, None]
    return RegionGraph(
        cells, grid.level, numbers, sizes, means[4:] / GRAIN, means[3:4] / GRAIN, places, borders
    )


def _gather(engine: Engine, cells: Raster, image: Raster, count: int) -> tuple[np.ndarray, ...]:
    """Sums for each cell, and each pair of neighbours, as one number, with its border's length."""

    def summarise(tile: Tile, labels: np.ndarray, planes: np.ndarray) -> tuple[Any, ...]:
        own = tile.write.within(tile.read)
        return summarise_regions(labels[0], planes, own, tile.read.start)

    sums, pairs, lengths = np.zeros((count, 5 + image.channels), np.int64), [], []
    for _, (ids, rows, found, length) in engine.gather(
        "graph", summarise, [cells, image], halo=(1, 1, 1)
    ):
        sums[ids] += rows
        pairs.append(found)
        lengths.append(length.astype(np.int32))
    keys = np.concatenate(pairs)
    pairs.clear()
    order = np.argsort(keys)
    keys = keys[order]
    first = np.flatnonzero(np.diff(keys, prepend=-1))
    return sums, keys[first], np.add.reduceat(np.concatenate(lengths)[order], first)
