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
_FLAT = 0.01  # so that among regions of one colour the smallest merge first
_LARGER = 8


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
    return np.argsort(np.argsort(np.unique(groups, return_index=True)[1]))[groups]


def _rounds(
    graph: Sparse, colours: np.ndarray, sizes: np.ndarray, criterion: Criterion
) -> Iterator[np.ndarray]:
    """The pairs that merge in each round, likest first, among the regions that the last one left.

    A region joins its likest neighbour if their diffused colours differ by less than a threshold:

        fixed     the same in each round; it doubles only when nothing is left under it
        rising    a quarter higher whenever little is left under it
        adaptive  as rising, but higher for regions that are smaller than the average
    """
    threshold = _THRESHOLD
    while graph.weights.size:
        alike = graph.scaled(gaussian(graph.squared_distances(colours), threshold))
        pull = alike.neighbour_sums(colours, alike.weights) - alike.degree() * colours
        costs = graph.squared_distances(colours + _DIFFUSION * pull / np.maximum(graph.degree(), 1))
        if criterion == "adaptive":  # Ward's: the variance that the merge would add
            costs = (costs + _FLAT**2) * 2 / np.add(*graph.ends(sizes.mean() / sizes))
        u, v, _ = graph.edges()
        close = np.flatnonzero(costs <= threshold**2)
        # In a flat area, edges in raster order would make one long queue.
        close = close[np.random.default_rng(0).permutation(len(close))]
        close = close[np.argsort(costs[close], kind="stable")]
        pairs = _joins(u[close], v[close], sizes.astype(np.float64))
        rise, few = (2, 0) if criterion == "fixed" else (_RISE, graph.size // 10)
        if len(pairs) <= few:
            threshold *= rise
        if not len(pairs):
            continue
        yield pairs
        groups = _renumbering(graph.size, pairs)
        totals = np.stack([np.bincount(groups, sizes * channel) for channel in colours])
        sizes = np.bincount(groups, sizes)
        colours = (totals / sizes).astype(np.float32)
        graph = from_edges(groups[u], groups[v], size=len(sizes))


def _renumbering(size: int, pairs: np.ndarray) -> np.ndarray:
    stays = np.ones(size, bool)
    stays[pairs[:, 1]] = False
    groups = np.cumsum(stays) - 1
    groups[pairs[:, 1]] = groups[pairs[:, 0]]
    return groups


@kernel
def _joins(u: np.ndarray, v: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(host, guest) pairs, from edges in rising order of cost.

    Two regions join if each is the other's first choice, so no chain of small steps joins unlike
    colours. A far larger region hardly changes, so it takes in all that choose it first.
    """
    seen, moved = np.zeros(len(sizes), np.bool_), np.zeros(len(sizes), np.bool_)
    pairs, count = np.empty((len(sizes), 2), np.int64), 0
    for n in range(len(u)):
        host, guest = (u[n], v[n]) if sizes[u[n]] >= sizes[v[n]] else (v[n], u[n])
        takes = not seen[host] or (not moved[host] and sizes[host] > _LARGER * sizes[guest])
        if takes and not seen[guest]:
            pairs[count, 0], pairs[count, 1], moved[guest] = host, guest, True
            count += 1
        seen[host] = seen[guest] = True
    return pairs[:count]
