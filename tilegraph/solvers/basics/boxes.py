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


def covering_boxes(wanted: np.ndarray, step: int, margin: int) -> list[Slices]:
    """The one or two boxes that hold every wanted pixel in the least area, margins included.

    Their sides lie at multiples of `step`, or at the plane's end.

    >>> covering_boxes(np.eye(90, dtype=bool), 10, 5)
    [(slice(0, 40, None), slice(0, 40, None)), (slice(40, 90, None), slice(40, 90, None))]
    """
    if wanted.all():
        return [_slices(0, 0, *wanted.shape)]
    height, width = wanted.shape
    padded = np.pad(wanted, [(0, -height % step), (0, -width % step)])
    bands = padded.reshape(-1, step, padded.shape[1]).max(1)
    cells = bands.reshape(len(bands), -1, step).max(2)
    # (cut, box, side): what lies before and after each cut between rows, and then between columns.
    cuts = np.concatenate([_either_side(cells), _either_side(cells.T)[..., [2, 3, 0, 1]]]) * step
    sides = cuts[..., 1::2] - cuts[..., ::2]
    filled = (sides > 0).all(2)
    best = ((sides + 2 * margin).prod(2) * filled).sum(1).argmin()
    return [
        (slice(top, min(bottom, height)), slice(left, min(right, width)))
        for top, bottom, left, right in cuts[best, filled[best]].tolist()
    ]


def _either_side(cells: np.ndarray) -> np.ndarray:
    """(row, 2, 4): the top, bottom, left and right of what is set above a row, and from it on."""
    rows = np.arange(len(cells))
    right = cells.shape[1] - cells[:, ::-1].argmax(1)
    # With the far sides negated, the box round several rows is their minimum.
    own = np.stack([rows, -rows - 1, cells.argmax(1), -right], 1)
    nothing = [max(cells.shape), 0] * 2
    own[~cells.any(1)] = nothing
    above = np.minimum.accumulate(np.vstack([nothing, own[:-1]]))
    below = np.minimum.accumulate(own[::-1])[::-1]
    return abs(np.stack([above, below], 1))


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
