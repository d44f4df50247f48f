"""Gaussian blurs of float32 planes. A pixel's sum has one order, wherever the plane was cut."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from tilegraph.jit import inline, kernel
from tilegraph.solvers.basics.lanes import aligned_zeros, load, store

_DIRECT = 2.5  # pixels; a wider blur takes spaced taps of a narrower one
_WIDE = 64  # pixels summed together along a row: enough sums to hide each addition's delay
_NARROW = 8  # the same along a run, which is short


class _Stage(NamedTuple):
    taps: np.ndarray  # float32; an odd number, and five or more
    step: int  # pixels between them

    @property
    def reach(self) -> int:
        return len(self.taps) // 2 * self.step


def blur(plane: np.ndarray, sigma: float) -> np.ndarray:
    """Of (y, x); zero within `blur_reach` of the edges."""
    return np.pad(blur_inside(plane, sigma), blur_reach(sigma))


def blur_inside(plane: np.ndarray, sigma: float) -> np.ndarray:
    """The blur of all but a margin of `blur_reach`. `plane` may be a box cut from a larger one."""
    plane = np.asarray(plane, np.float32)
    for stage in _stages(sigma):
        height, width = (length - 2 * stage.reach for length in plane.shape)
        if width < _WIDE or plane.strides[1] != plane.itemsize:
            plane = np.pad(plane, [(0, 0), (0, max(_WIDE - width, 0))]).copy()
        out = np.empty((height, max(width, _WIDE)), np.float32)
        # An odd number of cache lines, or the rows would fall on the same sets of the cache.
        pitch = -(-out.shape[1] // 32) * 32 + 16
        _blur(plane, stage.taps, stage.step, aligned_zeros(2 * stage.reach + 1, pitch), out)
        plane = np.ascontiguousarray(out[:, :width])
    return plane


def blur_runs(plane: np.ndarray, runs: np.ndarray, sigma: float, out: np.ndarray) -> None:
    """Write the blur into `out`, but only along runs of (row, first column, column after the last).

    For a narrow blur of few of the pixels. Runs near the plane's top and bottom are left out.
    """
    (stage,) = _stages(sigma)
    _blur_runs(np.ascontiguousarray(plane), runs, stage.taps, out)


def blur_reach(sigma: float) -> int:
    return sum(stage.reach for stage in _stages(sigma))


@cache
def _stages(sigma: float) -> list[_Stage]:
    step = 1
    before = []
    if sigma > _DIRECT:
        step = int(sigma / 1.25)
        before = _stages(step / 2)
        sigma = math.sqrt(sigma**2 - step**2 / 4)
    count = max(2, round(2.4 * sigma / step))
    offsets = step * np.arange(-count, count + 1)
    taps = np.exp(-(offsets**2) / (2 * sigma**2))
    return [*before, _Stage((taps / taps.sum()).astype(np.float32), step)]


@kernel
def _blur(
    plane: np.ndarray, taps: np.ndarray, step: int, recent: np.ndarray, out: np.ndarray
) -> None:
    """Along each row into `recent`, a ring of rows that stays in the cache, and then down those."""
    span, pitch = recent.shape
    along = np.arange(len(taps)) * step
    down = np.empty_like(along)
    width = out.shape[1]
    for y in range(len(plane)):
        start = y * (plane.strides[0] // plane.itemsize)
        for piece in range(0, width, _WIDE):
            x = min(piece, width - _WIDE)
            store(recent, y % span * pitch + x, _weighted_sum(plane, start + x, along, taps, _WIDE))
        top = y + 1 - span
        if top >= 0:
            for k in range(len(taps)):
                down[k] = (top + k * step) % span * pitch
            for piece in range(0, width, _WIDE):
                x = min(piece, width - _WIDE)
                store(out, top * width + x, _weighted_sum(recent, x, down, taps, _WIDE))


@kernel
def _blur_runs(plane: np.ndarray, runs: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    reach = len(taps) // 2
    along = np.arange(len(taps)) - reach
    down = np.arange(len(taps)) * _NARROW
    rows = np.empty(len(taps) * _NARROW, np.float32)
    sums = np.empty(_NARROW, np.float32)
    for n in range(len(runs)):
        y = runs[n, 0]
        if not reach < y < len(plane) - reach - 1:
            continue
        for x in range(runs[n, 1], runs[n, 2], _NARROW):
            for k in range(len(taps)):
                at = (y + k - reach) * plane.shape[1] + x
                store(rows, k * _NARROW, _weighted_sum(plane, at, along, taps, _NARROW))
            store(sums, 0, _weighted_sum(rows, 0, down, taps, _NARROW))
            for lane in range(min(_NARROW, runs[n, 2] - x)):
                out[np.uint64(y), np.uint64(x + lane)] = sums[lane]


@inline
def _weighted_sum(
    source: np.ndarray, at: int, offsets: np.ndarray, taps: np.ndarray, count: int
) -> Any:
    """The sum of taps[k] source[at + offsets[k]], for `count` places from `at` on."""
    total = taps[0] * load(source, at + offsets[0], count)
    for k in range(1, 4):
        total = total + taps[k] * load(source, at + offsets[k], count)
    for pair in range(2, len(taps) // 2):
        first = taps[2 * pair] * load(source, at + offsets[2 * pair], count)
        second = taps[2 * pair + 1] * load(source, at + offsets[2 * pair + 1], count)
        total = total + (first + second)
    last = len(taps) - 1
    return total + taps[last] * load(source, at + offsets[last], count)
