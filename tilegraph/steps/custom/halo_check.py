"""Find how far a function reaches, by comparing its results on two windows that overlap.

first   |------------------------xxxx|          Near a window's edge the function lacks pixels
second          |xxxx------------------------|  that it wanted, and the other window has them.
                 <-->            <-->           How far in the two disagree is its reach.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from tilegraph.engine import Engine, Tile
from tilegraph.errors import TilegraphError
from tilegraph.region import Region, triple
from tilegraph.steps.custom.calling import Caller
from tilegraph.steps.custom.lattice import ALIGN

_ROUNDING = 16  # units in the last place, at the largest value: less than this is no difference
_VISIBLE = 2e-5  # of the largest value: less may be rounding, unless it hugs a window's edge
_GAP = 8  # pixels without a difference, which end the stretch that hugs the edge
_RARE = 0.01  # of the pixels in a line: so few may differ by one grey level through rounding
_MANY_LEVELS = 64  # integers that stay below this are classes, in which a step of one matters
_MARGIN = 1.25  # a filter's faint tail may change no pixel here, and still change some elsewhere
_LONGER = 4  # times, for the second try at a reach that the usual window cannot hold
_SHORTEST = 16  # pixels along an axis, below which nothing can be told


@dataclass(frozen=True)
class Reach:
    """In pixels; infinite if the windows disagree all over."""

    depth: float
    across: float


def find_reach(engine: Engine, name: str, caller: Caller, blocks: list[Tile]) -> Reach:
    """The farthest reach seen around these blocks."""
    lattice = caller.lattice
    cut_in_depth = lattice.deep and caller.meta.slices > lattice.size[0]
    axes = (0, 1, 2) if cut_in_depth else (1, 2)
    probes = [(block, axis) for block in blocks for axis in axes]
    reaches = [0.0, 0.0, 0.0]
    for (_, axis), reach in zip(
        probes, engine.each(name, partial(_probe, caller), probes), strict=True
    ):
        reaches[axis] = max(reaches[axis], reach)
    return Reach(reaches[0], max(reaches[1:]))


def halo_for(reach: float) -> int:
    """A halo that would do: the reach with a margin, in a round number."""
    return 4 * math.ceil(reach * _MARGIN / 4)


def _probe(caller: Caller, probe: tuple[Tile, int]) -> float:
    block, axis = probe
    lattice = caller.lattice
    window = lattice.window(block)
    length = lattice.fixed[axis] or lattice.read_shape[axis]
    reach = _compare(caller, window, block.bounds, axis, length)
    if reach == math.inf and not any(lattice.fixed) and block.bounds.shape[axis] > length:
        # Narrower as well as longer, so that it takes little more memory than a block.
        narrow = triple(n if n <= 2 * ALIGN else n // (2 * ALIGN) * ALIGN for n in window.shape)
        window = Region(window.start, triple(np.add(window.start, narrow)))
        longer = _compare(caller, window, block.bounds, axis, _LONGER * length)
        return longer if longer > lattice.halo[axis] else reach
    return reach


def _compare(caller: Caller, window: Region, bounds: Region, axis: int, length: int) -> float:
    """The reach along one axis; 0 if it cannot be told."""
    pair = _two_windows(window, bounds, axis, length)
    if pair is None:
        return 0
    overlap = pair[0] & pair[1]
    try:
        first, second = (caller(each)[:, *overlap.within(each)].copy() for each in pair)
    except TilegraphError:  # if it fails on a real block too, that is reported there
        return 0
    if first.shape != second.shape:
        return 0
    reach = disagreement(first, second, axis + 1)
    too_short = overlap.shape[axis] // 2 - _GAP <= caller.lattice.halo[axis]
    return 0 if reach == math.inf and too_short else reach


def _two_windows(window: Region, bounds: Region, axis: int, length: int) -> list[Region] | None:
    """Like `window`, but `length` long if there is room, and a little apart along `axis`."""
    room = bounds.shape[axis]
    if room < _SHORTEST:
        return None
    if room < length + min(ALIGN, length // 4):
        length = room * 3 // 4
        length -= length % ALIGN if length > ALIGN else 0
    shift = 1 << max(min(length // 4, room - length), 1).bit_length() - 1
    offset = min(window.start[axis] - bounds.start[axis], room - length - shift)
    first = bounds.start[axis] + offset - offset % min(ALIGN, shift)
    pair = []
    for begin in (first, first + shift):
        start, stop = list(window.start), list(window.stop)
        start[axis], stop[axis] = begin, begin + length
        pair.append(Region(triple(start), triple(stop)))
    return pair


def disagreement(first: np.ndarray, second: np.ndarray, axis: int) -> float:
    """How far from either end of `axis` two results differ; infinite if they do in the middle."""
    faint, plain = _differing_lines(first, second, axis)
    half = len(plain) // 2
    reach = 0
    for ends in (np.s_[:half], np.s_[: -half - 1 : -1]):
        seen = np.flatnonzero(plain[ends])
        farthest = int(seen[-1]) + 1 if len(seen) else 0
        if farthest > half - min(_GAP, half // 4):
            return math.inf
        tail = farthest
        for line in np.flatnonzero(faint[ends]):
            if tail <= line < tail + _GAP:
                tail = int(line) + 1
        is_rounding = tail > half - _GAP
        reach = max(reach, farthest if is_rounding else tail)
    return reach


def _differing_lines(
    first: np.ndarray, second: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each position along `axis`: whether they differ at all, and whether by more than rounding."""
    others = tuple(n for n in range(first.ndim) if n != axis)
    unequal = (first != second) & ((first == first) | (second == second))  # two NaN are equal
    with np.errstate(invalid="ignore", over="ignore"):
        gaps = np.abs(np.subtract(first, second, dtype=np.float64))
    gaps[~unequal] = 0
    widest = np.nan_to_num(gaps.max(others), nan=np.inf)
    known = first[np.isfinite(first)]
    scale = max(abs(float(known.min())), abs(float(known.max()))) if known.size else 0
    if first.dtype.kind == "f":
        return widest > _ROUNDING * np.finfo(first.dtype).eps * scale, widest > _VISIBLE * scale
    one_level = 1 if scale >= _MANY_LEVELS else 0
    return widest > 0, (widest > one_level) | (unequal.mean(others) > _RARE)
