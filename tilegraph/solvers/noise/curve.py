"""The variance of the noise as a function of brightness."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_MISFIT = 0.2  # a floor whose variance is off the line by this share counts half in fitting it
_STRAIGHT = 0.3  # the line is kept if it misses no floor by more than this share
_SWING = 2.5  # a bent curve stays within this factor of its median deviation
_KNOTS = 6  # of an evened curve; each one adds work for every pixel


@dataclass(frozen=True)
class Curve:
    """Straight between its knots, level below the first, and rising by `gain` above the last.

    Photon noise has one knot: its variance is the read noise plus `gain` times the signal, where
    `gain` is what one photon adds to a pixel's value.
    """

    brightness: np.ndarray  # rising
    variance: np.ndarray
    gain: float = 0

    @classmethod
    def even(cls, variance: float) -> "Curve":
        return cls(np.zeros(1), np.array([variance]))

    def __call__(self, brightness: np.ndarray) -> np.ndarray:
        beyond = np.maximum(brightness - self.brightness[-1], 0)
        return np.interp(brightness, self.brightness, self.variance) + self.gain * beyond

    def rescaled(self, origin: float, unit: float) -> "Curve":
        """For the values `origin + unit * brightness`."""
        return Curve(origin + unit * self.brightness, unit**2 * self.variance, unit * self.gain)


def mean_curve(curves: Sequence[Curve]) -> Curve:
    """The mean of several curves, at some of their knots if those are many."""
    knots = np.unique(np.concatenate([curve.brightness for curve in curves]))
    knots = knots[_kept(len(knots))]
    variance = np.mean([curve(knots) for curve in curves], 0)
    return Curve(knots, variance, float(np.mean([curve.gain for curve in curves])))


def fit_curve(
    brightness: np.ndarray, variance: np.ndarray, trust: np.ndarray, darkest: float, *, raw: bool
) -> Curve:
    """The curve through the floors with a `trust` of 1, and under those with 0, which hold texture.

    It is a line if they lie on one, and then reaches down to the value `darkest`. Else it is bent,
    as clipping and a camera's tone curve bend it. Unless the noise is `raw`, a bent curve is
    evened out, because compression leaves floors that jump about.
    """
    tight, sure = trust > 0, trust == trust.max()
    gain, offset = _line(brightness[tight], variance[tight])
    misfit = (variance - (gain * brightness + offset)) / _scale(variance)
    wrong = np.where(tight, abs(misfit), -misfit) > _STRAIGHT
    if gain > 0 and wrong.sum() <= (tight.sum() > 5) and not wrong[-1]:
        least = variance.min() / 2  # where the line ends, so that no variance is nothing
        start = max(darkest, (least - offset) / gain)
        return Curve(np.array([start]), np.array([gain * start + offset]), gain)

    logs = np.log(variance)
    expected = np.interp(brightness, brightness[sure], logs[sure])
    logs -= (1 - trust) * np.maximum(logs - expected, 0)
    if not raw:
        usual, swing = np.quantile(logs[tight], 0.4), 2 * np.log(_SWING)
        logs = np.clip(logs, usual - swing, usual + swing)
        logs = np.convolve(np.pad(logs, 1, "edge"), [0.25, 0.5, 0.25], "valid")
        kept = _kept(len(logs))
        brightness, logs = brightness[kept], logs[kept]
    knots, first = np.unique(brightness.astype(np.float32), return_index=True)
    rises = raw and logs[-1] == logs.max()
    return Curve(knots.astype(float), np.exp(logs[first]), max(gain, 0) if rises else 0)


def _kept(count: int) -> np.ndarray:
    """Which of so many knots stay: the two ends, and others evenly between them."""
    return np.rint(np.linspace(0, count - 1, min(count, _KNOTS))).astype(int)


def _line(brightness: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
    """Slope and offset, by least squares that are reweighted against stray floors."""
    if len(brightness) < 3 or np.ptp(brightness) == 0:
        return 0, float(variance.mean())
    scale = _scale(variance)
    weights = scale**-2
    for _ in range(8):
        x = brightness - np.average(brightness, weights=weights)
        gain = (weights * x * variance).sum() / (weights * x * x).sum()
        offset = np.average(variance - gain * brightness, weights=weights)
        misfit = (variance - (gain * brightness + offset)) / scale
        misfit[misfit > 0] *= 2  # texture only ever adds, so a floor above is the more suspect
        weights = scale**-2 / (1 + (misfit / _MISFIT) ** 2)
    return float(gain), float(offset)


def _scale(variance: np.ndarray) -> np.ndarray:
    """What a misfit is a share of: the variance itself, except near zero."""
    return variance + 0.1 * np.median(variance)
