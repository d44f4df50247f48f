"""k-means on a weighted histogram or sample. The same points always give the same centroids."""

import numpy as np

from tilegraph.jit import kernel

_STARTS, _ITERATIONS = 5, 100
_RUN = 1024  # points whose distances stay in the cache while the centroids pass over them


def kmeans(points: np.ndarray, k: int, weights: np.ndarray | None = None) -> np.ndarray:
    """Centroids (k, feature) of the points (n, feature), by rising sum: dark to bright.

    The best of several seeded k-means++ starts. With fewer than k distinct points, fewer centroids.
    """
    table = np.asarray(points, np.float64).reshape(len(points), -1)
    mass = np.ones(len(table)) if weights is None else np.asarray(weights, np.float64)
    planes, mass = np.ascontiguousarray(table[mass > 0].T, np.float32), mass[mass > 0]
    rng = np.random.default_rng(0)
    fits = [_lloyd(planes, mass, _seeds(planes, mass, k, rng)) for _ in range(_STARTS)]
    _, centroids = min(fits, key=lambda fit: fit[0])
    return centroids[np.argsort(centroids.sum(1), kind="stable")]


def nearest(planes: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    """For planes (feature, ...), the index of the nearest centroid; the first of equals."""
    return _assign(planes.reshape(len(planes), -1), centroids)[0].reshape(planes.shape[1:])


def _assign(planes: np.ndarray, centroids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    labels, least = (
        np.zeros(planes.shape[1], np.int32),
        np.full(planes.shape[1], np.inf, np.float32),
    )
    points, centres = (np.ascontiguousarray(a, np.float32) for a in (planes, centroids))
    _nearest(points, centres, labels, least)
    return labels, least


def _seeds(planes: np.ndarray, mass: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    chosen: list[np.ndarray] = []
    gaps = np.full(len(mass), np.inf)
    chance = mass
    while len(chosen) < k and chance.any():
        chosen.append(planes[:, rng.choice(len(mass), p=chance / chance.sum())])
        gaps = np.minimum(gaps, _assign(planes, chosen[-1][None])[1])
        chance = mass * gaps
    return np.array(chosen, np.float64)


def _lloyd(planes: np.ndarray, mass: np.ndarray, centroids: np.ndarray) -> tuple[float, np.ndarray]:
    previous, count = None, len(centroids)
    for _ in range(_ITERATIONS):
        labels, squares = _assign(planes, centroids)
        if np.array_equal(labels, previous):  # type: ignore[arg-type]
            break
        totals, previous = np.bincount(labels, mass, count)[:, None], labels
        sums = np.stack([np.bincount(labels, mass * plane, count) for plane in planes], 1)
        np.divide(sums, totals, out=centroids, where=totals > 0)
    return float((mass * squares).sum()), centroids


@kernel
def _nearest(
    planes: np.ndarray, centroids: np.ndarray, labels: np.ndarray, least: np.ndarray
) -> None:
    squares = np.empty(_RUN, np.float32)
    for start in range(0, labels.size, _RUN):
        best, chosen = least[start : start + _RUN], labels[start:]
        for k in range(len(centroids)):
            squares[:] = 0
            for c in range(len(planes)):
                values, centre = planes[c, start:], centroids[k, c]
                for i in range(best.size):
                    squares[i] += (values[i] - centre) * (values[i] - centre)
            for i in range(best.size):
                if squares[i] < best[i]:
                    best[i], chosen[i] = squares[i], k
