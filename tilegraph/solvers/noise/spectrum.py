"""How the noise is shared among frequencies, on each level of a pyramid of 2 x 2 means.

Demosaicing and compression blur noise: they take away its fine grain and leave the blotches. The
spectrum is measured in the flattest blocks of each level. On coarse levels even those hold some of
the picture, so the measurement is capped by what blurred white noise could have there.
"""

import numpy as np

from tilegraph.solvers.noise.blocks import HALF, ORDER, RING, SIDE, Blocks
from tilegraph.solvers.noise.flicker import Flicker, trimmed_mean
from tilegraph.solvers.noise.halving import halved
from tilegraph.solvers.noise.survey import CONVINCING, SILENT, Survey

LEVELS = 3
_FLATTEST = 0.4  # the share of the blocks that is measured, if the whole image has flat areas
_FEWEST = 8  # blocks
_GROWTH = 1.6  # the most that the power of noise grows from one octave to the next coarser
_CODEC_GROWTH = 3  # the same for a codec's noise, from the middle frequency down to the lowest


def white_spectrum(variances: np.ndarray) -> np.ndarray:
    """(level, channel, ring) for white noise with these variances."""
    levels = 4.0 ** -np.arange(LEVELS)
    return levels[:, None, None] * variances[:, None] * np.ones(SIDE + 1)


def measure_spectrum(
    planes: np.ndarray, surveys: list[Survey | None], *, colour: bool
) -> np.ndarray:
    """The noise's variance as (level, channel, ring), in stabilised (channel, window, y, x).

    With `colour`, the channels are brightness and its two differences, and have one survey.
    """
    spectrum = np.full((LEVELS, len(planes), SIDE + 1), np.inf)
    for level in range(LEVELS):
        step = SIDE >> level  # coarse levels have few pixels, so their blocks overlap
        brightness = Blocks.of(planes[0], step)
        for channel, values in enumerate(planes):
            found = surveys[0 if colour else channel]
            if found is None:
                continue
            blocks = Blocks.of(values, step) if channel else brightness
            share = _FLATTEST * max(found.certainty, CONVINCING) ** 2
            spectrum[level, channel] = _flattest(blocks, brightness if colour else blocks, share)
        planes = halved(planes)
    return _capped(spectrum, colour)


def changing_spectrum(
    change: np.ndarray, flickers: list[Flicker | None], *, colour: bool
) -> np.ndarray:
    """The same from the stabilised change between two planes.

    Motion spoils its low frequencies, so those follow from the slope of the high ones.
    """
    finest = np.ones((len(change), SIDE + 1))
    for channel, values in enumerate(change):
        if found := flickers[0 if colour else channel]:
            power = Blocks.of(values, SIDE, found.flat).power
            finest[channel] = _by_ring(trimmed_mean(power[np.isfinite(power[:, 1])]))
    # The curves hold the noise that a codec has copied too, which the change lacks.
    high = finest[:, RING[ORDER >= 7]].mean(1, keepdims=True)
    finest /= np.maximum(high[0] / 3 if colour else high, SILENT)

    growth = np.clip(finest[:, [4]] / np.maximum(finest[:, [7]], SILENT), 1, _CODEC_GROWTH)
    levels = np.arange(LEVELS)[:, None, None]
    below = np.maximum(4 - np.arange(SIDE + 1) / 2**levels, 0)  # rings of the finest level
    spectrum = finest[:, [4]] * growth ** (below / 4) / 4**levels
    spectrum[0, :, 4:] = finest[:, 4:]
    return spectrum


def _flattest(blocks: Blocks, judge: Blocks, share: float) -> np.ndarray:
    """The mean power of each ring, in the `share` of the blocks that are flattest in `judge`."""
    usable = np.flatnonzero(judge.varied())
    if len(usable) < _FEWEST:
        return np.full(SIDE + 1, np.inf)
    count = max(int(share * len(usable)), _FEWEST)
    power = np.zeros(SIDE**2)
    for half in (HALF, ~HALF):
        rank = judge.band(half & (ORDER > 0))[usable]
        flattest = usable[np.argpartition(rank, count - 1)[:count]]
        power[~half] = blocks.power[flattest].mean(0)[~half]
    return _by_ring(power)


def _by_ring(power: np.ndarray) -> np.ndarray:
    return np.bincount(RING, power) / np.bincount(RING)


def _capped(spectrum: np.ndarray, colour: bool) -> np.ndarray:
    """Blurred white noise levels off at low frequencies, where a picture's power goes on rising."""
    finest = spectrum[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        # Noise that is nearly white at high frequencies is so at low ones too.
        growth = np.fmin(np.fmax(np.cbrt(finest[:, 3] / finest[:, 6]), 1), _GROWTH)
    plateau = np.minimum(finest[:, 2:4].mean(1), growth * finest[:, 3])
    if colour:  # blotches of colour are wide, but about as strong as those of brightness
        plateau[1:] = np.maximum(finest[1:, 2:4].mean(1), plateau[0])
        growth[1:] = growth[0]
    octaves = np.log2(2.5 / np.maximum(np.arange(SIDE + 1), 1))  # below the plateau's frequency
    for level, rings in enumerate(spectrum):
        most = plateau[:, None] * growth[:, None] ** np.maximum(octaves + level, 0) / 4**level
        np.minimum(rings, most, out=rings)
    spectrum[..., 0] = spectrum[..., 1]
    spectrum[~np.isfinite(spectrum)] = 0  # a channel in which nothing varies
    return spectrum
