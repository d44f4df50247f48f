"""How much noise the solvers assume, which is not quite how much was measured.

The factors were tuned on half of the real exposures that `scripts/eval_real_noise.py` reads.
"""

from dataclasses import dataclass

import numpy as np

from tilegraph.solvers.noise.blocks import RING
from tilegraph.solvers.noise.model import NoiseModel

_TILTS = 1.3, 4.0  # between these, noise goes from raw to wholly processed by a camera
# The variance of processed noise at high frequencies, beside edges, as a share of that at low ones:
# in general, and in the finest level of a compressed photograph.
_HIDDEN = 0.55, 1.1
_COLOUR = 2.5  # on compressed noise in the differences of colour, which have little detail to lose
_THINNED = (
    0.5  # compression leaves colour under this share of brightness's noise at middle frequencies
)
RAW_MEANS_REACH = 4  # pixels of the coarsest level, over which the input's local means are kept
_PROCESSED_MEANS_REACH = 12  # a camera leaves blotches so wide that fewer would bring them back


@dataclass(frozen=True)
class Factors:
    """On the measured variance. Each is a pair: for raw noise, and for processed noise."""

    finest: tuple[float, float]  # on the image itself
    coarser: tuple[float, float]  # on the other levels of the pyramid
    wiener: tuple[float, float]  # again in the second pass, whose guide has kept some noise


GRAPH = Factors(finest=(1.0, 1.5), coarser=(0.7, 0.7), wiener=(1.3, 1.8))
GROUPS = Factors(finest=(1.0, 2.0), coarser=(0.9, 1.25), wiener=(1.0, 3.0))
ONE_SCALE = Factors(finest=(1.0, 1.0), coarser=(1.0, 1.0), wiener=(1.0, 1.0))


def processed(model: NoiseModel) -> float:
    """From 0 for the white noise of a sensor to 1 for noise that was demosaiced and compressed."""
    rings = model.spectrum[0, :1] if model.colour else model.spectrum[0]
    tilt = np.sqrt(rings[:, 3:5].sum() / rings[:, 7:].sum())
    return float(np.interp(tilt, _TILTS, (0, 1)))


def _is_compressed(model: NoiseModel) -> bool:
    middle = model.spectrum[0, :, 3:5].sum(1)
    return model.colour and bool(middle[1:].mean() < _THINNED * middle[0])


def means_reach(model: NoiseModel) -> int:
    return round(np.interp(processed(model), (0, 1), (RAW_MEANS_REACH, _PROCESSED_MEANS_REACH)))


def assumed(model: NoiseModel, level: int, factors: Factors) -> tuple[np.ndarray, np.ndarray]:
    """The variances for a first pass and a second, each as (channel, 64 cosines of a patch)."""
    share = processed(model)
    variances = model.spectrum[level][:, RING]
    # Compression wipes fine grain out of the flat areas, where noise is measured, and leaves it
    # beside edges. Differences of colour are stored coarsely, and have no fine grain anywhere.
    grainy = variances[:1] if model.colour else variances
    compressed = level == 0 and _is_compressed(model)
    np.maximum(grainy, share * _HIDDEN[compressed] * grainy[:, [2]], out=grainy)
    if compressed:
        variances[1:] *= np.interp(share, (0, 1), (1, _COLOUR))
    variances *= np.interp(share, (0, 1), factors.coarser if level else factors.finest)
    variances *= model.share
    return variances, variances * np.interp(share, (0, 1), factors.wiener)
