"""Total variation at any size: rounds of Chambolle-Pock, stopped by the whole image's duality gap."""

import math
import operator

import numpy as np

from tilegraph.engine import STOP, Engine, Out, Tile, iterate
from tilegraph.graphs.lattice import Lattice, axis_offsets
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Mapped
from tilegraph.region import Triple
from tilegraph.solvers.smoothing.primal_dual import TotalVariation

_MOST_ITERATIONS = 400
_GRAIN = 256  # the gap is summed in whole parts of its limit, so that the sum is exact


def _each_round(weights: tuple[float, ...]) -> int:
    return 20 if len(weights) == 2 else 4


def tv_halo(weights: tuple[float, ...]) -> Triple:
    side = 2 * _each_round(weights) + 2
    return side * (len(weights) - 2), side, side


def tv_memory(channels: int, weights: tuple[float, ...]) -> int:
    return 40 + channels * (40 + 44 * len(weights))


def total_variation(
    engine: Engine,
    name: str,
    f0: Raster,
    mu: float,
    tolerance: float,
    weights: tuple[float, ...] = (1, 1),
) -> Raster:
    """Of a float32 raster, on the grid with these weights along x, y and perhaps depth.

    It is anisotropic: the isotropic kind softens a sharp step, which would come back as a rim.
    """
    channels, edges, each = f0.channels, len(weights), _each_round(weights)
    model, offsets = (
        TotalVariation(mu, 2 * sum(weights), isotropic=False),
        axis_offsets(deep=edges > 2),
    )
    scale = np.float32(_GRAIN / (channels * tolerance**2 / 2))

    def advance(tile: Tile, state: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, int]:
        graph = Lattice(tile.read.shape, offsets, np.array(weights))
        f, ahead, dual = np.split(state, [channels, 2 * channels])
        both = np.stack([dual, -dual]).reshape(2, channels, edges, *tile.read.shape)
        model.advance(given, graph, f, ahead, both, range(tile.given, tile.given + each))
        dual[...] = both[0].reshape(dual.shape)
        gap = tile.crop(model.gap(given, graph, f, both))
        return state, int(np.rint(np.minimum(gap * scale, 2**30)).sum(dtype=np.int64))

    def steer(number: int, gap: int | None) -> object:
        return (
            STOP
            if number and gap is not None and gap <= _GRAIN * math.prod(f0.shape)
            else number * each
        )

    def begin(block: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [block, block, np.zeros((edges * channels, *block.shape[1:]), np.float32)]
        )

    state = iterate(
        engine,
        name,
        advance,
        Mapped(f0, begin, channels=(2 + edges) * channels),
        [f0],
        halo=tv_halo(weights),
        rounds=_MOST_ITERATIONS // each,
        steer=steer,
        merge=operator.add,
    )
    return engine.map(
        f"{name}-result", lambda _, block: block[:channels], [state], Out(np.float32, channels)
    )
