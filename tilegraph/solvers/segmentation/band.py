"""Label propagation in a narrow band round class borders, at a cost that follows the band."""

import numpy as np

from tilegraph.jit import Single, kernel
from tilegraph.solvers.basics.neighbourhoods import in_square


def border_band(labels: np.ndarray, radius: int) -> np.ndarray:
    """The pixels within `radius`, along y and x, of another label."""
    return in_square(np.maximum, labels, radius) != in_square(np.minimum, labels, radius)


def settle_band(
    labels: np.ndarray, image: np.ndarray, band: np.ndarray, sigma: float, iterations: int
) -> np.ndarray:
    """The labels (depth, y, x), with those in `band` propagated from their neighbours.

    Each class's indicator is averaged `iterations` times over the 8-grid of its plane, weighted by
    exp(-|image(u) - image(v)|**2 / sigma**2), starting from the labels as they are. The largest
    wins, and the lowest label of equals. `image` is (channel, depth, y, x). Reach: `iterations`.
    """
    out = labels.copy()
    for d in np.flatnonzero(band.any((1, 2))):
        places = np.flatnonzero(band[d])
        neighbours, weights = (
            np.empty((len(places), 9), np.int32),
            np.empty((len(places), 9), np.float32),
        )
        planes = np.ascontiguousarray(image[:, d], np.float32)
        _weigh(planes, places, np.float32(sigma) ** 2, neighbours, weights)
        around, plane = labels[d].ravel()[neighbours], out[d].reshape(-1)
        state, best = np.empty(plane.size, np.float32), np.zeros(len(places), np.float32)
        for label in np.unique(around):
            state[neighbours] = around == label
            shares = _diffuse(state, places, neighbours, weights, iterations)
            plane[places[shares > best]] = label
            np.maximum(best, shares, out=best)
    return out


@kernel
def _weigh(
    image: np.ndarray,
    places: np.ndarray,
    scale: Single,
    neighbours: np.ndarray,
    weights: np.ndarray,
) -> None:
    channels, height, width = image.shape
    for i in range(len(places)):
        y, x = divmod(places[i], width)
        total = np.float32(0)
        for k in range(9):  # the pixel itself too, which damps the iteration
            v, u = y + k // 3 - 1, x + k % 3 - 1
            neighbours[i, k], weights[i, k] = places[i], 1 if k == 4 else 0
            if k != 4 and 0 <= v < height and 0 <= u < width:
                square = np.float32(0)
                for c in range(channels):
                    square += (image[c, v, u] - image[c, y, x]) ** 2
                neighbours[i, k] = v * width + u
                weights[i, k] = np.exp(-square / scale) if square < 10 * scale else 0
            total += weights[i, k]
        for k in range(9):
            weights[i, k] /= total


@kernel
def _diffuse(
    state: np.ndarray,
    places: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    iterations: int,
) -> np.ndarray:
    new = np.zeros(len(places), np.float32)
    for _ in range(iterations):
        for i in range(len(places)):
            total = np.float32(0)
            for k in range(9):
                total += weights[i, k] * state[neighbours[i, k]]
            new[i] = total if total > 1e-20 else 0
        for i in range(len(places)):
            state[places[i]] = new[i]
    return new
