"""The pyramid driver: carry a coarse result down, and work only where it can still change."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from tilegraph.engine.core import Engine
from tilegraph.engine.grid import Tile
from tilegraph.engine.resume.storage import Out
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Enlarged
from tilegraph.region import Triple

Refine = Callable[[Tile, np.ndarray, Raster], np.ndarray | None]


def descend(
    engine: Engine,
    name: str,
    refine: Refine,
    labels: Raster,
    images: Sequence[Raster],
    *,
    halo: Triple,
    last: Out | None = None,
    borders_only: bool = True,
) -> Raster:
    """Carry `labels` down through `images`: pyramid levels, from coarse to fine.

    At each, `refine(tile, carried, image)` gets the labels from above over `tile.read`, and reads
    from `image` only what it needs; `tile.given` is the image's place in `images`. Where those
    labels are all zero, or with `borders_only` all alike, they stand and the image is not read.
    `refine` must leave such places alone too. The finest result goes to `last`.
    """
    for number, image in enumerate(images):
        carried = Enlarged(labels, _enlargement(labels.shape, image.shape), image.shape)
        out = Out(labels.dtype, labels.channels)
        labels = engine.map(
            f"{name}/{number}",
            partial(_refine, refine, image, borders_only),
            [carried],
            last if last and number == len(images) - 1 else out,
            halo=halo,
            where=carried.touches,
            given=lambda _, number=number: number,  # type: ignore[misc]
        )
    return labels


def _enlargement(coarse: Triple, fine: Triple) -> int:
    """The least power of two by which the coarse level covers the fine one."""
    factor = 1
    while any(coarse[axis] * factor < fine[axis] for axis in (1, 2)):
        factor *= 2
    return factor


def _refine(
    refine: Refine, image: Raster, borders_only: bool, tile: Tile, carried: np.ndarray
) -> np.ndarray | None:
    alike = carried[:, :1, :1, :1] if borders_only else 0
    return carried if (carried == alike).all() else refine(tile, carried, image)
