"""The undecimated quadratic-spline gradient transform (Mallat and Zhong) and its exact inverse.

With H = [1 3 3 1] / 8 and G a first difference, both with their taps 2**j pixels apart,

    Wx_j = G_x S_j        Wy_j = G_y S_j        S_(j+1) = H_x H_y S_j        S_0 = the image

Scale 0 moves everything half a pixel, and no later scale moves it again: index i of any scale
stands for the place between pixels i - 1 and i.

These functions take planes (channel, y, x) that carry a margin, mirrored where the image ends.
Results are right wherever the planes reach far enough, and meaningless nearer their edges.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pywt

from tilegraph.solvers.basics.filters import correlate_run

SMOOTHING = np.array(pywt.Wavelet("rbio3.1").dec_lo) / np.sqrt(2)
DIFFERENCE = np.array([-1.0, 1.0])
_POWER = np.convolve(SMOOTHING, SMOOTHING)  # |H|**2
_IMPULSE = np.eye(7)[3]
# The inverse rests on (1 - a) (1 + b) / 2 + (1 + a) (1 - b) / 2 + a b = 1, for a and b the |H|**2
# of the two axes. ALONG is (1 - |H|**2) / G, and ACROSS is (1 + |H|**2) / 2.
_ALONG = np.polydiv(_IMPULSE - _POWER, DIFFERENCE)[0][::-1]
_ACROSS = (_IMPULSE + _POWER) / 2
Y, X = -2, -1


@dataclass
class Transform:
    details: np.ndarray  # (scale, 2, channel, y, x): the differences along y, then along x
    smoothed: list[np.ndarray]  # S_1 to S_J; the inverse needs only the last


def reach(scales: int) -> int:
    """How many pixels away the coefficients of `forward` look."""
    return 3 * 2 ** (scales - 1) - 1


def inverse_reach(scales: int) -> int:
    """How many coefficients away the pixels of `inverse` look."""
    return 9 * 2**scales // 4


def forward(planes: np.ndarray, scales: int) -> Transform:
    details = np.empty((scales, 2, *planes.shape), np.float32)
    smoothed = [np.ascontiguousarray(planes, np.float32)]
    for scale in range(scales):
        for axis, out in zip((Y, X), details[scale], strict=True):
            correlate(smoothed[-1], DIFFERENCE, scale, axis, out=out)
        smoothed.append(smooth(smoothed[-1], scale))
    return Transform(details, smoothed[1:])


def inverse(transform: Transform) -> np.ndarray:
    planes = transform.smoothed[-1]
    for scale in reversed(range(len(transform.details))):
        planes = smooth(planes, scale, adjoint=True)
        for along, across, detail in zip((Y, X), (X, Y), transform.details[scale], strict=True):
            summed = correlate(detail, _ALONG, scale, along, adjoint=True)
            planes += correlate(summed, _ACROSS, scale, across)
    return planes


def smooth(planes: np.ndarray, scale: int, *, adjoint: bool = False) -> np.ndarray:
    rows = correlate(planes, SMOOTHING, scale, X, adjoint=adjoint)
    return correlate(rows, SMOOTHING, scale, Y, adjoint=adjoint)


def correlate(
    planes: np.ndarray,
    taps: np.ndarray,
    scale: int,
    axis: int,
    *,
    adjoint: bool = False,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """`taps` along one axis, centred and 2**scale apart."""
    offsets = _offsets(len(taps), scale) * (planes.shape[X] if axis == Y else 1)
    out = np.empty_like(planes) if out is None else out
    signed = -offsets if adjoint else offsets
    correlate_run(planes.reshape(-1), taps.astype(np.float32), signed, out.reshape(-1))
    return out


@cache
def _offsets(taps: int, scale: int) -> np.ndarray:
    return (2 * np.arange(taps) - taps + 1) * 2**scale // 2


@cache
def _filters(scale: int) -> tuple[np.ndarray, np.ndarray]:
    """The one-dimensional filters that give a scale's detail: along its axis, and across."""

    def spaced(taps: np.ndarray, scale: int) -> np.ndarray:
        return np.trim_zeros(np.kron(taps, np.eye(2**scale)[0]))

    across = np.ones(1)
    for finer in range(scale):
        across = np.convolve(across, spaced(SMOOTHING, finer))
    return np.convolve(across, spaced(DIFFERENCE, scale)), across


def noise_gain(scale: int) -> float:
    """The standard deviation of a detail, for white noise of standard deviation 1."""
    along, across = _filters(scale)
    return float(np.linalg.norm(along) * np.linalg.norm(across))


def edge_gain(scale: int) -> float:
    """The largest detail of a step of height 1."""
    return float(np.abs(np.cumsum(_filters(scale)[0])).max())
