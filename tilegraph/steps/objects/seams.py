"""Settle the objects of one block with those of its neighbours, where their halos overlap.

Each block has labelled all that it read, and answers for the pixels of its own *core*, which is the
block without its halo. Two blocks have both seen a *zone* around their seam:

       |<----- zone ----->|
    A  :  core of A | core of B  :  B       An object of A and one of B are the same if they mostly
       :       ( object )        :          cover each other in the zone.

An object that only one of them saw belongs to the block that holds the middle of its box. If that
block saw it, it is painted whole, over the other's background. If not, it is dropped.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tilegraph.engine import Tile
from tilegraph.engine.resume.packing import pack, unpack
from tilegraph.region import Region
from tilegraph.solvers.objects.components import AREA, STARTS, STOPS, Objects
from tilegraph.solvers.objects.matching import mostly_within, sharing_a_piece
from tilegraph.steps.objects.numbering import part_names


@dataclass(frozen=True)
class View:
    """A block's objects within one region. Only objects that touch the block's core are there."""

    block: Tile
    region: Region
    objects: Objects  # over `region`, numbered for this view alone
    labels: np.ndarray  # each one's label in its block
    table: np.ndarray  # each one as its block saw it, inside the region and out

    @classmethod
    def of(cls, block: Tile, labelling: np.ndarray) -> View:
        """All of a block's label image, which covers `block.read`."""
        objects, _ = Objects.by_value(labelling)
        table = objects.table(block.read.start)
        in_core = _runs_meeting(objects, block.read, block.write)
        everything = cls(block, block.read, objects, np.arange(1, objects.count + 1), table)
        counted = np.zeros(objects.count + 1, bool)
        counted[objects.labels[in_core]] = True
        kept = counted[objects.labels]
        return everything._with(block.read, objects.runs[kept], objects.labels[kept])

    def within(self, region: Region) -> View:
        meeting = _runs_meeting(self.objects, self.region, region)
        runs = self.objects.runs[meeting]
        front, top, left = (part.start for part in region.within(self.region))
        _, height, width = region.shape
        plane, y = np.divmod(runs[:, 0], self.region.shape[1])
        runs[:, 0] = (plane - front) * height + y - top
        runs[:, 1:] = (runs[:, 1:] - left).clip(0, width)
        return self._with(region, runs, self.objects.labels[meeting])

    def _with(self, region: Region, runs: np.ndarray, numbers: np.ndarray) -> View:
        present = np.zeros(self.objects.count + 1, bool)
        present[numbers] = True
        renumbered = np.cumsum(present, dtype=np.int32)[numbers]
        objects = Objects(region.shape, runs, renumbered, int(present.sum()))
        rows = present[1:]
        return View(self.block, region, objects, self.labels[rows], self.table[rows])

    def packed(self) -> bytes:
        return pack((self.region, self.objects.runs, self.objects.labels, self.labels, self.table))

    @classmethod
    def unpacked(cls, block: Tile, data: bytes) -> View:
        region, runs, numbers, labels, table = unpack(data)
        return cls(block, region, Objects(region.shape, runs, numbers, len(labels)), labels, table)

    @property
    def names(self) -> np.ndarray:
        return part_names(self.block.index, self.labels)

    def cut(self) -> np.ndarray:
        """Which objects reach the end of the halo, and so may go on where the block did not see."""
        core, read, bounds = self.block.write, self.block.read, self.block.bounds
        open_before = np.less(bounds.start, read.start) & np.less(read.start, core.start)
        open_after = np.less(core.stop, read.stop) & np.less(read.stop, bounds.stop)
        at_start = self.table[:, STARTS] == read.start
        at_stop = self.table[:, STOPS] == read.stop
        return ((at_start & open_before) | (at_stop & open_after)).any(1)

    def centred_in_core(self) -> np.ndarray:
        middle = (self.table[:, STARTS] + self.table[:, STOPS] - 1) // 2
        core = self.block.write
        return np.asarray(((middle >= core.start) & (middle < core.stop)).all(1))

    def leaving(self, region: Region) -> np.ndarray:
        outside = (self.table[:, STARTS] < region.start) | (self.table[:, STOPS] > region.stop)
        return np.asarray(outside.any(1))


@dataclass(frozen=True)
class Settled:
    """The objects that a block paints in its core."""

    objects: Objects
    names: np.ndarray
    on_rim: np.ndarray  # which may have parts in other blocks
    links: np.ndarray  # (2, n) names of the same object, here and in a neighbour


def settle(own: View, neighbours: list[View]) -> Settled:
    """`own` is all that a block saw; each of `neighbours` is a view of the zone shared with it."""
    core = own.block.write
    links = [np.zeros((2, 0), np.int64)]
    missed = []
    for theirs in neighbours:
        pairs = _same_objects(own.within(theirs.region), theirs)
        links.append(pairs)
        missed.append(theirs.centred_in_core() & ~np.isin(theirs.names, pairs[1]))
    all_links = np.hstack(links)

    mine = own.within(core)
    linked = np.isin(mine.names, all_links[0])
    kept = linked | mine.centred_in_core() | mine.cut()
    painted = mine.objects.paint(mine.names * kept)
    shared = [mine.names[linked | mine.leaving(core)]]
    for theirs, adopted in zip(neighbours, missed, strict=True):
        part = theirs.within(theirs.region & core)
        names = part.names * np.isin(part.names, theirs.names[adopted])
        if names.any():
            target = painted[part.region.within(core)]
            np.copyto(target, part.objects.paint(names), where=target == 0)
            shared.append(names)

    objects, names = Objects.by_value(painted)
    return Settled(objects, names, np.isin(names, np.concatenate(shared)), all_links)


def _same_objects(mine: View, theirs: View) -> np.ndarray:
    """(2, n) pairs of names. The test is symmetric, so both blocks come to the same pairs."""
    if not mine.objects.count:
        return np.zeros((2, 0), np.int64)
    first = mine.objects.numbered()
    second = theirs.objects.numbered()
    pairs = mostly_within(first, second, mine.table[:, AREA], theirs.table[:, AREA])
    mine_cut = mine.cut()
    theirs_cut = theirs.cut()
    if mine_cut.any() or theirs_cut.any():
        more = sharing_a_piece(first, second)
        pairs = np.hstack([pairs, more[:, mine_cut[more[0] - 1] | theirs_cut[more[1] - 1]]])
    return np.stack([mine.names[pairs[0] - 1], theirs.names[pairs[1] - 1]])


def _runs_meeting(objects: Objects, held: Region, region: Region) -> np.ndarray:
    """Which runs have a pixel in `region`, of objects that cover `held`."""
    planes, rows, columns = region.within(held)
    plane, y = np.divmod(objects.runs[:, 0], held.shape[1])
    meeting = (plane >= planes.start) & (plane < planes.stop)
    meeting &= (y >= rows.start) & (y < rows.stop)
    return meeting & (objects.runs[:, 2] > columns.start) & (objects.runs[:, 1] < columns.stop)
