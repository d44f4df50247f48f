"""Label propagation in a narrow band round class borders, at a cost that follows the band."""

import numpy as np

from tilegraph.jit import Single, kernel
from tilegraph.solvers.basics.neighbourhoods import in_square

_ITSELF = 4  # among its 3 x 3 pixels; a pixel's own weight damps the iteration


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
        planes = np.ascontiguousarray(image[:, d], np.float32)
        neighbours, weights = _weigh(planes, places, np.float32(sigma) ** 2)
        before = np.ascontiguousarray(labels[d]).reshape(-1)
        state = np.empty(before.size, np.float32)
        best = np.zeros(len(places), np.float32)
        chosen = before[places]
        for label in np.sort(_distinct(before, neighbours)):
            _indicate(before, label, neighbours, state)
            shares = _diffuse(state, neighbours, weights, iterations)
            chosen = np.where(shares > best, label, chosen)
            np.maximum(best, shares, out=best)
        out[d].reshape(-1)[places] = chosen
    return out


@kernel
def _weigh(image: np.ndarray, places: np.ndarray, scale: Single) -> tuple[np.ndarray, np.ndarray]:
    """For each place, its 3 x 3 pixels as flat indices, and their weights, which sum to 1."""
    channels, height, width = image.shape
    pixels = image.reshape(channels, -1)
    neighbours = np.empty((len(places), 9), np.uint32)
    weights = np.empty((len(places), 9), np.float32)
    for i in range(len(places)):
        here = np.uint32(places[i])
        y = np.int64(here // np.uint32(width))
        x = places[i] - y * width
        total = np.float32(0)
        for k in range(9):
            v, u = y + k // 3 - 1, x + k % 3 - 1
            there = here
            weight = np.float32(k == _ITSELF)
            if k != _ITSELF and 0 <= v < height and 0 <= u < width:
                there = np.uint32(v * width + u)
                square = np.float32(0)
                for c in range(channels):
                    square += (pixels[c, there] - pixels[c, here]) ** 2
                if square < 10 * scale:
                    weight = np.float32(np.exp(-square / scale))
            neighbours[i, k] = there
            weights[i, k] = weight
            total += weight
        for k in range(9):
            weights[i, k] /= total
    return neighbours, weights


@kernel
def _distinct(labels: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """The labels that the neighbours have. They are few, so a list serves."""
    found = [labels[neighbours[0, 0]]]
    last = found[0]
    for place in neighbours.reshape(-1):
        if labels[place] != last:
            last = labels[place]
            if last not in found:
                found.append(last)
    return np.array(found)


@kernel
def _indicate(labels: np.ndarray, label: int, neighbours: np.ndarray, state: np.ndarray) -> None:
    for place in neighbours.reshape(-1):
        state[place] = labels[place] == label


@kernel
def _diffuse(
    state: np.ndarray, neighbours: np.ndarray, weights: np.ndarray, iterations: int
) -> np.ndarray:
    new = np.zeros(len(neighbours), np.float32)
    for _ in range(iterations):
        for i in range(len(new)):
            total = np.float32(0)
            for k in range(9):
                total += weights[i, k] * state[neighbours[i, k]]
            new[i] = total if total > 1e-20 else 0
        for i in range(len(new)):
            state[neighbours[i, _ITSELF]] = new[i]
    return new
