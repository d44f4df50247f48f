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
from tilegraph.solvers.basics.blur import blur, blur_reach
from tilegraph.solvers.basics.clustering import kmeans, nearest
from tilegraph.solvers.basics.colour import mix
from tilegraph.solvers.segmentation.band import border_band, settle_band
from tilegraph.solvers.segmentation.diffusion import diffusion_map
from tilegraph.solvers.wavelets import wavelet
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.label_images import label_meta, numbered_classes
from tilegraph.steps.inputs.scaling import standard_units
from tilegraph.steps.inputs.wild_values import without_wild_values

_SCALES = 3  # wavelet scales that describe a texture
_LEVEL = 2  # the pyramid level that it is described on
_STRIDE = 2**_LEVEL
_COLOUR = 1.5  # the weight of colour beside log energy
_QUIET = 0.02  # the floor of that energy, in deviations
_KEYS = 1000  # points that are clustered; every other takes its nearest one's class
_NEIGHBOURS = 150  # of each key point in their graph
# Of points this many scales apart, at least this share lie in one texture.
_APART = 3
_WITHIN = 0.85
_STEADIEST = 0.02  # no feature is taken to vary less
# On each finer level, only a band along the borders is decided again.
_BAND = 2  # pixels to each side
_SETTLING = 8  # rounds of voting among like neighbours
_ALIKE = 2  # deviations


class SpectralParams(Params):
    classes: int = Field(2, ge=2, le=64, description="How many textures.")
    scale: float = Field(8, ge=1, le=64, description="Pixels over which a texture is judged.")

    @property
    def reach(self) -> int:
        return wavelet.reach(_SCALES) + blur_reach(self.scale) + 1


def spectral(context: Context, params: SpectralParams) -> Image:
    """Describe the texture everywhere, cluster key points, and carry their classes down."""
    context = without_wild_values(context)
    engine = context.engine
    units = standard_units(context)
    features = _features(engine, units.view(context.raster), params)

    keys = np.unique(sample_pixels(engine, "keys", features, _KEYS).T, axis=0)
    if len(keys) <= params.classes:
        raise context.refuse(f"is too small or too flat for {params.classes} classes")
    clusters = engine.once("cluster", lambda: _cluster(keys, params.classes))
    coarse = engine.map(
        "assign", lambda _, block: clusters[nearest(block, keys)], [features], Out(np.uint8)
    )

    meta = label_meta(context.meta, numbered_classes(range(1, params.classes + 1)))
    finer = [units.view(context.pyramid.level(k)) for k in range(_LEVEL, -1, -1)]
    halo = 0, _BAND + _SETTLING, _BAND + _SETTLING
    labels = descend(engine, "settle", _settle, coarse, finer, halo=halo, last=context.out(meta))
    return Image(meta, (labels,))


def _features(engine: Engine, image: Raster, params: SpectralParams) -> Raster:
    """On `_LEVEL`, each pixel's texture, scaled so that it varies by 1 within one texture."""
    depth, *sides = engine.tile
    small = engine.scoped("coarse", (depth, *(max(side // _STRIDE, 32) for side in sides)))
    out = Out(np.float32, 2 * _SCALES + image.channels)
    describe = partial(_describe, image, params.scale, params.reach)
    features = small.map("describe", describe, halved_shape(image.shape, _LEVEL), out)
    whitening = _whitening(small, features, max(1, round(_APART * params.scale / _STRIDE)))
    return Mapped(features, partial(mix, whitening))


def _describe(image: Raster, scale: float, reach: int, tile: Tile) -> np.ndarray:
    """For a tile of the coarse level: the log energy of each wavelet band, and the mean colour."""
    whole = Region.of(image.shape)
    write = tile.write.finer(_STRIDE) & whole
    fine = Tile(0, write, write.grown((0, reach, reach)) & whole, tile.bounds)
    own = slice(reach, -reach, _STRIDE)
    frames = []
    for planes in fine.mirrored(image.read(fine.read), reach).swapaxes(0, 1):
        bands = abs(wavelet.forward(planes, _SCALES).details).sum(2).reshape(-1, *planes.shape[1:])
        energies = np.stack([blur(band, scale)[own, own] for band in bands])
        colours = np.stack([blur(plane, scale)[own, own] for plane in planes])
        frames.append(np.concatenate([np.log(energies + _QUIET), _COLOUR * colours]))
    return np.stack(frames, 1)


def _settle(tile: Tile, carried: np.ndarray, image: Raster) -> np.ndarray:
    band = border_band(carried[0], _BAND)
    return settle_band(carried[0], image.read(tile.read), band, _ALIKE, _SETTLING)


def _whitening(engine: Engine, features: Raster, apart: int) -> np.ndarray:
    """The matrix that brings to 1 how features vary within a texture, as between nearby points."""

    def steps(tile: Tile, block: np.ndarray) -> np.ndarray:
        wide = tile.mirrored(block, apart)
        here = wide[..., apart:-apart, apart:-apart]
        across = wide[..., apart:-apart, 2 * apart :]
        down = wide[..., 2 * apart :, apart:-apart]
        return np.concatenate([across - here, down - here])

    out = Out(np.float32, 2 * features.channels)
    stored = engine.map("steps", steps, [features], out, halo=(0, apart, apart))
    sample = np.hstack(np.split(sample_pixels(engine, "step-sample", stored, 10 * _KEYS), 2))
    sample = sample.astype(np.float64)
    matrix = np.eye(features.channels)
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
