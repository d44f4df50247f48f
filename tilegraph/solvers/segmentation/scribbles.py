"""Class memberships of regions, from a few that are marked."""

import numpy as np
from scipy.spatial import KDTree

from tilegraph.graphs.builders import from_edges, gaussian
from tilegraph.graphs.sparse import Sparse
from tilegraph.solvers.segmentation.eikonal import march
from tilegraph.solvers.segmentation.propagation import harmonic

_NEIGHBOURS, _FAR_WEIGHT = 8, 0.2
_TEXTURE, _SMOOTH = 0.3, 0.05  # the weight of log texture among the features; and its floor
_FLOOR = 0.003  # the least weight of a border, however sharp
_FAR = 12  # a distance, in typical borders
_STEP = 0.1  # the length of a step between regions of one colour; a typical border adds 1


def region_memberships(
    borders: Sparse,
    colours: np.ndarray,
    textures: np.ndarray,
    places: np.ndarray,
    seeds: np.ndarray,
    *,
    likeness: float,
    eikonal: bool = False,
) -> np.ndarray:
    """(class, region), from boolean `seeds` of that shape.

    The mean of two answers whose faults differ. Label propagation, on adjacency plus nearest
    neighbours in colour, texture and place, finds like things anywhere, but favours the class with the
    most seeds. Geodesic distance over adjacency ignores how many seeds there are, but stops at every
    edge. With `eikonal`, the distance alone. `likeness` weighs the edge from each region to the
    marked one that looks most like it, against about 1 for a border.
    """
    if not borders.weights.size:
        return seeds.astype(np.float32)
    squares = borders.squared_distances(colours)
    squares /= squares.mean() or 1
    u, v, lengths = borders.edges()
    paths = from_edges(u, v, (np.sqrt(squares) + _STEP) ** -2, size=borders.size)
    starts = (np.stack([np.where(marked, 0, np.inf), marked]) for marked in seeds)
    nearness = 1 / (np.stack([march(paths, np.inf, start)[0] for start in starts]) + 1e-6)
    # Far from every seed, which of them is nearest says little.
    trust = 1 / (1 + (_FAR * nearness.max(0)) ** -2)
    nearness /= nearness.sum(0)
    if eikonal:
        return nearness.astype(np.float32)
    looks = np.vstack([colours, _TEXTURE * np.log(textures + _SMOOTH)]).T
    features, marked = (
        np.hstack([looks, places.T / np.sqrt(borders.size)]),
        np.flatnonzero(seeds.any(0)),
    )
    first, second, gaps = _nearest(features, np.arange(borders.size), _NEIGHBOURS + 1)
    scale = float(np.sqrt(2 * np.mean(gaps))) or 1
    # A gland's nearest neighbours are mostly in itself, so each region is offered a marked one too.
    unknown, known, unlikeness = _nearest(looks, marked, 1)
    weights = (
        (np.exp(-2 * squares) + _FLOOR) * lengths / lengths.mean(),
        _FAR_WEIGHT * gaussian(gaps, scale),
        likeness * gaussian(unlikeness, float(np.sqrt(2 * np.mean(unlikeness))) or 1),
    )
    ends = np.concatenate([u, first, unknown]), np.concatenate([v, second, known])
    graph = from_edges(*ends, np.concatenate(weights), size=borders.size, add=True)
    diffused = harmonic(seeds.astype(np.float32), np.max(seeds, 0), graph)
    return ((diffused + trust * nearness) / (1 + trust)).astype(np.float32)


def _nearest(features: np.ndarray, among: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Each row, paired with its nearest `among` some, and their squared distance."""
    count = min(count, len(among))
    gaps, found = KDTree(features[among]).query(features, count)
    return np.arange(len(features)).repeat(count), among[found.ravel()], gaps.ravel() ** 2
