"""`spectral`: key points, embedded and clustered once for the whole image, then propagated."""

from functools import partial

import numpy as np
from pydantic import Field

from tilegraph.engine import Engine, Out, Tile, descend, sample_pixels
from tilegraph.engine.sizing import Needs
from tilegraph.graphs.builders import knn
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Mapped, halved_shape
from tilegraph.region import Region
from tilegraph.solvers.basics.clustering import kmeans, nearest
from tilegraph.solvers.basics.colour import mix
from tilegraph.solvers.basics.filters import blur, blur_reach
from tilegraph.solvers.segmentation.band import border_band, settle_band
from tilegraph.solvers.segmentation.diffusion import diffusion_map
from tilegraph.solvers.wavelets import wavelet
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.label_images import label_meta, numbered_classes
from tilegraph.steps.inputs.scaling import standard_units
from tilegraph.steps.inputs.wild_values import without_wild_values

_SCALES, _LEVEL = 3, 2  # textures are described by three wavelet scales, on every fourth pixel
_KEYS, _NEIGHBOURS = 1000, 150
# Of points this many scales apart, at least this share lie in one texture.
_APART, _WITHIN = 3, 0.85
_STEADIEST = 0.02  # no feature is taken to vary less
_COLOUR, _QUIET = 1.5, 0.02  # the weight of colour beside log energy; and the floor of that energy
_BAND, _SETTLING = 2, 8


class SpectralParams(Params):
    classes: int = Field(2, ge=2, le=64, description="How many textures.")
    scale: float = Field(8, ge=1, le=64, description="Pixels over which a texture is judged.")

    @property
    def reach(self) -> int:
        return wavelet.reach(_SCALES) + blur_reach(self.scale) + 1


def spectral(context: Context, params: SpectralParams) -> Image:
    context = without_wild_values(context)
    engine, meta, reach, units = context.engine, context.meta, params.reach, standard_units(context)
    image, stride = units.view(context.raster), 2**_LEVEL

    def describe(tile: Tile) -> np.ndarray:
        write = tile.write.finer(stride) & Region.of(meta.shape)
        part = Tile(0, write, write.grown((0, reach, reach)) & Region.of(meta.shape), tile.bounds)
        frames = []
        for planes in part.mirrored(image.read(part.read), reach).swapaxes(0, 1):
            details = (
                abs(wavelet.forward(planes, _SCALES).details).sum(2).reshape(-1, *planes.shape[1:])
            )
            pooled = np.stack(
                [
                    blur(plane, params.scale)[reach:-reach:stride, reach:-reach:stride]
                    for plane in (*details, *planes)
                ]
            )
            frames.append(
                np.concatenate(
                    [np.log(pooled[: 2 * _SCALES] + _QUIET), _COLOUR * pooled[2 * _SCALES :]]
                )
            )
        return np.stack(frames, 1)

    small = engine.scoped(
        "coarse", (engine.tile[0], *(max(side // stride, 32) for side in engine.tile[1:]))
    )
    out = Out(np.float32, 2 * _SCALES + meta.channels)
    features: Raster = small.map("describe", describe, halved_shape(meta.shape, _LEVEL), out)
    whitening = _whitening(small, features, max(1, round(_APART * params.scale / stride)))
    features = Mapped(features, partial(mix, whitening))
    keys = np.unique(sample_pixels(engine, "keys", features, _KEYS).T, axis=0)
    if len(keys) <= params.classes:
        raise context.refuse(f"is too small or too flat for {params.classes} classes")
    clusters = engine.once("cluster", lambda: _cluster(keys, params.classes))
    coarse = engine.map(
        "assign", lambda _, block: clusters[nearest(block, keys)], [features], Out(np.uint8)
    )

    def refine(tile: Tile, carried: np.ndarray, finer: Raster) -> np.ndarray:
        return settle_band(
            carried[0], finer.read(tile.read), border_band(carried[0], _BAND), 2, _SETTLING
        )

    result = label_meta(meta, numbered_classes(range(1, params.classes + 1)))
    finer, halo = (
        [units.view(context.pyramid.level(k)) for k in range(_LEVEL, -1, -1)],
        (0, _BAND + _SETTLING, _BAND + _SETTLING),
    )
    return Image(
        result,
        (descend(engine, "settle", refine, coarse, finer, halo=halo, last=context.out(result)),),
    )


def _whitening(engine: Engine, features: Raster, apart: int) -> np.ndarray:
    """The matrix that brings to 1 how features vary within a texture, as between nearby points."""

    def steps(tile: Tile, block: np.ndarray) -> np.ndarray:
        wide = tile.mirrored(block, apart)
        here = wide[..., apart:-apart, apart:-apart]
        across, down = wide[..., apart:-apart, 2 * apart :], wide[..., 2 * apart :, apart:-apart]
        return np.concatenate([across - here, down - here])

    out = Out(np.float32, 2 * features.channels)
    stored = engine.map("steps", steps, [features], out, halo=(0, apart, apart))
    sample = np.hstack(np.split(sample_pixels(engine, "step-sample", stored, 10 * _KEYS), 2))
    sample, matrix = sample.astype(np.float64), np.eye(features.channels)
    for _ in range(3):  # the largest steps cross a border
        sizes = np.linalg.norm(matrix @ sample, axis=0)
        within = sample[:, sizes <= np.quantile(sizes, _WITHIN)]
        variances, axes = np.linalg.eigh(within @ within.T / within.shape[1])
        matrix = (axes / np.sqrt(abs(variances) + _STEADIEST**2)).T
    return matrix


def _cluster(keys: np.ndarray, classes: int) -> np.ndarray:
    coordinates = diffusion_map(knn(keys, _NEIGHBOURS), classes - 1)
    return (nearest(coordinates.T, kmeans(coordinates, classes)) + 1).astype(np.uint8)


def needs(meta: Meta, params: SpectralParams) -> Needs:
    return Needs((0, params.reach, params.reach), 130 + 80 * meta.channels, 1, scratch=9, arrays=3)


STEP = Step(SpectralParams, spectral, needs, kind="analysis")
