"""Boxes round the wanted part of a plane, so that a filter skips the rest and stays in the cache."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

_ROWS = 10  # margins in the height of a band: fewer would overlap more, and more would fit worse
_LEAST_ROWS = 256
Slices = tuple[slice, slice]


class Box(NamedTuple):
    inner: Slices
    outer: Slices  # with the margin
    crop: Slices  # the inner box within the outer


def boxes(wanted: np.ndarray, margin: int, beyond: int = 0) -> Iterator[Box]:
    """Disjoint boxes that hold every wanted pixel, and all within `beyond` of one along y and x.

    They leave out what lies within `margin` of the plane's edge.
    """
    height, width = wanted.shape
    bands = max(1, round((height - 2 * margin) / max(_ROWS * margin, _LEAST_ROWS)))
    edges = np.linspace(margin, max(height - margin, margin), bands + 1).astype(int).tolist()
    gap = 2 * (margin + beyond)
    for top, bottom in pairwise(edges):
        above = max(top - beyond, 0)
        band = wanted[above : bottom + beyond].view(np.uint8)
        columns = _spans(band.max(0, initial=0), gap)
        for left, right in _grown(columns, 0, beyond, margin, width - margin):
            rows = _spans(band[:, max(left - beyond, 0) : right + beyond].max(1), gap)
            for first, stop in _grown(rows, above, beyond, top, bottom):
                yield _box(first, left, stop - first, right - left, margin)


def _spans(wanted: np.ndarray, gap: int) -> list[tuple[int, int]]:
    """The stretches that are wanted, joined across any gap up to `gap`."""
    places = np.flatnonzero(wanted)
    breaks = np.flatnonzero(places[1:] - places[:-1] > gap)
    firsts, lasts = [*places[:1], *places[breaks + 1]], [*places[breaks], *places[-1:]]
    return [(int(first), int(last) + 1) for first, last in zip(firsts, lasts, strict=True)]


def _grown(
    spans: list[tuple[int, int]], origin: int, beyond: int, low: int, high: int
) -> list[tuple[int, int]]:
    """Spans that count from `origin`, with `beyond` more at each end, cut to `low` and `high`."""
    cut = ((max(origin + a - beyond, low), min(origin + b + beyond, high)) for a, b in spans)
    return [(first, stop) for first, stop in cut if first < stop]


def _box(top: int, left: int, height: int, width: int, margin: int) -> Box:
    return Box(
        _slices(top, left, height, width),
        _slices(top - margin, left - margin, height + 2 * margin, width + 2 * margin),
        _slices(margin, margin, height, width),
    )


def _slices(top: int, left: int, height: int, width: int) -> Slices:
    return slice(top, top + height), slice(left, left + width)
