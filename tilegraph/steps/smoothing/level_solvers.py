"""What denoises one level of the pyramid: a first pass by the chosen method, then a Wiener pass.

A solver takes finite pixels over `tile.read`, and returns those of `tile.write`. They are stabilised,
and each channel is then multiplied by the solver's `gains`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tilegraph.engine import Tile
from tilegraph.graphs.patches import PatchWeights
from tilegraph.io.image import Meta
from tilegraph.region import Triple, triple
from tilegraph.solvers.noise.model import NoiseModel
from tilegraph.solvers.smoothing.collaborative.denoiser import Passes, collaborative_halo
from tilegraph.solvers.smoothing.gaps import FILL_REACH
from tilegraph.solvers.smoothing.regularization import Regularizer
from tilegraph.solvers.smoothing.wiener import WIENER_REACH, wiener
from tilegraph.steps.inputs.scaling import Units
from tilegraph.steps.inputs.spacing import grid_weights
from tilegraph.steps.smoothing.neighbourhood import DenoiseParams, patch_edges
from tilegraph.steps.smoothing.noise import strength
from tilegraph.steps.smoothing.smoother import Smoother

_WINDOW = 7  # pixels; two levels further down it spans four times as many
_CONE = 5  # squared pixels; across planes it is cut to this `PatchWeights.in_cone`
_CHROMA = 0.3  # colour differences tell patches apart less well than brightness does
_LENIENCE = 1.3  # a guide should be smoother than a result, so patches may differ this much more
_OWN = 0.2  # lam of the non-local guide
_TV_LAM, _TV_ITERATIONS, _TV_EPSILON = 1.5, 10, 0.1  # for pixels whose noise is 1
_GUIDE_SHARE = 0.7  # of the result, where the guide has seen other planes and the Wiener pass not


class _Tuning(NamedTuple):
    """Of the usual search across planes, where 2 x 2 pixels share their weights."""

    cone: int  # squared pixels; the window is cut to this `PatchWeights.in_cone`
    lenience: float  # as `_LENIENCE`
    share: float  # as `_GUIDE_SHARE`
    wiener: float  # on the variance in the Wiener pass, whose guide is smoother than in one plane


_FINEST = _Tuning(cone=4, lenience=1.42, share=0.57, wiener=0.4)
_COARSER = _Tuning(cone=2, lenience=1.7, share=0.65, wiener=0.8)  # where things move less far
_SQUARES_OWN = 0.12  # as `_OWN`


@dataclass(frozen=True)
class GraphSolver:
    """For `nonlocal` and `local`."""

    smoother: Smoother  # makes the guide; its `units` scale each channel on its own
    variances: np.ndarray  # (channel, 64), for the Wiener pass
    share: float  # of the guide in the result

    @property
    def halo(self) -> Triple:
        return triple(np.add(self.smoother.halo, (0, WIENER_REACH, WIENER_REACH)))

    @property
    def gains(self) -> np.ndarray:
        return np.diag(self.smoother.units.matrix)

    @property
    def graph_bytes(self) -> float:
        return self.smoother.graph_bytes(gaps=False)

    def __call__(self, tile: Tile, pixels: np.ndarray) -> np.ndarray:
        guided = tile.write.grown((0, WIENER_REACH, WIENER_REACH)) & tile.read
        guide = self.smoother.solve_finite(replace(tile, write=guided), pixels)
        noisy = pixels[:, *guided.within(tile.read)]
        return wiener(
            noisy,
            guide,
            self.variances,
            held=guided,
            bounds=tile.bounds,
            write=tile.write,
            share=self.share,
        )


@dataclass(frozen=True)
class GroupSolver:
    """For `collaborative`."""

    passes: Passes
    graph_bytes: float = 0

    @property
    def gains(self) -> np.ndarray:
        return np.ones(len(self.passes.first))

    @property
    def halo(self) -> Triple:
        depth, side, _ = collaborative_halo(self.passes.frames)
        return depth, side - FILL_REACH, side - FILL_REACH

    def __call__(self, tile: Tile, pixels: np.ndarray) -> np.ndarray:
        return self.passes(pixels, held=tile.read, bounds=tile.bounds, write=tile.write)


LevelSolver = GraphSolver | GroupSolver


def level_solver(meta: Meta, params: DenoiseParams, model: NoiseModel, level: int) -> LevelSolver:
    if params.method == "collaborative":
        first, second = strength.assumed(model, level, strength.GROUPS)
        return GroupSolver(Passes(first, second, params.depth(meta), match_all=not model.colour))
    first, second = strength.assumed(model, level, strength.GRAPH)
    return _graph_solver(meta, params, level, first, second, colour=model.colour)


def brightness_solver(meta: Meta, params: DenoiseParams, model: NoiseModel) -> GraphSolver:
    """For the finest level of the mean of red, green and blue."""
    first, second = strength.assumed(model, 0, strength.GRAPH)
    # The model's first channel is their sum over the root of three.
    return _graph_solver(meta, params, 0, first[:1] / 3, second[:1] / 3, colour=False)


def _graph_solver(
    meta: Meta,
    params: DenoiseParams,
    level: int,
    first: np.ndarray,
    second: np.ndarray,
    *,
    colour: bool,
) -> GraphSolver:
    """From the variances that each of its two passes assumes."""
    deviations = np.sqrt(first[:, 1:].mean(1))
    guide = _local_guide if params.method == "local" else _nonlocal_guide
    smoother = guide(meta, params, deviations, colour)
    variances = smoother.units.matrix**2 @ second
    if not params.uses_squares(meta):
        return GraphSolver(smoother, variances, _GUIDE_SHARE if smoother.halo[0] else 0)
    tuning = _COARSER if level else _FINEST
    return GraphSolver(_on_squares(smoother, tuning), tuning.wiener * variances, tuning.share)


def _on_squares(guide: Smoother, tuning: _Tuning) -> Smoother:
    assert isinstance(guide.edges, PatchWeights)
    scale = guide.edges.scale * tuning.lenience / _LENIENCE
    edges = replace(guide.edges.in_cone(tuning.cone), scale=scale)
    return replace(guide, model=Regularizer(2, _SQUARES_OWN, 1), edges=edges, squares=True)


def _nonlocal_guide(
    meta: Meta, params: DenoiseParams, deviations: np.ndarray, colour: bool
) -> Smoother:
    gains = 1 / deviations
    if colour:
        gains = np.array([1, _CHROMA, _CHROMA]) / np.maximum(deviations, deviations[0])
        gains /= np.sqrt(np.mean((gains * deviations) ** 2))
    channels = len(gains) ** 2 / ((gains * deviations) ** 4).sum()  # as many as really count
    patch = params.patch or (3 if colour and params.depth(meta) == 1 else None)
    narrow = params.model_copy(update={"window": params.window or _WINDOW, "patch": patch})
    edges = patch_edges(meta, narrow, channels)
    if params.has_usual_window(meta):
        edges = edges.in_cone(_CONE)
    edges = replace(edges, scale=_LENIENCE * edges.scale)
    return Smoother(Regularizer(2, _OWN, 1), 1, edges, _scaling(gains))


def _local_guide(
    meta: Meta, params: DenoiseParams, deviations: np.ndarray, colour: bool
) -> Smoother:
    units = np.full(3, deviations.max()) if colour else deviations
    channels = ((deviations / units) ** 2).sum()
    edges = grid_weights(meta, deep=params.depth(meta) > 1)
    lam = _TV_LAM * np.sqrt(sum(edges) / 2) / channels**0.4
    iterations = _TV_ITERATIONS if len(edges) == 2 else 4  # as many as one round holds
    return Smoother(Regularizer(1, lam, _TV_EPSILON), iterations, edges, _scaling(1 / units))


def _scaling(gains: np.ndarray) -> Units:
    return Units(np.diag(gains), np.zeros(len(gains)))
