"""`distance`: the eikonal equation, by rounds over the tiles that the front has reached."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from pydantic import Field

from tilegraph.engine import Engine, Tile, iterate
from tilegraph.engine.sizing import Needs
from tilegraph.graphs.lattice import Lattice, axis_offsets, window_offsets
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Mapped
from tilegraph.region import Triple, triple
from tilegraph.solvers.segmentation.eikonal import march
from tilegraph.steps.base import InputFile, Norm, Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.label_images import plane_meta
from tilegraph.steps.inputs.scaling import standard_units
from tilegraph.steps.inputs.seeds import open_seeds
from tilegraph.steps.inputs.spacing import spacing

_SETTLED = 1e-9  # a smaller relative gain is rounding, and wakes no neighbour


class DistanceParams(Params):
    seeds: InputFile = Field(description="Where the distance is 0: a label image or GeoJSON.")
    q: Norm = Field(
        "2", description="2 nears straight lines; inf is the shortest path on the 8-grid."
    )
    contrast: float = Field(
        10,
        ge=0,
        le=1e9,
        description="Pixels of way that a colour step of one deviation adds; 0 for none.",
    )
    frame: int = Field(0, ge=0, description="The frame or slice that flat seeds lie on.")


def spread(
    engine: Engine,
    seeds: Raster,
    image: Raster,
    graph: Callable[[np.ndarray], Lattice],
    halo: Triple,
    q: float,
    grain: float = 0,
) -> Raster:
    """Each pixel's distance from the seeds, and the nearest seed's label, as two channels."""

    def advance(tile: Tile, state: np.ndarray, planes: np.ndarray) -> np.ndarray:
        lattice = graph(planes)
        # Further out, the block is too small for the weights to be right.
        trusted = np.zeros(tile.read.shape, bool)
        trusted[(tile.write.grown(lattice.reach) & tile.read).within(tile.read)] = True
        new = march(lattice.among(trusted), q, state, grain=grain)
        return np.where(new[0] < state[0] * (1 - _SETTLED), new, state) if q < np.inf else new

    start = Mapped(
        seeds, lambda s: np.concatenate([np.where(s, 0, np.inf), s]), channels=2, dtype=float
    )
    return iterate(
        engine, "front", advance, start, [image], halo=halo, where=seeds.touches, settles=True
    )


def distance(context: Context, params: DistanceParams) -> Image:
    """Each pixel's distance from the seeds, where a step in colour lengthens the way."""
    engine, meta = context.engine, context.meta
    seeds = open_seeds(engine, params.seeds, meta, params.frame).at(0)
    offsets = _offsets(meta, params.q)
    squared_lengths = np.float32(((offsets * spacing(meta)) ** 2).sum(1)).reshape(-1, 1, 1, 1)

    def graph(planes: np.ndarray) -> Lattice:
        grid = Lattice(triple(planes.shape[1:]), offsets)
        return grid.scaled(
            1 / (squared_lengths + np.float32(params.contrast**2) * grid.squared_distances(planes))
        )

    image = standard_units(context).view(context.raster)
    reached = spread(engine, seeds, image, graph, (int(meta.shape[0] > 1), 1, 1), float(params.q))
    result = Mapped(reached, lambda block: block[:1], channels=1, dtype=np.float32)
    return Image(plane_meta(meta, np.float32), (result,))


def _offsets(meta: Meta, q: Literal["1", "2", "inf"]) -> np.ndarray:
    deep = meta.shape[0] > 1
    return window_offsets((int(deep), 1, 1)) if q == "inf" else axis_offsets(deep=deep)


def needs(meta: Meta, params: DistanceParams) -> Needs:
    memory = 160 + 150 * len(_offsets(meta, params.q)) + 12 * meta.channels
    return Needs((int(meta.shape[0] > 1), 1, 1), memory, output=4, scratch=32, arrays=3)


STEP = Step(DistanceParams, distance, needs, kind="analysis")
