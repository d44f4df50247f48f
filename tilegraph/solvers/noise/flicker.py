"""Noise measured by what changes between two planes of a video or a volume.

One plane is not enough where texture covers the picture, or where a codec has wiped the noise out
in patches. But texture stays from plane to plane, once its motion is undone, and noise does not.
"""

from dataclasses import dataclass

import numpy as np

from tilegraph.solvers.noise.blocks import ORDER, RING, SIDE, Blocks, cut
from tilegraph.solvers.noise.curve import Curve, fit_curve
from tilegraph.solvers.noise.floors import brightness_ranges, tilt
from tilegraph.solvers.noise.survey import SILENT

_FLATTER = 0.7  # the share of the blocks that is measured; motion leaves least in the flatter ones
_STRAYS = 0.97  # the quantile above which a block's power is taken for a stray edge
_HIGH = ORDER >= 7
_ALIKE = 0.6  # planes show one scene if their change has under this share of its variance
_FRESH = 0.15  # with a smaller share of the finest detail changing, the change is only aliasing
_STEEPEST = 2.3  # the tilt of noise after H.264 at CRF 28; what fast motion leaves is steeper
_TILTED = 1.15  # without texture, white noise has a tilt of 1 to within this
_SHIFTED = 0.4  # a block has moved if a shift explains this share of its change
_MOVING = 0.45  # the share of such blocks is up to 0.3 in noisy video, and 0.8 if texture turns
_WIPED = 0.4  # of the variance in the noisier ranges of brightness: the least in any, after a codec
_STILL = 5  # without motion, the change's lowest frequencies have under this times its middle ones
_UNEVEN = 3  # a smaller ratio between variances can come from white noise that was clipped
_COPIED = 3  # a codec copies noise from frame to frame, so it has up to this many times the change


@dataclass(frozen=True)
class Flicker:
    """What two planes say about the noise of one channel."""

    curve: Curve
    tilted: bool  # the noise is correlated
    uneven: bool  # its variance follows the brightness
    still: bool  # the scene is at rest, so nothing but noise can have changed
    flat: np.ndarray  # the blocks, side by side, in which it was measured


def aligned(first: np.ndarray, later: np.ndarray) -> np.ndarray:
    """`later` with each window of (channel, window, y, x) moved onto that of `first`.

    What moves in from outside the window is NaN, and so is all of a window that has gaps.
    """
    shape = first.shape[2:]
    spectra = np.fft.rfft2(later)
    down, across = np.moveaxis(_shifts(first.mean(0), later.mean(0))[..., None, None], 1, 0)
    for turns in (down * np.fft.fftfreq(shape[0])[:, None], across * np.fft.rfftfreq(shape[1])):
        spectra *= np.exp(-2j * np.pi * turns).astype(np.complex64)
    moved = np.fft.irfft2(spectra, shape)
    y, x = np.arange(shape[0])[:, None] - down, np.arange(shape[1]) - across
    outside = (y < -0.5) | (y > shape[0] - 0.5) | (x < -0.5) | (x > shape[1] - 0.5)
    return np.where(outside, np.nan, moved).astype(np.float32)


def _shifts(first: np.ndarray, later: np.ndarray) -> np.ndarray:
    """As (window, 2): how far `later` must move along y and x, by phase correlation."""
    count, height, width = first.shape
    taper = np.sqrt(np.outer(np.hanning(height), np.hanning(width))).astype(np.float32)
    a, b = (
        np.fft.rfft2(taper * np.nan_to_num(planes - planes.mean((1, 2), keepdims=True)))
        for planes in (first, later)
    )
    cross = a * b.conj()
    # Half whitened: shading then blunts the peak little, and noise does not drown it.
    likeness = np.fft.irfft2(cross / np.sqrt(abs(cross) + SILENT), (height, width))
    window = np.arange(count)
    y, x = np.divmod(likeness.reshape(count, -1).argmax(1), width)
    near = np.array([[-1], [0], [1]])
    down = y + _vertex(*likeness[window, (y + near) % height, x])
    across = x + _vertex(*likeness[window, y, (x + near) % width])
    sides = np.array([height, width])
    return (np.stack([down, across], 1) + sides / 2) % sides - sides / 2


def _vertex(before: np.ndarray, peak: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Where the parabola through three values is highest, from the middle one."""
    return (after - before) / np.maximum(2 * (2 * peak - before - after), SILENT)


def change(first: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The difference, scaled to have the variance of one plane's noise."""
    return (first - later) * np.float32(0.5**0.5)


def find_flicker(first: np.ndarray, later: np.ndarray) -> Flicker | None:
    """Of one channel's aligned (window, y, x); None unless what changes is noise."""
    scene, difference = (first + later) / 2, change(first, later)
    blocks = Blocks.of(scene, SIDE)
    members = _flatter(blocks)
    if not members or np.nanvar(difference) > _ALIKE * np.nanvar(first):
        return None

    changed = Blocks.of(difference, SIDE)
    fresh, detail = (
        np.array([trimmed_mean(power[flat]) for flat in members])
        for power in (changed.band(_HIGH), Blocks.of(first, SIDE).band(_HIGH))
    )
    flat, steepness = np.concatenate(members), tilt(changed, members)
    moving = (_moved(scene, difference)[flat] > _SHIFTED).mean() > _MOVING
    lowest, middle = (trimmed_mean(changed.band(np.equal(RING, ring))[flat]) for ring in (1, 4))
    still = bool(lowest < _STILL * middle)
    racing = steepness > _STEEPEST and not still
    if moving or racing or np.median(fresh - _FRESH * detail) <= 0:
        return None

    # The noise has at least the power of the change, and at most that of all fine detail.
    variance = np.maximum(np.minimum(_COPIED * fresh, np.sqrt(fresh * detail)), SILENT)
    if steepness > _TILTED:
        # The more a codec has blurred the noise, the more error it has added, above all where
        # it wiped the noise out.
        variance = steepness * np.maximum(variance, _WIPED * np.quantile(variance, 0.75))
    brightness = np.array([blocks.means[alike].mean() for alike in members], float)
    trust = np.ones(len(members))
    return Flicker(
        curve=fit_curve(brightness, variance, trust, float(np.nanmin(first)), raw=False),
        tilted=steepness > _TILTED,
        uneven=bool(variance.max() > _UNEVEN * variance.min()),
        still=still,
        flat=flat,
    )


def trimmed_mean(power: np.ndarray) -> np.ndarray:
    """Over the blocks on the first axis. Strays count for little, but patches of noise in full."""
    return np.minimum(power, np.quantile(power, _STRAYS, axis=0)).mean(0)


def _flatter(blocks: Blocks) -> list[np.ndarray]:
    """For each range of brightness, the indices of its flatter blocks."""
    roughness = blocks.band((ORDER > 0) & (ORDER < 4))
    return [
        alike[np.argsort(roughness[alike])[: int(_FLATTER * len(alike))]]
        for alike in brightness_ranges(blocks)
    ]


def _moved(scene: np.ndarray, changed: np.ndarray) -> np.ndarray:
    """For each block, the share of its change that a small shift of the scene would explain."""
    down, across = (cut(slope, SIDE) for slope in np.gradient(scene, axis=(1, 2)))
    step = cut(changed, SIDE)
    with np.errstate(invalid="ignore", divide="ignore"):
        # Made independent of `down`, so that the two shares add up.
        across = across - down * (_dot(across, down) / _dot(down, down))[:, None]
        explained = sum(_dot(step, slope) ** 2 / _dot(slope, slope) for slope in (down, across))
        return explained / _dot(step, step)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(1)
