"""`kmeans`: K unnamed classes, fitted once on a coarse level and carried down the pyramid."""

import math
from dataclasses import dataclass
from functools import partial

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
from tilegraph.steps.inputs.wild_values import without_wild_values

_SAMPLE = 50_000  # pixels that the classes are fitted to
_NARROWEST = 32  # pixels; no level narrower than this is used
# Total variation before clustering, on pixels whose deviation is 1.
_SMOOTHING = 8  # iterations
_LAM = 6.0
_EPSILON = 0.02
# On each finer level, only a band along the borders is decided again.
_BAND = 2  # pixels to each side
_SETTLING = 4  # rounds of voting among like neighbours
_ALIKE = 0.5  # deviations
_REACH = 2 * _SMOOTHING + _BAND + _SETTLING


class KmeansParams(Params):
    classes: int = Field(3, ge=2, le=255, description="How many classes; 1 is the darkest.")
    levels: int = Field(
        1, ge=0, le=10, description="Start this many halvings up; smaller things then drop out."
    )


def split(context: Context, params: KmeansParams) -> Image:
    """Smooth a coarse level, cluster it, and settle the borders on each finer level."""
    context = without_wild_values(context)
    engine = context.engine
    top = min(params.levels, max(0, int(math.log2(min(context.meta.shape[1:]) / _NARROWEST))))
    coarse = context.pyramid.level(top)

    sample = sample_pixels(engine, "range", coarse, _SAMPLE)
    known = is_known(sample).all(0)
    smooth = _Smoothing.fitted_to(sample[:, known])
    floats = Out(np.float32, coarse.channels)
    halo = local_tv_halo(_SMOOTHING)
    smoothed = engine.map("smooth", lambda _, block: smooth(block), [coarse], floats, halo=halo)

    # Both samples hold the same places, so pixels without data can be left out of the fit.
    points = sample_pixels(engine, "sample", smoothed, _SAMPLE).T
    centroids = kmeans(points[known] if known.any() else points, params.classes)
    if len(centroids) < params.classes:
        context.warn(f"The image has too few colours for {params.classes} classes.")
    context.summary["centroids"] = (centroids * smooth.unit + smooth.centre).tolist()

    meta = label_meta(context.meta, numbered_classes(range(1, len(centroids) + 1)))
    first = Out(np.uint8) if top else context.out(meta)
    labels: Raster = engine.map(
        "assign", lambda _, planes: _classes(planes, centroids), [smoothed], first
    )
    labels = descend(
        engine,
        "descend",
        partial(_refine, smooth, centroids),
        labels,
        [context.pyramid.level(level) for level in reversed(range(top))],
        halo=(0, _REACH, _REACH),
        last=context.out(meta) if top else None,
    )
    return Image(meta, (labels,))


@dataclass(frozen=True)
class _Smoothing:
    """Pixels centred, scaled to a deviation of 1, and smoothed."""

    centre: np.ndarray  # each channel's mean
    unit: np.float32  # one deviation for all channels

    @classmethod
    def fitted_to(cls, sample: np.ndarray) -> "_Smoothing":
        if not sample.size:
            return cls(np.zeros(len(sample), np.float32), np.float32(1))
        values = sample.astype(np.float64)
        deviation = np.sqrt(values.var(1).mean())
        return cls(values.mean(1).astype(np.float32), np.float32(deviation or 1))

    def __call__(self, block: np.ndarray) -> np.ndarray:
        scaled = np.subtract(block, self.centre.reshape(-1, 1, 1, 1), dtype=np.float32) / self.unit
        np.nan_to_num(scaled, copy=False, nan=0, posinf=0, neginf=0)
        return local_tv(scaled, _LAM, _SMOOTHING, _EPSILON)


def _classes(planes: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    return (nearest(planes, centroids) + 1).astype(np.uint8)


def _refine(
    smooth: _Smoothing, centroids: np.ndarray, tile: Tile, carried: np.ndarray, image: Raster
) -> np.ndarray:
    """The labels from the level above, with the band along their borders decided again."""
    planes = smooth(image.read(tile.read))
    labels = carried[0]
    band = border_band(labels, _BAND)
    labels[band] = _classes(planes[:, band], centroids)
    return settle_band(labels, planes, band, _ALIKE, _SETTLING)


def needs(meta: Meta, params: KmeansParams) -> Needs:
    scratch = 4 * meta.channels / 4**params.levels
    return Needs((0, _REACH, _REACH), 130 + 32 * meta.channels, 1, scratch, arrays=2)


STEP = Step(KmeansParams, split, needs, kind="analysis")
