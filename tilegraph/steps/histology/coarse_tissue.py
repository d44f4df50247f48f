"""Tissue and ink on the coarse level of a slide: each pixel is judged, and then whole pieces."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from tilegraph.engine import Engine, Out, Tile
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Constant, Mapped
from tilegraph.solvers.histology.pens import SURE, TRACE, Pen, PenFinder, histogram
from tilegraph.solvers.histology.tissue import INK, SOLID, STAINED, VOID, TissueFinder
from tilegraph.solvers.objects.components import AREA, BOTTOM, LEFT, RIGHT, SUMS, TOP
from tilegraph.steps.objects.components import Measure, find_components, summing

LEAST_STAINED = 0.04  # of a piece's area; fat has little more
_OPEN_HOLE = 0.1  # of the image: the most that a hole may take if the image's edge cuts it
_INK_IN_HOLE = 0.1  # of the largest hole's area; a gap with more ink than this is not filled
_LEAST_SURE = 0.05  # of a stroke's area
_LEAST_MARK_UM2 = 10_000  # smaller specks of ink are dust or pigment
_LEAST_UNEVEN = 0.2  # of a black area: a pen's edges fade, while those of padding do not
_BYTES = Out(np.uint8)


def keep_pieces(
    engine: Engine,
    name: str,
    mask: Raster,
    keep: Callable[[np.ndarray], np.ndarray],
    measure: Measure | None = None,
) -> Raster:
    """The mask's connected components whose row of the table passes `keep`."""
    pieces = find_components(engine, name, mask, measure, keep)
    return pieces.paint(engine, f"{name}-kept", lambda local: local.ids > 0, _BYTES)


@dataclass(frozen=True)
class CoarseLevel:
    """Stays on the driver."""

    engine: Engine  # with tiles small enough to share out the judging of pixels
    quick: Engine  # with larger ones, for passes that only follow masks
    colours: Raster
    finder: TissueFinder

    def judge(self, sample: np.ndarray) -> Raster:
        """The bits of `TissueFinder.classify`. `sample` holds pixels from all over the level."""
        inputs = [self.colours, self._strokes(sample)]
        classify = partial(_classify, self.finder)
        return self.engine.map("classify", classify, inputs, _BYTES, halo=self._halo)

    def tissue(self, bits: Raster, hole_um2: float, piece_um2: float) -> Raster:
        """Solid areas with their small holes filled, but not those with next to no stain."""
        gaps = Mapped(bits, lambda block: block & SOLID == 0)
        is_hole = partial(_is_hole, hole_um2 / self.finder.mpp**2, self.colours.shape[1:])
        holes = keep_pieces(self.quick, "holes", gaps, is_hole, _counting(bits, INK | VOID))
        candidates = self.quick.map(
            "candidates",
            partial(_candidates, self.finder),
            [bits, holes],
            _BYTES,
            halo=self._halo,
            where=lambda region: bits.touches(region) or holes.touches(region),
        )
        _, height, width = self.colours.shape
        least = min(piece_um2 / self.finder.mpp**2, LEAST_STAINED * height * width)
        is_tissue = partial(_has_enough, least, LEAST_STAINED)
        return keep_pieces(self.quick, "pieces", candidates, is_tissue, _counting(bits, STAINED))

    def ink(self, bits: Raster, tissue: Raster) -> Raster:
        """Marks outside the tissue. Black pen can be as even as padding, so that counts too."""
        marked = self.quick.map("marked", _marked, [bits, tissue], _BYTES, where=bits.touches)
        is_mark = partial(_has_enough, _LEAST_MARK_UM2 / self.finder.mpp**2, _LEAST_UNEVEN)
        return keep_pieces(self.quick, "marks", marked, is_mark, _counting(bits, INK))

    @property
    def _halo(self) -> tuple[int, int, int]:
        return 0, self.finder.reach, self.finder.reach

    def _strokes(self, sample: np.ndarray) -> Raster:
        """Where the pens that show on bare glass have been, over tissue too."""
        nothing = Constant(self.colours.shape, 0, np.uint8)
        if self.finder.glass.grey:
            return nothing
        finder = PenFinder(self.finder.glass.colour, self.finder.mpp)
        halo = 0, finder.reach, finder.reach
        count = partial(_count_cores, finder)
        counts = self.engine.reduce("pens", count, [self.colours], operator.add, halo=halo)
        pens = [] if counts is None else finder.fit(counts, sample, math.prod(self.colours.shape))
        if not pens:
            return nothing
        trace = partial(_traces, finder, pens)
        traces = self.engine.map("traces", trace, [self.colours], _BYTES, halo=halo)
        is_stroke = partial(_has_enough, finder.least_core, _LEAST_SURE)
        possible = Mapped(traces, lambda block: block & TRACE)
        return keep_pieces(self.quick, "strokes", possible, is_stroke, _counting(traces, SURE))


def _count_cores(finder: PenFinder, tile: Tile, rgb: np.ndarray) -> np.ndarray | None:
    counts = histogram(tile.crop(finder.core_bins(rgb[:, 0])[None]))
    return counts if counts.any() else None


def _traces(finder: PenFinder, pens: list[Pen], tile: Tile, rgb: np.ndarray) -> np.ndarray:
    return finder.traces(rgb[:, 0], pens)[None]


def _classify(finder: TissueFinder, tile: Tile, rgb: np.ndarray, pen: np.ndarray) -> np.ndarray:
    return finder.classify(rgb[:, 0], pen[0, 0] > 0)[None]


def _candidates(finder: TissueFinder, tile: Tile, bits: np.ndarray, hole: np.ndarray) -> np.ndarray:
    filled = bits | hole * np.uint8(SOLID)
    return finder.candidates(filled[0, 0])[None]


def _marked(tile: Tile, bits: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    return (bits & (INK | VOID) > 0) & (tissue == 0)


def _counting(bits: Raster, wanted: int) -> Measure:
    """Counts the pixels of each component that have one of the `wanted` bits."""
    return summing(lambda region: bits.read(region) & wanted > 0)


def _has_enough(least: float, share: float, table: np.ndarray) -> np.ndarray:
    """Whether a component's counted pixels are `least` in number, and this share of it."""
    return table[:, SUMS] >= np.maximum(share * table[:, AREA], least)


def _is_hole(largest: float, shape: tuple[int, int], table: np.ndarray) -> np.ndarray:
    """`largest` is in pixels, and the table has counted ink."""
    height, width = shape
    area = table[:, AREA]
    at_edge = (table[:, [TOP, LEFT, BOTTOM, RIGHT]] == (0, 0, height, width)).any(1)
    open_glass = at_edge & (area > _OPEN_HOLE * height * width)
    return (area <= largest) & ~open_glass & (table[:, SUMS] < _INK_IN_HOLE * largest)
