"""`partition`: two phases with a short border, their means taken over the whole image."""

import operator
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

from tilegraph.engine import Tile, sample_pixels
from tilegraph.engine.sizing import Needs
from tilegraph.io.image import Image, LabelClass, Meta
from tilegraph.io.image.views import Mapped
from tilegraph.solvers.basics.clustering import kmeans
from tilegraph.solvers.segmentation.two_phase import phase_cost
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.label_images import label_meta
from tilegraph.steps.inputs.scaling import standard_units
from tilegraph.steps.inputs.spacing import grid_weights
from tilegraph.steps.smoothing.tv_rounds import total_variation, tv_halo, tv_memory

_CLASSES = {0: LabelClass("Dark phase", (0, 0, 0)), 1: LabelClass("Bright phase", (255, 200, 0))}
_SAMPLE, _ROUNDS, _STEADY = 50_000, 8, 0.02
_TOLERANCE, _GRAIN = 0.06, 4096


class PartitionParams(Params):
    model: Literal["chan-vese", "rof"] = Field(
        "chan-vese", description="Find the phases' means; or take the darkest and brightest values."
    )
    lam: float = Field(
        1, gt=0, le=1e4, description="Fidelity; a smaller one gives a shorter border."
    )


def partition(context: Context, params: PartitionParams) -> Image:
    engine, meta, units = context.engine, context.meta, standard_units(context)
    image = units.view(context.raster)
    sample = sample_pixels(engine, "pixels", context.raster, _SAMPLE)
    if params.model == "rof":
        means = units(np.nanquantile(sample, (0.001, 0.999), 1).T).T
    else:
        means = kmeans(units(sample).T, 2)[[0, -1]]
        means = means[np.argsort(np.linalg.solve(units.matrix, means.T).sum(0), kind="stable")]

    def totals(tile: Tile, planes: np.ndarray, phase: np.ndarray) -> np.ndarray:
        columns = np.rint(np.concatenate([planes, np.ones_like(planes[:1])]) * _GRAIN).astype(
            np.int64
        )
        return np.stack([columns[:, side].sum(1) for side in (phase[0] <= 0, phase[0] > 0)])

    for number in range(_ROUNDS):
        gain = Mapped(image, partial(_gain, means), channels=1)
        phase = total_variation(
            engine, f"cut-{number}", gain, 1 / params.lam, _TOLERANCE, _weights(meta)
        )
        if params.model == "rof":
            break
        sums = engine.reduce(f"means-{number}", totals, [image, phase], operator.add)
        if sums is None or not sums[:, -1].all():
            break
        before, means = means, sums[:, :-1] / sums[:, -1:]
        if np.linalg.norm(means - before) < _STEADY * np.linalg.norm(means[1] - means[0]):
            break
    context.summary["means"] = (np.linalg.solve(units.matrix, means.T).T + units.centre).tolist()
    return Image(
        label_meta(meta, _CLASSES), (Mapped(phase, lambda block: block > 0, dtype=np.uint8),)
    )


def _gain(means: np.ndarray, planes: np.ndarray) -> np.ndarray:
    return -phase_cost(planes, means)


def _weights(meta: Meta) -> tuple[float, ...]:
    return grid_weights(meta, deep=meta.shape[0] > 1)


def needs(meta: Meta, params: PartitionParams) -> Needs:
    memory = tv_memory(1, _weights(meta)) + 24 * meta.channels
    return Needs(tv_halo(_weights(meta)), memory, output=1, scratch=120, arrays=8)


STEP = Step(PartitionParams, partition, needs, kind="analysis")
