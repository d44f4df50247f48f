"""The noise of an image, fitted from a sample of it: a curve for each channel, and a spectrum."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tilegraph.solvers.basics.colour import OPPONENT, mix
from tilegraph.solvers.noise.blocks import ORDER, SIDE, Blocks
from tilegraph.solvers.noise.curve import Curve
from tilegraph.solvers.noise.spectrum import measure_spectrum, white_spectrum
from tilegraph.solvers.noise.stabilise import Stabiliser
from tilegraph.solvers.noise.survey import NOISELESS, SILENT, Survey, survey

Kind = Literal["white", "photon", "correlated"]


@dataclass(frozen=True)
class NoiseModel:
    """After `Stabiliser(curves)`, and `OPPONENT` if `colour`, the noise has this `spectrum`."""

    kind: Kind
    curves: tuple[Curve, ...]  # for each channel
    spectrum: np.ndarray  # variances as (level of the pyramid, channel, ring of frequencies)
    colour: bool = False
    certainty: float = 1  # from 0 to 1: over how much of the range of brightness noise was seen


def white_model(channels: int, *, colour: bool) -> NoiseModel:
    """Of even white noise with variance 1."""
    curves = (Curve.even(1),) * channels
    return NoiseModel("white", curves, white_spectrum(np.ones(channels)), colour)


def fit_noise(
    sample: np.ndarray, *, colour: bool, film: bool = False, kind: Kind | None = None
) -> NoiseModel | None:
    """The noise of a float32 (channel, window, y, x) sample with values near 1, and NaN for gaps.

    `film` says that the windows are from many frames, and `kind` overrides the choice.

    The result is None where one deviation for each channel says all that is known: the noise is
    white and even and leaves the picture's fine detail showing, or it cannot be told from the picture.
    """
    surveys = [survey(group, film=film) for group in ([sample] if colour else sample[:, None])]
    trusted = [found for found in surveys if found and (kind or found.convincing)]
    if not trusted:
        return None
    certainty = 1 if kind else max(found.certainty for found in trusted)
    chosen = kind or _choose(trusted, sample if colour else None)
    if chosen is None:
        return None

    if not colour:
        curves = [_curve(found, trust=bool(kind)) for found in surveys]
    elif trusted[0].tilted:  # a camera has mixed the channels, so their noise follows brightness
        curves = [trusted[0].curve] * 3
    else:
        curves = [_curve(survey(planes[None], film=film), trust=True) for planes in sample]

    planes = Stabiliser(curves)(sample)
    if colour:
        planes = mix(OPPONENT, planes)
    if chosen == "correlated":
        spectrum = measure_spectrum(planes, surveys, colour=colour)
    else:
        spectrum = white_spectrum(_colour_variances(planes) if colour else np.ones(len(planes)))
    return NoiseModel(chosen, tuple(curves), np.maximum(spectrum, SILENT), colour, certainty)


def _choose(surveys: list[Survey], rgb: np.ndarray | None) -> Kind | None:
    if any(found.tilted or found.patchy for found in surveys):
        return "correlated"
    if rgb is not None and surveys[0].is_tilted(rgb[0] - rgb[2]):  # colour stored at half size
        return "correlated"
    if any(found.uneven for found in surveys):
        return "photon"
    return "white" if all(found.faint for found in surveys) else None


def _curve(found: Survey | None, *, trust: bool) -> Curve:
    """A channel in which no noise was seen gets the least that it can have."""
    if found is None:
        return Curve.even(NOISELESS)
    return found.curve if trust or found.convincing else Curve.even(found.least)


def _colour_variances(planes: np.ndarray) -> np.ndarray:
    """Of white noise that is 1 in red, green and blue: 1 each, unless the three share it."""
    high = np.array([Blocks.of(channel, SIDE).band(ORDER > 6) for channel in planes])
    high = high[:, np.isfinite(high).all(0) & (high[0] > 0)]
    variances = np.median(high, 1) if high.size else np.ones(3)
    return variances if variances[0] > 2 * variances[1:].max() else np.ones(3)
