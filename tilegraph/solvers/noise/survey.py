"""What one channel of a sample says about its noise."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from tilegraph.solvers.noise.blocks import HALF, ORDER, RING, SIDE, Blocks, cut
from tilegraph.solvers.noise.curve import Curve, fit_curve
from tilegraph.solvers.noise.floors import Floors, evenness, find_floors, tilt, typical

SILENT = 1e-14
"""The least variance there is, in a sample whose values are near 1: float32 holds no less."""
NOISELESS = 1e-7
"""The variance assumed in a whole channel without noise: it is smoothed by next to nothing."""

# Flat blocks are chosen by `HALF` of the cosines, so the others measure them.
_LOW = (RING <= 2) & ~HALF
_MIDDLE = ((RING == 3) | (RING == 4)) & ~HALF

_STEP = 4  # pixels between blocks
_TIGHT = 1.3  # noise alone gives floors a spread of 1; clean photographs mostly give over 1.5
_SURE = 1.15  # up to this spread, a floor is trusted fully
_LEVEL = 1.1  # the most `fall` that white noise has
_TEXTURED = 1.3  # with more `fall`, a floor is not white noise over a little texture
CONVINCING = 0.3  # with a smaller share of tight floors, what was measured may well be texture
_TILTED = 1.3  # white noise over texture reaches a tilt of 1.2, and a camera's noise starts at 2.5
PLAIN = 0.7  # with a smaller share of tight floors, even those hold texture,
_TILTED_TEXTURE = 2.6  # and it takes this much tilt to show that the noise is correlated,
_UNEVEN_TEXTURE = 3  # or this ratio of variances to show that it follows the brightness
_UNEVEN = 1.7  # a smaller ratio between the variances of bright and dark is not worth stabilising
_STEEP = 3.5  # high ISO mostly gives a tilt of 4 to 6, and a clean photograph's grain 2 to 3.4
_OWN = 0.5  # colour has at least this share of brightness's noise, if each channel has its own
_RISING = 3.3  # blurred noise has about 2.5 times the power at low frequencies as at middle ones
_STAINS = 0.12, 0.27  # as `_OWN`: the most that stained tissue has, at low and middle frequencies
_FAINT = 1.15  # the picture is faint if fine detail has under this many times the noise's power
_PATTERN = 0.5  # with less evenness, the floors are those of a regular pattern
_DRAWN = 0.5  # in a drawing or in text, more than this share of the pixels equal the next
_DOTTED = 0.93  # the same for single dots, which a few photons to a block would resemble
_STROKE = 0.1  # the other pixels differ by more than this, in a sample whose values are near 1
_SATURATED = 0.05  # a floor with this share of its pixels at the greatest value has lost noise
_CLIPPING = 1.35  # clipping a share s of Gaussian noise takes about this times s off its variance


@dataclass(frozen=True)
class Survey:
    curve: Curve
    least: float  # a variance that the noise does not pass, even where it is least
    usual: float  # the variance at high frequencies, in the middle range of brightness
    certainty: float  # the share of the range of brightness in which noise, not texture, was seen
    tilted: bool  # the noise is correlated
    steep: bool  # and as strongly as a camera's own noise reduction leaves it
    uneven: bool  # its variance follows the brightness
    faint: bool  # it drowns nearly all fine detail
    coarse_colour: bool  # it is white in brightness alone, as when colour is stored at half size
    like_picture: bool  # it goes on rising at low frequencies, where it has next to no colour

    @property
    def convincing(self) -> bool:
        return self.certainty >= CONVINCING


def survey(channels: np.ndarray) -> Survey | None:
    """Of the mean of (channel, window, y, x): one channel, or red, green and blue.

    It is None if too little of the sample varies.
    """
    planes = channels.mean(0)
    blocks = Blocks.of(planes, _STEP)
    floors = find_floors(blocks)
    if not np.isfinite(floors.spread).any():
        return None
    certainty = float((floors.spread < _TIGHT).mean())

    # If too few floors are tight, the tightest stand in: the user may know that there is noise.
    finite = floors.spread[np.isfinite(floors.spread)]
    tight = floors.spread <= max(_TIGHT, np.quantile(finite, CONVINCING, method="lower"))
    members = list(compress(floors.members, tight))
    flat = np.concatenate(members)
    steepness = tilt(blocks, members)
    tilted = steepness > (_TILTED if certainty > PLAIN else _TILTED_TEXTURE)
    coarse_colour = False
    like_picture = False
    if len(channels) == 3:
        colour = Blocks.of(channels[0] - channels[2], _STEP, flat)
        colour_steepness = tilt(colour, [np.arange(len(flat))])
        colour_share = _colour_share(colour, blocks, flat, RING >= 7)
        like_picture = _is_like_picture(colour, blocks, flat)
        coarse_colour = colour_steepness > _TILTED >= steepness and colour_share < _OWN
        # A camera or a codec tilts colour first. If only brightness is tilted, texture has done it.
        tilted &= colour_steepness > _TILTED or colour_share < _OWN
    if evenness(blocks, members) < _PATTERN or _is_drawn(planes, flat, tilted):
        certainty = 0

    trust = _trust(floors, tight, tilted)
    at_bottom, at_top = _at_extremes(channels, floors)
    sure = (trust > 0.9) & (at_top < _SATURATED)
    if certainty <= PLAIN:  # texture can be as even as noise, but it is not white
        sure &= floors.fall < _TEXTURED
    unevenness = _unevenness(floors, sure, at_bottom)
    return Survey(
        curve=_curve(floors, trust, at_top, float(np.nanmin(planes)), tilted),
        least=max(float(floors.high.min()), SILENT) if certainty else NOISELESS,
        usual=float(np.median(floors.high)),
        certainty=certainty,
        tilted=tilted,
        steep=tilted and steepness > _STEEP,
        uneven=unevenness > (_UNEVEN if certainty > PLAIN else _UNEVEN_TEXTURE),
        faint=_is_faint(blocks),
        coarse_colour=coarse_colour,
        like_picture=like_picture,
    )


def _colour_share(colour: Blocks, brightness: Blocks, flat: np.ndarray, band: np.ndarray) -> float:
    """The power of red less blue in the flat blocks, as a share of that of brightness."""
    # The variance of one channel's noise is doubled in a difference, and a third in the mean.
    in_colour = typical(colour.band(band)) / 2
    in_brightness = typical(brightness.band(band)[flat]) * 3
    return in_colour / max(in_brightness, SILENT)


def _is_like_picture(colour: Blocks, brightness: Blocks, flat: np.ndarray) -> bool:
    """Grey that is stored as colour gives no evidence."""
    shares = np.array([_colour_share(colour, brightness, flat, band) for band in (_LOW, _MIDDLE)])
    low, middle = (typical(brightness.band(band)[flat]) for band in (_LOW, _MIDDLE))
    return bool(shares.all() and (shares < _STAINS).all() and low > _RISING * middle)


def _trust(floors: Floors, tight: np.ndarray, tilted: bool) -> np.ndarray:
    """How far each floor is taken for noise alone: from 0, to 1 for the best."""
    trust = np.interp(floors.spread, (_SURE, _TIGHT), (1, 0.2)) * tight
    if not tilted:  # optics take the highest frequencies out of a picture, and leave white noise
        trust[floors.fall < _LEVEL] = 1
    return trust / trust.max()


def _is_drawn(planes: np.ndarray, flat: np.ndarray, tilted: bool) -> bool:
    """Whether the flat blocks hold strokes on a plain ground. Compression leaves small steps."""
    steps = abs(np.diff(cut(planes, _STEP, flat[::8]).reshape(-1, SIDE)))
    if (steps == 0).mean() <= (_DRAWN if tilted else _DOTTED):
        return False
    return not steps.any() or bool(steps[steps > 0].mean() > _STROKE)


def _at_extremes(channels: np.ndarray, floors: Floors) -> np.ndarray:
    """As (2, floor): the share of the pixels that have the least value, and the greatest."""
    some = [flat[:: len(flat) // 50 + 1] for flat in floors.members]
    sizes = np.array([len(flat) for flat in some])
    shares = np.zeros((2, len(some)))
    for planes in channels:
        extremes = np.nanmin(planes), np.nanmax(planes)
        if extremes[0] == extremes[1]:  # an empty channel has lost no noise
            continue
        pixels = cut(planes, _STEP, np.concatenate(some))
        for row, extreme in zip(shares, extremes, strict=True):
            row += np.add.reduceat((pixels == extreme).mean(1), sizes.cumsum() - sizes) / sizes
    return shares / len(channels)


def _curve(
    floors: Floors, trust: np.ndarray, at_top: np.ndarray, darkest: float, tilted: bool
) -> Curve:
    """Saturated floors are passed over. Those at the bottom are not: photon counts sit on zero."""
    variance = np.maximum(floors.middle if tilted else floors.high, SILENT)
    kept = at_top < _SATURATED
    if tilted or (trust[kept] > 0).sum() < 3:
        kept[:] = True
    trust = trust[kept] / trust[kept].max()
    return fit_curve(floors.brightness[kept], variance[kept], trust, darkest, raw=not tilted)


def _unevenness(floors: Floors, sure: np.ndarray, clipped: np.ndarray) -> float:
    """The highest variance over the lowest, of the floors that are `sure`, but for clipping."""
    if not sure.any():
        return 1
    unclipped = floors.high / np.maximum(1 - _CLIPPING * clipped, 0.25)
    return float(floors.high[sure].max() / max(unclipped[sure].min(), SILENT))


def _is_faint(blocks: Blocks) -> bool:
    varied = blocks.varied()
    detail = blocks.band((ORDER >= 2) & (ORDER <= 6))[varied].mean()
    return bool(detail < _FAINT * blocks.band(ORDER > 6)[varied].mean())
