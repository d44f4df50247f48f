"""The noise of an image, fitted from a sample of it: a curve for each channel, and a spectrum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from tilegraph.solvers.basics.colour import OPPONENT
from tilegraph.solvers.noise.blocks import ORDER, RING, SIDE, Blocks
from tilegraph.solvers.noise.curve import Curve
from tilegraph.solvers.noise.flicker import Flicker, aligned, change, find_flicker
from tilegraph.solvers.noise.spectrum import changing_spectrum, measure_spectrum, white_spectrum
from tilegraph.solvers.noise.stabilise import Stabiliser
from tilegraph.solvers.noise.survey import NOISELESS, PLAIN, SILENT, Survey, survey

Kind = Literal["white", "photon", "correlated"]

_CERTAINTIES = 0.3, 0.6  # between these, the noise goes from its least share to all of its variance
_LEAST_SHARE = 1 / 3
# A deviation times its certainty, as a share of white: between these, correlated noise goes from the
# grain of a clean photograph to noise. They are 1.1 and 1.6 levels of 255; high ISO gives 1.7 or more.
_GRAIN = 0.0043, 0.0063
_STRONGEST_COLOURLESS = 0.02  # of white: the most that a camera leaves in brightness alone
_FEW_STEPS = 3  # what is left of noise with a greater deviation spreads the rounding
_CAMERA = 0.6  # the least certainty in that test of noise with a camera's steep spectrum
_STILL, _MOVING = 0.5, 0.22  # flicker's certainty in that test: motion leaves some in clean video


@dataclass(frozen=True)
class NoiseModel:
    """After `Stabiliser(curves)`, and `OPPONENT` if `colour`, the noise has this `spectrum`."""

    kind: Kind
    curves: tuple[Curve, ...]  # for each channel
    spectrum: np.ndarray  # variances as (level of the pyramid, channel, ring of frequencies)
    colour: bool = False
    share: float = 1  # of the variance: how much is taken for noise, and not texture or grain


def white_model(channels: int, *, colour: bool) -> NoiseModel:
    """Of even white noise with variance 1."""
    curves = (Curve.even(1),) * channels
    return NoiseModel("white", curves, white_spectrum(np.ones(channels)), colour)


def fit_noise(
    sample: np.ndarray,
    *,
    colour: bool,
    white: float = 0,
    dim_step: float = 0,
    later: Callable[[], np.ndarray] | None = None,
    kind: Kind | None = None,
) -> NoiseModel | None:
    """The noise of a float32 (channel, window, y, x) sample with values near 1, and NaN for gaps.

    `white` is the span from black to the brightest parts, beside which faint grain is no noise.
    `dim_step` is the step between whole numbers, if most pixels lie only a few steps above zero.
    `later` reads the same windows a few planes on, in a video or a volume. `kind` overrides the choice.

    The result is None where one deviation for each channel says all that is known: the noise is
    white and even and leaves the picture's fine detail showing, or it cannot be told from the picture.
    """
    surveys = [survey(group) for group in ([sample] if colour else sample[:, None])]
    certainty = max((found.certainty for found in surveys if found), default=0)
    if later and any(surveys) and certainty <= PLAIN:
        moved = aligned(sample, later())
        flickers = _flickers(sample, moved, colour)
        if any(flickers):
            changing = _from_flicker(sample, moved, flickers, surveys, colour=colour, kind=kind)
            if kind or changing.kind == "white":
                return changing if kind else None
            still = all(found.still for found in flickers if found)
            return _unless_grain(changing, sample, white / (_STILL if still else _MOVING))

    model = _from_floors(sample, surveys, colour, kind, dim_step)
    if model is None or kind:
        return model
    if not later and _is_texture(model, surveys, sample, white):
        return None
    model = replace(model, share=float(np.interp(certainty, _CERTAINTIES, (_LEAST_SHARE, 1))))
    if any(found.steep for found in surveys if found):
        certainty = max(certainty, _CAMERA)
    return _unless_grain(model, sample, white / certainty)


def _is_texture(
    model: NoiseModel, surveys: list[Survey | None], sample: np.ndarray, white: float
) -> bool:
    """A small piece of tissue is as evenly rough as noise, and has no flat area to show otherwise."""
    if model.kind != "correlated" or not any(found.like_picture for found in surveys if found):
        return False
    return 0 < _STRONGEST_COLOURLESS * white < _deviation(model, sample)


def _unless_grain(model: NoiseModel, sample: np.ndarray, white: float) -> NoiseModel | None:
    """None if the noise is no more than the grain of a clean photograph; near that, a gentler model.

    Photon noise always counts: it matters in the dim parts, however bright the others are.
    """
    if model.kind != "correlated" or not white:
        return model
    noticed = np.interp(_deviation(model, sample) / white, _GRAIN, (0, 1))
    share = float(np.clip(noticed, _LEAST_SHARE, model.share))
    return replace(model, share=share) if noticed else None


def _from_floors(
    sample: np.ndarray,
    surveys: list[Survey | None],
    colour: bool,
    kind: Kind | None,
    dim_step: float,
) -> NoiseModel | None:
    """From the flat areas of single planes."""
    trusted = [found for found in surveys if found and (kind or found.convincing)]
    chosen = trusted and (kind or _choose(trusted, dim_step))
    if not chosen:
        return None

    if not colour:
        curves = [_curve(found, trust=bool(kind)) for found in surveys]
    elif trusted[0].tilted:  # a camera has mixed the channels, so their noise follows brightness
        curves = [trusted[0].curve] * 3
    else:
        curves = [_curve(survey(planes[None]), trust=True) for planes in sample]

    planes = Stabiliser(curves)(sample, OPPONENT if colour else None)
    if chosen == "correlated":
        spectrum = measure_spectrum(planes, surveys, colour=colour)
    else:
        spectrum = white_spectrum(_colour_variances(planes) if colour else np.ones(len(planes)))
    return NoiseModel(chosen, tuple(curves), np.maximum(spectrum, SILENT), colour)


def _flickers(sample: np.ndarray, later: np.ndarray, colour: bool) -> list[Flicker | None]:
    pairs = [(sample.mean(0), later.mean(0))] if colour else zip(sample, later, strict=True)
    return [find_flicker(*pair) for pair in pairs]


def _from_flicker(
    sample: np.ndarray,
    later: np.ndarray,
    flickers: list[Flicker | None],
    surveys: list[Survey | None],
    *,
    colour: bool,
    kind: Kind | None,
) -> NoiseModel:
    """From the change between aligned planes. A channel without flicker goes by its survey."""
    seen = [found for found in flickers if found]
    curves = [
        found.curve if found else _curve(surveyed, trust=False)
        for found, surveyed in zip(flickers, surveys, strict=True)
    ] * (3 if colour else 1)
    stabiliser = Stabiliser(curves)
    basis = OPPONENT if colour else None
    planes = stabiliser(sample, basis)
    changed = change(planes, stabiliser(later, basis))
    spectrum = changing_spectrum(changed, flickers, colour=colour)
    high = spectrum[0, :, 6:].mean(1)
    subsampled = colour and high[0] > 2 * high[1:].max()
    correlated = subsampled or any(found.tilted for found in seen)
    uneven = any(found.uneven for found in seen)
    chosen = kind or ("correlated" if correlated else "photon" if uneven else "white")
    if chosen != "correlated":
        spectrum = white_spectrum(high)
    elif colour:  # a codec repeats the noise in colour, so that hardly any of it changes
        spatial = measure_spectrum(planes, surveys, colour=True)
        spectrum[:, 1:] = np.maximum(spectrum, np.minimum(spatial, spectrum[:, :1]))[:, 1:]
    return NoiseModel(chosen, tuple(curves), np.maximum(spectrum, SILENT), colour)


def _deviation(model: NoiseModel, sample: np.ndarray) -> float:
    """The noise's typical deviation: in colour over all channels, else in the noisiest."""
    some = np.nan_to_num(sample.reshape(len(sample), -1)[:, ::97])
    pairs = zip(model.curves, some, strict=True)
    variances = np.array([curve(values).mean() for curve, values in pairs])
    variances *= model.spectrum[0][:, RING].mean(1)
    return float(np.sqrt(variances.mean() if model.colour else variances.max()))


def _choose(surveys: list[Survey], dim_step: float) -> Kind | None:
    if any(found.tilted or found.coarse_colour for found in surveys):
        return "correlated"
    if any(found.uneven for found in surveys):
        return "photon"
    # A dim ground with little noise comes out so flat that plain rounding would move its mean.
    flat = (_FEW_STEPS * dim_step) ** 2
    rounds_badly = any(found.certainty > PLAIN and found.usual < flat for found in surveys)
    return "white" if rounds_badly or all(found.faint for found in surveys) else None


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
