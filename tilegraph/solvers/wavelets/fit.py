"""The image whose wavelet details best match the kept maxima, by least squares:

    minimise  sum_j a_j |M_j (W_j u - w_j)|**2 + |P S u - s|**2

M_j keeps the maxima of scale j, and P takes the mean of the coarsest approximation S u over cells.
The normal equations N u = b are solved by Chebyshev's iteration. Unlike conjugate gradients it needs
no sum over the whole image, so tiles that exchange halos give exactly the whole solve.

Planes are (channel, y, x), and a block's edges are taken for the image's.
"""

import numpy as np

from tilegraph.jit import kernel
from tilegraph.solvers.wavelets import wavelet
from tilegraph.solvers.wavelets.wavelet import DIFFERENCE, X, Y

_WEIGHTS = (0.125, 0.3, 0.4, 0.4, 0.4, 0.4)  # a_j: with every detail kept, N is near the identity
LARGEST = 1.5  # no eigenvalue of N is above this, whatever the maxima


def cell_side(scales: int) -> int:
    return 2 ** (scales - 1)


def step_reach(scales: int) -> int:
    """How many pixels away one iteration looks."""
    return 2 * wavelet.reach(scales) + cell_side(scales)


def cell_means(planes: np.ndarray, side: int, origin: tuple[int, int] = (0, 0)) -> np.ndarray:
    """The mean of each cell that the planes meet; `origin` is their place in the image."""
    y, x = (at % side for at in origin)
    sums = np.zeros(
        (len(planes), -(-(y + planes.shape[1]) // side), -(-(x + planes.shape[2]) // side))
    )
    counts = np.zeros(sums.shape[1:])
    _add_to_cells(np.ascontiguousarray(planes), side, y, x, sums, counts)
    return (sums / counts * len(planes)).astype(np.float32)


@kernel
def _add_to_cells(
    planes: np.ndarray, side: int, top: int, left: int, sums: np.ndarray, counts: np.ndarray
) -> None:
    for c in range(len(planes)):
        for y in range(planes.shape[1]):
            row, line = (top + y) // side, planes[c, y]
            for column in range(sums.shape[2]):
                part = line[max(column * side - left, 0) : (column + 1) * side - left]
                for value in part:
                    sums[c, row, column] += value
                counts[row, column] += part.size


class Fit:
    """The problem on one block. `kept` holds a bit for each scale, set at its maxima."""

    def __init__(self, kept: np.ndarray, scales: int, origin: tuple[int, int]) -> None:
        self._scales, self._origin, self._shape = scales, origin, kept.shape
        self._margin = margin = wavelet.reach(scales) + 1
        self._inside = np.s_[..., margin:-margin, margin:-margin]
        self._kept = np.pad(kept, margin)

    def right_side(self, details: np.ndarray, approximation: np.ndarray) -> np.ndarray:
        """b, from (scale, 2, channel, y, x) details and each pixel's cell of the approximation."""
        margins = [(0, 0)] * 3 + [(self._margin,) * 2] * 2
        return self._adjoint(np.pad(details, margins), approximation)

    def first_guess(self, approximation: np.ndarray) -> np.ndarray:
        """The approximation, smoothed so that its cells do not show."""
        planes = self._mirror(approximation)
        for scale in range(self._scales - 1):
            planes = wavelet.smooth(planes, scale)
        return planes[self._inside]

    def advance(self, state: np.ndarray, right: np.ndarray, steps: range, total: int) -> np.ndarray:
        """These `steps` of `total`. The state is the image's channels, then its last change's."""
        image, change = (part.copy() for part in np.split(state, 2))
        for momentum, gain in chebyshev(total)[steps.start : steps.stop]:
            change *= momentum
            change += gain * (right - self.normal(image))
            image += change
        return np.concatenate([image, change])

    def normal(self, image: np.ndarray) -> np.ndarray:
        """N u."""
        transform = wavelet.forward(self._mirror(image), self._scales)
        side, (height, width) = cell_side(self._scales), self._shape
        means = cell_means(transform.smoothed[-1][self._inside], side, self._origin)
        y, x = (at % side for at in self._origin)
        spread = means.repeat(side, 2)[..., x : x + width].repeat(side, 1)[:, y : y + height]
        return self._adjoint(transform.details, spread)

    def _mirror(self, planes: np.ndarray) -> np.ndarray:
        return np.pad(planes, [(0, 0), *[(self._margin,) * 2] * 2], mode="symmetric")

    def _adjoint(self, details: np.ndarray, approximation: np.ndarray) -> np.ndarray:
        planes = np.zeros(details.shape[2:], np.float32)
        planes[self._inside] = approximation
        for scale in reversed(range(self._scales)):
            planes = wavelet.smooth(planes, scale, adjoint=True)
            weights = (self._kept >> scale & 1) * np.float32(_WEIGHTS[scale])
            for axis, detail in zip((Y, X), details[scale], strict=True):
                detail *= weights
                planes += wavelet.correlate(detail, DIFFERENCE, scale, axis, adjoint=True)
        return _fold(_fold(planes, self._margin, Y), self._margin, X)


def _fold(planes: np.ndarray, margin: int, axis: int) -> np.ndarray:
    """The adjoint of mirroring: each margin pixel is added to the pixel that it copied."""
    lines = np.moveaxis(planes, axis, 0)
    inner = lines[margin:-margin]
    source = np.pad(np.arange(len(inner)), margin, mode="symmetric")
    for at in (*range(margin), *range(-margin, 0)):
        inner[source[at]] += lines[at]
    return np.moveaxis(inner, 0, axis)


def chebyshev(total: int) -> np.ndarray:
    """(momentum, gain) for each step. Eigenvalues down to (3 / total)**2 of the largest converge."""
    least = LARGEST * min((3 / total) ** 2, 0.5)
    centre, radius = (LARGEST + least) / 2, (LARGEST - least) / 2
    steps, ratio = [(0.0, 1 / centre)], radius / centre
    while len(steps) < total:
        previous, ratio = ratio, 1 / (2 * centre / radius - ratio)
        steps.append((ratio * previous, 2 * ratio / radius))
    return np.array(steps, np.float32)
