"""The parameters that choose a pixel graph and an energy on it, and their defaults for an input."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field

from tilegraph.graphs.lattice import window_offsets
from tilegraph.graphs.patches import PatchWeights, sampled_offsets
from tilegraph.io.image import Meta
from tilegraph.solvers.basics.colour import OPPONENT
from tilegraph.solvers.smoothing.regularization import Regularizer
from tilegraph.steps.base import Params
from tilegraph.steps.inputs.levels import is_colour, pooled
from tilegraph.steps.inputs.spacing import spacing

_CHROMA = 0.5  # colour differences tell patches apart less well than brightness does


def _odd(value: int) -> int:
    if value % 2 == 0:
        raise ValueError("should be odd")
    return value


Odd = Annotated[int, AfterValidator(_odd)]


class SmoothingParams(Params):
    p: float | None = Field(
        None,
        gt=0,
        allow_inf_nan=True,
        description="2 blurs, 1 keeps edges, below 1 flattens; or inf.",
    )
    lam: float | None = Field(
        None, ge=0, description="Fidelity to the input, for pixels in the file's units."
    )
    iterations: int | None = Field(None, ge=1, le=100_000, description="Solver iterations.")
    isotropic: bool = Field(True, description="One norm over all of a pixel's edges.")
    patch: Odd | None = Field(None, ge=1, le=15, description="Patch width. Default: 3 or 5.")
    window: Odd | None = Field(
        None, ge=3, le=41, description="Search width. Default: 11, or 7 across frames."
    )
    frames: Odd | None = Field(
        None, ge=1, le=21, description="Frames or slices searched; 1 for each alone. Default: 5."
    )
    neighbours: Literal["all", "nearest", "sampled"] = Field(
        "all", description="Which pixels of the window: all, the k nearest patches, or a fixed 30%."
    )
    k: int = Field(12, ge=1, description="How many nearest patches.")

    def depth(self, meta: Meta) -> int:
        """The width of the search across planes: fewer slices, the further apart they lie."""
        planes = meta.slices if meta.slices > 1 else meta.frames
        radius = self.frames // 2 if self.frames else int(np.clip(6 // spacing(meta)[0], 1, 2))
        return 2 * min(radius, planes - 1) + 1

    def has_usual_window(self, meta: Meta) -> bool:
        """Whether the search spans planes, and the user has left its shape alone."""
        return self.depth(meta) > 1 and self.window is None and self.neighbours == "all"

    def model(self, p: float, lam: float, epsilon: float, unit: float) -> Regularizer:
        """The energy for pixels divided by `unit`. `lam` is its default, in those units."""
        if self.lam is not None:
            lam = min(self.lam * _lam_factor(p, unit), 1e20)
        return Regularizer(p, float(lam), epsilon, self.isotropic)

    @staticmethod
    def file_lam(model: Regularizer, unit: float) -> float:
        return model.lam / _lam_factor(model.p, unit)


class DenoiseParams(SmoothingParams):
    method: Literal["nonlocal", "local", "collaborative", "wavelet"] = Field(
        "nonlocal", description="local is the quickest; collaborative the best, and the slowest."
    )
    sigma: float | None = Field(
        None, ge=0, description="The noise's deviation, in the file's units. Default: estimated."
    )
    noise: Literal["auto", "white", "photon", "correlated"] = Field(
        "auto",
        description="photon grows with brightness; correlated is also blurred, as by a camera or "
        "a codec. auto chooses, or with --sigma means white.",
    )
    hot_pixels: bool | None = Field(
        None, description="Repair hot and dead pixels. Default: yes, unless --sigma is given."
    )
    select: Literal["persistent", "lloyd-max", "split-merge", "fuzzy", "palette"] = Field(
        "persistent", description="For wavelet: which maxima count as edges."
    )

    def uses_squares(self, meta: Meta) -> bool:
        """Whether, at three scales, 2 x 2 pixels share their weights, as in `square_means`."""
        return self.method == "nonlocal" and self.has_usual_window(meta) and self.patch is None

    @property
    def is_white(self) -> bool:
        """Whether the user has said that the noise is white."""
        return self.noise == "white" or (self.noise == "auto" and self.sigma is not None)

    @property
    def repairs(self) -> bool:
        return self.sigma is None if self.hot_pixels is None else self.hot_pixels

    @property
    def sets_energy(self) -> bool:
        """Whether the user has chosen what is minimised, or for how long."""
        chosen = (self.p, self.lam, self.iterations) != (None, None, None) or not self.isotropic
        return chosen and self.method in ("nonlocal", "local")


def _lam_factor(p: float, unit: float) -> float:
    return 1 if p == math.inf else math.exp(np.clip((2 - p) * math.log(unit), -200, 200))


def even_basis(meta: Meta, unit: np.ndarray) -> tuple[np.ndarray, float]:
    """The matrix that brings `unit` to at most 1, and how many channels then really count.

    Colours keep their angles.
    """
    if is_colour(meta):
        return np.eye(3) / unit.max(), float(((unit / unit.max()) ** 2).sum())
    return np.diag(1 / unit), meta.channels


def patch_basis(meta: Meta, noise: np.ndarray) -> tuple[np.ndarray, float]:
    """The same for comparing patches: the mean square of the noise becomes 1."""
    if not is_colour(meta):
        return even_basis(meta, noise)
    gains = np.array([1, _CHROMA, _CHROMA]) / np.maximum(noise, noise[0])
    gains /= pooled(gains * noise)
    return gains[:, None] * OPPONENT, 9 / float(((gains * noise) ** 4).sum())


def patch_edges(meta: Meta, params: SmoothingParams, channels: float) -> PatchWeights:
    """For pixels whose noise is 1."""
    frames = params.depth(meta)
    patch = params.patch or (3 if channels > 1.5 and frames == 1 else 5)
    half = (params.window or (11 if frames == 1 else 7)) // 2
    radius = frames // 2, half, half
    offsets = sampled_offsets(radius) if params.neighbours == "sampled" else window_offsets(radius)
    # The more values a patch holds, the less noise moves its distance, and the sharper the test.
    scale = (1.35 if frames == 1 else 1.15) / (patch**2 * channels) ** 0.25
    prior = np.exp(-((offsets * spacing(meta)) ** 2).sum(1) / (2 * max(half, 5) ** 2))
    nearest = params.k if params.neighbours == "nearest" else None
    return PatchWeights(offsets, patch, scale, 2, np.maximum(prior, 1e-6), nearest)
