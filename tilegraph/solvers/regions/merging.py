"""A hierarchy of regions, by diffusing their colours and merging neighbours in turn.

There may be tens of millions of edges. So indices have 32 bits, and each stage is a function of its
own, whose arrays are gone before the next begins.
"""

from typing import Literal

import numpy as np

from tilegraph.graphs.builders import gaussian
from tilegraph.graphs.sparse import Sparse
from tilegraph.jit import kernel

Criterion = Literal["fixed", "rising", "adaptive"]
_THRESHOLD, _RISE = 0.1, 1.25  # in standard deviations of the image's colours
_DIFFUSION = 0.25
_FLAT = 0.01  # so that among regions of one colour the smallest merge first
_LARGER = 8


class Merger:
    """Holds the regions that are left, as a graph with their (channel, region) colours and sizes.

    Each round replaces these by smaller ones, which frees them if the caller has let them go.
    """

    def __init__(self, graph: Sparse, colours: np.ndarray, sizes: np.ndarray) -> None:
        self._graph = graph
        self._colours = colours
        self._sizes: np.ndarray = sizes.astype(np.float64)

    def merge_to(self, count: int, criterion: Criterion) -> np.ndarray:
        """Each region's group, of `count` numbered from 0 in order of first member. Call it once.

        The merges do not depend on `count`, so fewer groups are always unions of more. There are
        more groups only if the graph falls into more parts.

        A region joins its likest neighbour if their diffused colours differ by less than a threshold:

            fixed     the same in each round; it doubles only when nothing is left under it
            rising    a quarter higher whenever little is left under it
            adaptive  as rising, but higher for regions that are smaller than the average
        """
        groups = np.arange(self._graph.size, dtype=np.int32)
        threshold = _THRESHOLD
        while (left := self._graph.size) > count and self._graph.weights.size:
            pairs = self._pairs(threshold, criterion)
            rise, few = (2, 0) if criterion == "fixed" else (_RISE, left // 10)
            if len(pairs) <= few:
                threshold *= rise
            if len(pairs):
                numbers = _renumbering(left, pairs[: left - count])
                groups = numbers[groups]
                self._merge(numbers)
        return _in_order_of_first(groups, self._graph.size)

    def _pairs(self, threshold: float, criterion: Criterion) -> np.ndarray:
        """The (host, guest) pairs of one round, likest first."""
        graph = self._graph
        edges = _cheapest_first(self._costs(threshold, criterion), np.float32(threshold**2))
        return _joins(edges, _starts(graph.indptr), graph.indices, self._sizes)

    def _costs(self, threshold: float, criterion: Criterion) -> np.ndarray:
        graph = self._graph
        costs = graph.squared_distances(_diffused(graph, self._colours, threshold))
        if criterion == "adaptive":
            smallness = (self._sizes.mean() / self._sizes).astype(np.float32)
            _to_added_variance(costs, graph.indptr, graph.indices, smallness)
        return costs

    def _merge(self, numbers: np.ndarray) -> None:
        """Make one region of all that have the same number."""
        sizes = np.bincount(numbers, self._sizes)
        totals = (np.bincount(numbers, self._sizes * channel) for channel in self._colours)
        self._colours = np.stack([(total / sizes).astype(np.float32) for total in totals])
        self._sizes = sizes
        low, high = _edges_between(self._graph.indptr, self._graph.indices, numbers)
        del self._graph
        self._graph = Sparse.of_ordered_pairs(low, high, np.ones(len(low), bool), len(sizes))


def _diffused(graph: Sparse, colours: np.ndarray, threshold: float) -> np.ndarray:
    """Each colour, drawn a little towards those of its neighbours that are like it."""
    alike = graph.scaled(gaussian(graph.squared_distances(colours), threshold))
    pull, degree = alike.neighbour_sums(colours, alike.weights), alike.degree()
    del alike
    borders = np.maximum(graph.degree(), 1)
    for channel, own in zip(pull, colours, strict=True):
        channel[:] = own + _DIFFUSION * (channel - degree * own) / borders
    return pull


@kernel
def _to_added_variance(
    costs: np.ndarray, indptr: np.ndarray, indices: np.ndarray, smallness: np.ndarray
) -> None:
    """From squared differences to Ward's cost, in place."""
    for u in range(len(smallness)):
        for edge in range(indptr[u], indptr[u + 1]):
            cost = (costs[edge] + np.float32(_FLAT**2)) * np.float32(2)
            costs[edge] = cost / (smallness[u] + smallness[indices[edge]])


def _cheapest_first(costs: np.ndarray, most: np.float32) -> np.ndarray:
    """The edges that cost `most` at most.

    Equals come in a fixed random order: in a flat area, raster order would make one long queue.
    """
    edges = np.flatnonzero(costs <= most).astype(np.int32)
    np.random.default_rng(0).shuffle(edges)
    keys = _sort_keys(costs.view(np.uint32), edges)
    del costs
    keys.sort()
    _reorder(edges, keys)
    return edges


@kernel
def _sort_keys(bits: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each edge's cost, then its place. As whole numbers, floats from 0 up keep their order."""
    keys = np.empty(len(edges), np.int64)
    for n in range(len(edges)):
        keys[n] = np.int64(bits[edges[n]]) << 32 | n
    return keys


@kernel
def _reorder(edges: np.ndarray, keys: np.ndarray) -> None:
    """Put the edges in the order of the places in `keys`, which serve as room."""
    for n in range(len(edges)):
        keys[n] = edges[keys[n] & 0xFFFFFFFF]
    for n in range(len(edges)):
        edges[n] = keys[n]


def _starts(indptr: np.ndarray) -> np.ndarray:
    """The vertex that each edge leaves."""
    return np.arange(len(indptr) - 1, dtype=np.int32).repeat(np.diff(indptr))


@kernel
def _joins(edges: np.ndarray, us: np.ndarray, vs: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(host, guest) pairs, from edges in rising order of cost.

    Two regions join if each is the other's first choice, so no chain of small steps joins unlike
    colours. A far larger region hardly changes, so it takes in all that choose it first.
    """
    seen, moved = np.zeros(len(sizes), np.bool_), np.zeros(len(sizes), np.bool_)
    pairs, count = np.empty((len(sizes), 2), np.int32), 0
    for edge in edges:
        u, v = us[edge], vs[edge]
        host, guest = (u, v) if sizes[u] >= sizes[v] else (v, u)
        takes = not seen[host] or (not moved[host] and sizes[host] > _LARGER * sizes[guest])
        if takes and not seen[guest]:
            pairs[count, 0], pairs[count, 1], moved[guest] = host, guest, True
            count += 1
        seen[host] = seen[guest] = True
    return pairs[:count].copy()


def _renumbering(size: int, pairs: np.ndarray) -> np.ndarray:
    stays = np.ones(size, bool)
    stays[pairs[:, 1]] = False
    numbers = np.cumsum(stays, dtype=np.int32) - 1
    numbers[pairs[:, 1]] = numbers[pairs[:, 0]]
    return numbers


@kernel
def _edges_between(
    indptr: np.ndarray, indices: np.ndarray, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the higher number at the ends of each edge, where they differ."""
    low, high, count = np.empty_like(indices), np.empty_like(indices), 0
    for u in range(len(numbers)):
        for edge in range(indptr[u], indptr[u + 1]):
            a, b = numbers[u], numbers[indices[edge]]
            low[count], high[count] = min(a, b), max(a, b)
            count += a != b
    return low[:count], high[:count]


@kernel
def _in_order_of_first(groups: np.ndarray, count: int) -> np.ndarray:
    """The same groups, numbered in the order of their first members."""
    numbers, found = np.full(count, -1, np.int32), 0
    for group in groups:
        if numbers[group] < 0:
            numbers[group] = found
            found += 1
    return numbers[groups]
