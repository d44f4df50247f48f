"""Put the label images of fixed blocks together, into whole objects numbered 1..N.

Three passes: label each block with its halo; settle each block with its neighbours (`seams`); and
paint the ids. Only the last works on tiles, so the result follows the blocks and nothing else.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tilegraph.engine import Engine, Out, Shelf, Stored, Tile
from tilegraph.engine.blocks import Blocks
from tilegraph.region import Region, Triple, triple
from tilegraph.solvers.objects.components import STARTS, STOPS, Objects
from tilegraph.steps.objects.bands import Numberer, Report
from tilegraph.steps.objects.numbering import Keep, assign_ids, take_census
from tilegraph.steps.objects.rims import Touching
from tilegraph.steps.objects.seams import View, settle

LabelBlock = Callable[[Tile], np.ndarray | None]
"""From a block, an integer label image (depth, y, x) over `block.read`; None if it is empty."""


@dataclass(frozen=True)
class Stitched:
    ids: Stored  # numbered in raster order of first pixel
    count: int
    largest: Triple  # the greatest extent of any object, along each axis


def stitch_blocks(
    engine: Engine,
    name: str,
    blocks: Blocks,
    label_block: LabelBlock,
    out: Out | None = None,
    *,
    keep: Keep | None = None,
    where: Callable[[Region], bool] | None = None,
) -> Stitched:
    """One label image from `label_block(block)`, which may use any ids and reads its own pixels.

    An object that is no larger than the halo comes out as the blocks saw it. A larger one is joined
    wherever two blocks agree on it. Blocks need a halo of at least 1 along y and x, and along depth
    if objects go on from plane to plane; without one there, blocks must be one plane deep. `keep`
    chooses among whole objects, and a block whose core fails `where` is empty.
    """
    engine = engine.scoped(name)
    by_block = replace(engine, tile=blocks.grid.tile, stack=blocks.grid.stack)
    shape = blocks.grid.shape
    # Parts are joined by their links alone, so which pixels touch does not matter.
    numberer = Numberer.of(engine, "seams", blocks.grid, keep, Touching(1, deep=False))
    shelves = engine.shelf("own"), engine.shelf("zones"), engine.shelf("cores")
    work = _Work(blocks, *shelves, keep, numberer)

    extents = dict(by_block.gather("blocks", partial(work.label, label_block), shape, where=where))
    occupied = {index for index, extent in extents.items() if extent is not None}

    def occupied_in(region: Region) -> list[int]:
        return [index for index in blocks.grid.overlapping(region) if index in occupied]

    reports = by_block.gather(
        "seams",
        work.settle,
        shape,
        halo=blocks.halo,
        where=lambda read: bool(occupied_in(read)),
        given=lambda index: occupied_in(blocks.at(index).read),
    )
    numbering = numberer.number(engine, "seams", reports)

    def shares(region: Region) -> dict[int, Any]:
        touched = blocks.grid.overlapping(region)
        return {index: share for index in touched if (share := numbering.given(index))}

    tiles = engine.grid(shape)
    ids = engine.map(
        "ids",
        work.paint,
        shape,
        out or Out(np.uint32),
        where=lambda region: bool(shares(region)),
        given=lambda index: shares(tiles.at(index).write),
    )
    largest = [numbering.largest, *filter(None, extents.values())]
    return Stitched(ids, numbering.count, triple(np.max(largest, 0)))


@dataclass(frozen=True)
class _Work:
    """What tasks do in each pass. The shelves are by block."""

    blocks: Blocks
    own: Shelf  # all that it saw
    zones: Shelf  # the same, within the zone that it shares with each neighbour
    cores: Shelf  # what it paints
    keep: Keep | None
    numberer: Numberer

    def label(self, label_block: LabelBlock, tile: Tile) -> Triple | None:
        """Returns the largest extents of the block's objects, or None if it has none."""
        block = self.blocks.at(tile.index)
        labelling = label_block(block)
        view = None if labelling is None else View.of(block, labelling)
        if view is None or not view.objects.count:
            return None
        zones = {}
        for other in self.blocks.touching(block.read):
            if other.index != block.index:
                zones[other.index] = view.within(block.read & other.read).packed()
        self.own.put(block.index, view.packed())
        self.zones.put(block.index, zones)
        return _largest(view.table)

    def settle(self, block: Tile) -> Any:
        """Hands in the block's census and links. It is given the blocks nearby that have objects."""
        if block.index in block.given:
            own = View.unpacked(block, self.own.get(block.index))
        else:
            own = View.of(block, np.zeros(block.read.shape, np.uint8))
        others = (self.blocks.at(index) for index in block.given if index != block.index)
        views = [View.unpacked(other, self.zones.get(other.index)[block.index]) for other in others]
        settled = settle(own, [view for view in views if view.objects.count])
        objects = settled.objects
        if not objects.count:
            return None
        table = objects.table(block.write.start, self.blocks.grid.shape)
        self.cores.put(block.index, (objects.runs, objects.labels, table))
        rim = np.flatnonzero(settled.on_rim)
        census = take_census(self.blocks.grid, table, rim, settled.names[rim], self.keep)
        band = self.numberer.bands.at(block.index // self.blocks.grid.counts[2])
        leaving = own.names[own.leaving(band.write)]
        report = Report(census, links=settled.links, leaving=leaving)
        return self.numberer.hand_in(block.index, report)

    def paint(self, tile: Tile) -> np.ndarray | None:
        """The tile is given the share of each of its blocks that has objects."""

        def paint_block(block: Tile) -> np.ndarray | None:
            if block.index not in tile.given:
                return None
            runs, labels, table = self.cores.get(block.index)
            share = self.numberer.share(block.index, tile.given[block.index])
            ids, _, _ = assign_ids(self.blocks.grid, table, share, self.keep)
            return Objects(block.write.shape, runs, labels, len(table)).paint(ids)[None]

        return self.blocks.assemble(tile.write, paint_block)


def _largest(table: np.ndarray) -> Triple:
    return triple((table[:, STOPS] - table[:, STARTS]).max(0))
