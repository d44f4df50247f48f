"""`kmeans`: K unnamed classes, fitted once on a coarse level and carried down the pyramid."""

import math

import numpy as np
from pydantic import Field

from tilegraph.engine import Out, Tile, descend, sample_pixels
from tilegraph.engine.sizing import Needs
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.solvers.basics.clustering import kmeans, nearest
from tilegraph.solvers.segmentation.band import border_band, settle_band
from tilegraph.solvers.smoothing.local_tv import local_tv, local_tv_halo
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context, is_known
from tilegraph.steps.inputs.label_images import label_meta, numbered_classes

_SAMPLE = 50_000
_SMOOTHING, _LAM, _EPSILON = 8, 6.0, 0.02  # on pixels whose deviation is 1
_BAND, _SETTLING, _ALIKE = 2, 4, 0.5
_REACH = 2 * _SMOOTHING + _BAND + _SETTLING


class KmeansParams(Params):
    classes: int = Field(3, ge=2, le=255, description="How many classes; 1 is the darkest.")
    levels: int = Field(
        1, ge=0, le=10, description="Start this many halvings up; smaller things then drop out."
    )


def split(context: Context, params: KmeansParams) -> Image:
    engine, pyramid, channels = context.engine, context.pyramid, context.meta.channels
    top = min(params.levels, max(0, int(math.log2(min(context.meta.shape[1:]) / 32))))
    coarse = pyramid.level(top)
    centre, unit = _range(sample_pixels(engine, "range", coarse, _SAMPLE))

    def smooth(block: np.ndarray) -> np.ndarray:
        scaled = np.subtract(block, centre.reshape(-1, 1, 1, 1), dtype=np.float32) / unit
        np.nan_to_num(scaled, copy=False, nan=0, posinf=0, neginf=0)
        return local_tv(scaled, _LAM, _SMOOTHING, _EPSILON)

    halo = local_tv_halo(_SMOOTHING)
    floats = Out(np.float32, channels)
    regular = engine.map("smooth", lambda _, block: smooth(block), [coarse], floats, halo=halo)
    centroids = kmeans(sample_pixels(engine, "sample", regular, _SAMPLE).T, params.classes)
    if len(centroids) < params.classes:
        context.warn(f"The image has too few colours for {params.classes} classes.")
    context.summary["centroids"] = (centroids * unit + centre).tolist()
    meta = label_meta(context.meta, numbered_classes(range(1, len(centroids) + 1)))

    def assign(planes: np.ndarray) -> np.ndarray:
        return (nearest(planes, centroids) + 1).astype(np.uint8)

    def refine(tile: Tile, carried: np.ndarray, image: Raster) -> np.ndarray:
        planes, labels = smooth(image.read(tile.read)), carried[0]
        band = border_band(labels, _BAND)
        labels[band] = assign(planes[:, band])
        return settle_band(labels, planes, band, _ALIKE, _SETTLING)

    first = Out(np.uint8) if top else context.out(meta)
    labels: Raster = engine.map("assign", lambda _, planes: assign(planes), [regular], first)
    finer = [pyramid.level(level) for level in reversed(range(top))]
    last = context.out(meta) if top else None
    labels = descend(engine, "descend", refine, labels, finer, halo=(0, _REACH, _REACH), last=last)
    return Image(meta, (labels,))


def _range(sample: np.ndarray) -> tuple[np.ndarray, np.float32]:
    """Each channel's mean, and one deviation for all."""
    finite = sample[:, is_known(sample).all(0)].astype(np.float64)
    if not finite.size:
        return np.zeros(len(sample), np.float32), np.float32(1)
    return finite.mean(1).astype(np.float32), np.float32(np.sqrt(finite.var(1).mean()) or 1)


def needs(meta: Meta, params: KmeansParams) -> Needs:
    scratch = 4 * meta.channels / 4**params.levels
    return Needs((0, _REACH, _REACH), 130 + 32 * meta.channels, 1, scratch, arrays=2)


STEP = Step(KmeansParams, split, needs, kind="analysis")
