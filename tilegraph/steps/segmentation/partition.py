"""`partition`: two phases with a short border, their means taken over the whole image."""

import operator
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

from tilegraph.engine import Tile, sample_pixels
from tilegraph.engine.sizing import Needs
from tilegraph.io.image import Image, LabelClass, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Mapped
from tilegraph.solvers.basics.clustering import kmeans
from tilegraph.solvers.segmentation.two_phase import phase_cost
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context, is_known
from tilegraph.steps.inputs.label_images import label_meta
from tilegraph.steps.inputs.scaling import Units, standard_units
from tilegraph.steps.inputs.spacing import grid_weights
from tilegraph.steps.inputs.wild_values import without_wild_values
from tilegraph.steps.smoothing.tv_rounds import total_variation, tv_halo, tv_memory

_CLASSES = {0: LabelClass("Dark phase", (0, 0, 0)), 1: LabelClass("Bright phase", (255, 200, 0))}
_SAMPLE = 50_000  # pixels that give the first means
_ROUNDS = 8  # of cutting and taking the means again, at most
_STEADY = 0.02  # of the distance between the means; a smaller move ends the rounds
_TOLERANCE = 0.06  # of each cut, whose cost runs from -1 to 1
_GRAIN = 4096  # steps in a deviation; sums of whole steps do not depend on their order


class PartitionParams(Params):
    model: Literal["chan-vese", "rof"] = Field(
        "chan-vese", description="Find the phases' means; or take the darkest and brightest values."
    )
    lam: float = Field(
        1, ge=1e-6, le=1e4, description="Fidelity; a smaller one gives a shorter border."
    )


def partition(context: Context, params: PartitionParams) -> Image:
    """Cut between two means, take the means of the two sides, and repeat until they are steady."""
    context = without_wild_values(context)
    engine = context.engine
    units = standard_units(context)
    sample = sample_pixels(engine, "pixels", context.raster, _SAMPLE)
    known = is_known(sample).all(0)
    sample = sample[:, known] if known.any() else np.zeros_like(sample)
    means = _ends(sample, units) if params.model == "rof" else _two_means(sample, units)

    for number in range(_ROUNDS):
        gain = Mapped(units.view(context.raster), partial(_gain, means), channels=1)
        phase: Raster = total_variation(
            engine, f"cut-{number}", gain, 1 / params.lam, _TOLERANCE, _weights(context.meta)
        )
        if params.model == "rof":
            break
        inputs = [context.raster, phase]
        sums = engine.reduce(f"means-{number}", partial(_totals, units), inputs, operator.add)
        if sums is None or not sums[:, -1].all():
            break
        before = means
        means = sums[:, :-1] / sums[:, -1:]
        if np.linalg.norm(means - before) < _STEADY * np.linalg.norm(means[1] - means[0]):
            break

    context.summary["means"] = (np.linalg.solve(units.matrix, means.T).T + units.centre).tolist()
    labels = Mapped(phase, lambda block: block > 0, dtype=np.uint8)
    return Image(label_meta(context.meta, _CLASSES), (labels,))


def _ends(sample: np.ndarray, units: Units) -> np.ndarray:
    """The darkest and the brightest values, as (2, channel), past the tails of the noise."""
    low, high = np.quantile(sample, (0.001, 0.999), 1)
    # Objects that cover under a thousandth of the image lie beyond those, and are the phase.
    far = 2 * (high - low)
    least, greatest = sample.min(1), sample.max(1)
    low = np.where(least < low - far, least, low)
    high = np.where(greatest > high + far, greatest, high)
    return units(np.stack([low, high], 1)).T


def _two_means(sample: np.ndarray, units: Units) -> np.ndarray:
    """The centres of two clusters, as (2, channel), the darker first."""
    means = kmeans(units(sample).T, 2)[[0, -1]]
    brightness = np.linalg.solve(units.matrix, means.T).sum(0)
    return means[np.argsort(brightness, kind="stable")]


def _totals(units: Units, tile: Tile, block: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """For each phase, the sum of each channel and then of 1, over the pixels that hold data."""
    planes = units(block)
    columns = np.concatenate([planes, np.ones_like(planes[:1])])
    steps = np.rint(columns * _GRAIN).astype(np.int64)
    known = is_known(block).all(0)
    return np.stack([steps[:, known & side].sum(1) for side in (phase[0] <= 0, phase[0] > 0)])


def _gain(means: np.ndarray, planes: np.ndarray) -> np.ndarray:
    return -phase_cost(planes, means)


def _weights(meta: Meta) -> tuple[float, ...]:
    return grid_weights(meta, deep=meta.shape[0] > 1)


def needs(meta: Meta, params: PartitionParams) -> Needs:
    memory = tv_memory(1, _weights(meta)) + 24 * meta.channels
    return Needs(tv_halo(_weights(meta)), memory, output=1, scratch=120, arrays=8)


STEP = Step(PartitionParams, partition, needs, kind="analysis")
