"""Interpolation down a pyramid, for `inpaint` and `colorize`.

Plain iteration takes thousands of steps to cross a wide gap, so each level starts from the one above.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from tilegraph.engine import Engine, Out, Pyramid, Tile
from tilegraph.graphs.lattice import Lattice
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Constant, Enlarged, Halved
from tilegraph.region import Region, Triple
from tilegraph.solvers.smoothing.regularization import Regularizer

SWEEPS = 24
_ENOUGH = 0.2  # the share of a coarse pixel that must be known for it to be fixed

GraphOn = Callable[[int], Callable[[Region], Lattice]]
"""From a level, on the driver, to what makes the graph of a region of it in a task."""


def interpolate(
    engine: Engine,
    weighted: Raster,
    wanted: Raster,
    graph_on: GraphOn,
    p: float,
    halo: Triple,
    *,
    sparse: bool = False,
) -> Raster:
    """The planes, with their gaps filled on the tiles that `wanted` touches.

    `weighted` is the known values, zero elsewhere, and then a channel that is 1 where they are known.
    `sparse` values, such as strokes, hold on a coarse level however little of a pixel they cover.
    """
    channels, (depth, height, width) = weighted.channels - 1, weighted.shape
    meta = Meta(height, width, weighted.dtype, weighted.channels, frames=depth)
    pyramid = Pyramid(engine, Image(meta, (weighted,)))
    needed = [wanted]
    for _ in range(pyramid.level_within(2)):
        needed.append(Halved(needed[-1], largest=True))
    result: Raster = Constant(needed[-1].shape, 0, np.float32, channels)
    for level in reversed(range(len(needed))):
        known, top = pyramid.level(level), level == len(needed) - 1
        result = engine.map(
            f"level-{level}",
            partial(
                _solve, graph_on(level), p if level == 0 else 2, 0 if sparse or top else _ENOUGH
            ),
            [known, result if top else Enlarged(result, 2, known.shape)],
            Out(np.float32, channels),
            halo=halo,
            where=needed[level].touches,
        )
    return result


def _solve(
    graph: Callable[[Region], Lattice],
    p: float,
    enough: float,
    tile: Tile,
    known: np.ndarray,
    carried: np.ndarray,
) -> np.ndarray:
    share = known[-1]
    start = np.divide(known[:-1], share, out=carried, where=share > 0)
    model = Regularizer(p, 0, 0.02, isotropic=False)
    return model.solve(start, graph(tile.read), SWEEPS, fixed=share > enough)
