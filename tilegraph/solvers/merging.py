"""A hierarchy of regions, by diffusing their colours and merging neighbours in turn."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from tilegraph.graphs.builders import from_edges, gaussian
from tilegraph.graphs.sparse import Sparse
from tilegraph.jit import kernel

Criterion = Literal["fixed", "rising", "adaptive"]
_THRESHOLD, _RISE = 0.1, 1.25  # in standard deviations of the image's colours
_DIFFUSION = 0.25


def merge_to(
    count: int, graph: Sparse, colours: np.ndarray, sizes: np.ndarray, criterion: Criterion
) -> np.ndarray:
    """Each region's group, of `count` numbered from 0 in order of first member.

    The merges do not depend on `count`, so fewer groups are always unions of more. There are more
    groups only if the graph falls into more parts.
    """
    groups, left = np.arange(graph.size), graph.size
    for pairs in _rounds(graph, colours, sizes, criterion):
        if left <= count:
            break
        groups = _renumbering(left, pairs[: left - count])[groups]
        left -= len(pairs[: left - count])
    return groups


def _rounds(
    graph: Sparse, colours: np.ndarray, sizes: np.ndarray, criterion: Criterion
) -> Iterator[np.ndarray]:
    """The pairs that merge in each round, likest first, among the regions that the last one left.

    A pair merges if its colours differ by less than a threshold:

        fixed     the same in each round; it doubles only when hardly anything is left under it
        rising    a quarter higher in each round
        adaptive  as rising, but higher for regions that are smaller than the average
    """
    threshold = _THRESHOLD
    while graph.weights.size:
        alike = graph.scaled(gaussian(graph.squared_distances(colours), threshold))
        pull = alike.neighbour_sums(colours, alike.weights) - alike.degree() * colours
        colours = colours + _DIFFUSION * pull / np.maximum(graph.degree(), 1)
        costs = graph.squared_distances(colours)
        if criterion == "adaptive":  # Ward's: the variance that the merge would add
            costs *= 2 / np.add(*graph.ends(sizes.mean() / sizes))
        u, v, _ = graph.edges()
        close = np.flatnonzero(costs <= threshold**2)
        close = close[np.argsort(costs[close], kind="stable")]
        pairs = np.stack([u[close], v[close]], 1)
        pairs = pairs[_first_come(pairs, np.zeros(graph.size, np.bool_))]
        threshold *= _RISE if criterion != "fixed" else 2 if len(pairs) <= graph.size // 100 else 1
        yield pairs
        groups = _renumbering(graph.size, pairs)
        totals = np.stack([np.bincount(groups, sizes * channel) for channel in colours])
        sizes = np.bincount(groups, sizes)
        colours, graph = (
            (totals / sizes).astype(np.float32),
            from_edges(groups[u], groups[v], size=len(sizes)),
        )


def _renumbering(size: int, pairs: np.ndarray) -> np.ndarray:
    stays = np.ones(size, bool)
    stays[pairs[:, 1]] = False
    groups = np.cumsum(stays) - 1
    groups[pairs[:, 1]] = groups[pairs[:, 0]]
    return groups


@kernel
def _first_come(pairs: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Each region merges once in a round, so that no chain of small steps joins unlike colours."""
    chosen = np.zeros(len(pairs), np.bool_)
    for n in range(len(pairs)):
        if not taken[pairs[n, 0]] and not taken[pairs[n, 1]]:
            chosen[n] = taken[pairs[n, 0]] = taken[pairs[n, 1]] = True
    return chosen
