"""Boxes round the wanted part of a plane, so that a filter skips the rest and stays in the cache."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_ROWS = 12  # margins in the height of a band, which holds the overlap to a sixth
_LEAST_ROWS = 128
Slices = tuple[slice, slice]


class Box(NamedTuple):
    inner: Slices
    outer: Slices  # with the margin
    crop: Slices  # the inner box within the outer


def boxes(wanted: np.ndarray, margin: int) -> Iterator[Box]:
    """Disjoint boxes that hold every wanted pixel but those within `margin` of the plane's edge."""
    inside = wanted[margin:-margin, margin:-margin]
    bands = max(1, round(len(inside) / max(_ROWS * margin, _LEAST_ROWS)))
    top = 0
    for band in np.array_split(inside, bands):
        for left, right in _spans(band.max(0, initial=False), 2 * margin):
            for first, stop in _spans(band[:, left:right].max(1), 2 * margin):
                y, height, width = top + first, stop - first, right - left
                yield Box(
                    _slices(y + margin, left + margin, height, width),
                    _slices(y, left, height + 2 * margin, width + 2 * margin),
                    _slices(margin, margin, height, width),
                )
        top += len(band)


def _spans(wanted: np.ndarray, gap: int) -> list[tuple[int, int]]:
    """The stretches that are wanted, joined across any gap up to `gap`."""
    places = np.flatnonzero(wanted)
    breaks = np.flatnonzero(places[1:] - places[:-1] > gap)
    firsts, lasts = [*places[:1], *places[breaks + 1]], [*places[breaks], *places[-1:]]
    return [(int(first), int(last) + 1) for first, last in zip(firsts, lasts, strict=True)]


def _slices(top: int, left: int, height: int, width: int) -> Slices:
    return slice(top, top + height), slice(left, left + width)
