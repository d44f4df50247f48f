"""The floor that noise puts under the detail of all blocks of one brightness.

Noise is everywhere, so the flattest blocks of one brightness are all about equally rough. Texture
comes and goes, so its flattest blocks are much flatter than the next flattest. That difference
tells a noisy image from a clean one that is full of fine detail.
"""

from dataclasses import dataclass

import numpy as np

from tilegraph.solvers.noise.blocks import HALF, ORDER, RING, Blocks

# Shares of the blocks, by brightness. The ends are narrow, since few blocks there span a wide range.
_EDGES = np.array([0, 0.05, 0.14, 0.26, 0.38, 0.5, 0.62, 0.74, 0.85, 0.93, 0.98, 1])
_FEWEST = 100  # blocks in a range of brightness
_FLATTEST = 0.3  # the share of a range's blocks that is measured

_MIDDLE = (ORDER >= 2) & (ORDER <= 6)  # above shading, and below what compression removes
_HIGH, _HIGHEST = ORDER >= 7, ORDER >= 10
_BELOW, _TOP = (RING == 3) | (RING == 4), RING >= 7


@dataclass(frozen=True)
class Floors:
    """One entry for each range of brightness, from dark to bright."""

    brightness: np.ndarray
    middle: np.ndarray  # the variance at middle frequencies
    high: np.ndarray  # and at high ones, where there is least texture
    spread: np.ndarray  # the deviation of fairly flat blocks over that of the very flattest
    fall: np.ndarray  # the power at high frequencies over that at the very highest
    members: list[np.ndarray]  # the indices of the flattest blocks


def find_floors(blocks: Blocks) -> Floors:
    """The floors of the blocks that vary; there are none if those are too few."""
    rank = blocks.band(_MIDDLE & HALF)
    measure = blocks.band(_MIDDLE & ~HALF)
    members, spreads = [], []
    for alike in brightness_ranges(blocks):
        ranked = alike[np.argsort(rank[alike])]
        count = len(ranked)
        lowest = typical(measure[ranked[: max(count // 20, 16)]])
        next_lowest = typical(measure[ranked[count // 5 : 2 * count // 5]])
        spreads.append(np.sqrt(next_lowest / lowest) if lowest > 0 else np.inf)
        members.append(ranked[: int(_FLATTEST * count)])

    high = blocks.band(_HIGH)
    highest = blocks.band(_HIGHEST)
    return Floors(
        brightness=np.array([blocks.means[flat].mean() for flat in members], float),
        middle=np.array([typical(measure[flat]) for flat in members]),
        high=np.array([typical(high[flat]) for flat in members]),
        spread=np.array(spreads, float),
        fall=np.array([high[flat].sum() / max(highest[flat].sum(), 1e-30) for flat in members]),
        members=members,
    )


def tilt(blocks: Blocks, members: list[np.ndarray]) -> float:
    """The deviation at middle frequencies over that at the highest: 1 in white noise."""
    below, top = blocks.band(_BELOW & ~HALF), blocks.band(_TOP)
    pairs = np.array([(typical(below[flat]), typical(top[flat])) for flat in members])
    ratios = pairs[:, 0] / np.maximum(pairs[:, 1], 1e-30)
    return float(np.sqrt(np.median(ratios)))


def evenness(blocks: Blocks, members: list[np.ndarray]) -> float:
    """Near 1 if all directions have like power, as in noise; near 0 for stripes and grids."""
    power = np.array([blocks.power[flat].mean(0) for flat in members])
    rings = [power[:, ring == RING] for ring in range(2, 9)]
    medians = sum(np.median(ring, 1) for ring in rings)
    means = sum(ring.mean(1) for ring in rings)
    return float(np.median(medians / np.maximum(means, 1e-30)))


def brightness_ranges(blocks: Blocks) -> list[np.ndarray]:
    """The blocks that vary, in groups of like brightness. A small sample has fewer groups."""
    usable = np.flatnonzero(blocks.varied())
    by_brightness = usable[np.argsort(blocks.means[usable])]
    total = len(by_brightness)
    ranges, start = [], 0
    for stop in np.rint(_EDGES[1:] * total).astype(int):
        if stop - start >= _FEWEST and (stop == total or total - stop >= _FEWEST):
            ranges.append(by_brightness[start:stop])
            start = stop
    return ranges


def typical(power: np.ndarray) -> float:
    """The mean, but that a stray edge or hot pixel counts for little."""
    middle = len(power) // 2
    return float(np.minimum(power, 3 * np.partition(power, middle)[middle]).mean())
