"""Nuclei counted on a lattice of small squares, for the hotspot and for the report's maps."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilegraph.engine import Engine, Shelf
from tilegraph.io.image import Meta
from tilegraph.io.image.place import TZYX
from tilegraph.region import Region
from tilegraph.solvers.scoring.hotspot import Field, find_hotspot

_SQUARE_UM = 8  # about one nucleus, so that a field holds few more nuclei than were asked for
_MOST_SQUARES = 2048  # along a side; it bounds the memory, whatever the slide's size
_MOST_MAP_SQUARES = 400  # along a side


@dataclass(frozen=True)
class Lattice:
    """Tasks may hold it."""

    side: int  # of a square, in pixels
    height: int  # of the image
    width: int
    shelf: Shelf

    @classmethod
    def over(cls, meta: Meta, mpp: float, shelf: Shelf) -> "Lattice":
        side = max(round(_SQUARE_UM / mpp), math.ceil(max(meta.shape[1:]) / _MOST_SQUARES))
        return cls(side, meta.height, meta.width, shelf)

    @property
    def shape(self) -> tuple[int, int]:
        return math.ceil(self.height / self.side), math.ceil(self.width / self.side)

    def put(self, strip: int, x: np.ndarray, y: np.ndarray, positive: np.ndarray) -> None:
        """Count a strip's nuclei, and its positive ones, in each square that has any."""
        squares = y // self.side * self.shape[1] + x // self.side
        squares, which = np.unique(squares.astype(np.int32), return_inverse=True)
        counts = [np.bincount(some, minlength=len(squares)) for some in (which, which[positive])]
        self.shelf.put(strip, (squares, np.array(counts, np.int32)))

    def counts(self, strips: Iterable[int]) -> np.ndarray:
        """(2, row, column): all nuclei, and the positive ones."""
        counts = np.zeros((2, math.prod(self.shape)), np.int32)
        for strip in strips:
            squares, in_strip = self.shelf.get(strip)
            counts[:, squares] += in_strip
        return counts.reshape(2, *self.shape)


@dataclass(frozen=True)
class Hotspot:
    place: Region
    nuclei: int
    positive: int

    def figures(self, origin: TZYX) -> dict[str, Any]:
        """For the summary; `origin` is where tables have the image's corner."""
        _, top, left = self.place.start
        _, height, width = self.place.shape
        return {
            "x": origin.x + left + width / 2,
            "y": origin.y + top + height / 2,
            "width": width,
            "height": height,
            "nuclei": self.nuclei,
            "positive": self.positive,
            "positive_fraction": self.positive / self.nuclei,
        }


@dataclass(frozen=True)
class Spread:
    """How the nuclei are spread over the image."""

    counts: np.ndarray  # as from `Lattice.counts`, on squares that are few enough to draw
    side: int  # of those squares, in pixels
    hotspot: Hotspot | None

    def coarser(self, factor: int) -> "Spread":
        return Spread(_binned(self.counts, factor), factor * self.side, self.hotspot)


def survey_lattice(
    engine: Engine, lattice: Lattice, strips: list[int], hotspot_nuclei: int | None
) -> Spread:
    """Without `hotspot_nuclei`, no hotspot is sought."""
    factor = math.ceil(max(lattice.shape) / _MOST_MAP_SQUARES)

    def survey() -> tuple[np.ndarray, list[int] | None]:
        counts = lattice.counts(strips)
        field = find_hotspot(counts[0], counts[1], hotspot_nuclei) if hotspot_nuclei else None
        return _binned(counts, factor), list(field) if field else None

    counts, field = engine.once("lattice", survey)
    hotspot = _in_pixels(Field(*field), lattice) if field else None
    return Spread(counts, factor * lattice.side, hotspot)


def _binned(counts: np.ndarray, factor: int) -> np.ndarray:
    for axis in (1, 2):
        counts = np.add.reduceat(counts, np.arange(0, counts.shape[axis], factor), axis)
    return counts


def _in_pixels(field: Field, lattice: Lattice) -> Hotspot:
    squares = Region((0, field.top, field.left), (1, field.bottom, field.right))
    place = squares.finer(lattice.side) & Region.of((1, lattice.height, lattice.width))
    return Hotspot(place, field.nuclei, field.positive)
