"""Any graph, as the upper triangle of its weights in compressed sparse rows."""

import numpy as np

from tilegraph.graphs.base import Graph, flat
from tilegraph.jit import kernel


class Sparse(Graph):
    """The edges of vertex u lead to `indices[indptr[u]:indptr[u + 1]]`, all of them above u."""

    def __init__(self, indptr: np.ndarray, indices: np.ndarray, weights: np.ndarray) -> None:
        self.shape = (len(indptr) - 1,)
        self.indptr, self.indices = np.asarray(indptr, np.int64), np.asarray(indices, np.int32)
        self.weights = np.asarray(weights, np.float32)

    @classmethod
    def of_ordered_pairs(
        cls, low: np.ndarray, high: np.ndarray, weights: np.ndarray, size: int
    ) -> "Sparse":
        """For int32 `low < high`, in little memory. Repeated edges are added, in the weights' type."""
        import scipy.sparse

        matrix = scipy.sparse.csr_array((weights, (low, high)), shape=(size, size))
        return cls(matrix.indptr, matrix.indices, matrix.data)

    def differences(self, f: np.ndarray) -> np.ndarray:
        return np.stack([v - u for u, v in map(self.ends, f)])

    def squared_distances(self, f: np.ndarray) -> np.ndarray:
        out = np.zeros_like(self.weights)
        _squared_distances(flat(f, len(f)), self.indptr, self.indices, out)
        return out

    def ends(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (row,) = flat(values, 1)
        return row.repeat(np.diff(self.indptr)), row[self.indices]

    def gather(self, at_u: np.ndarray, at_v: np.ndarray, *, largest: bool = False) -> np.ndarray:
        out = np.zeros(self.size, np.float32)
        _gather(flat(at_u, 1)[0], flat(at_v, 1)[0], self.indptr, self.indices, largest, out)
        return out

    def neighbour_sums(self, f: np.ndarray, g: np.ndarray) -> np.ndarray:
        out = np.zeros(f.shape, np.float32)
        _neighbour_sums(flat(f, len(f)), flat(g, 1)[0], self.indptr, self.indices, out)
        return out

    def edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        u, joined = np.arange(self.size).repeat(np.diff(self.indptr)), self.weights > 0
        return u[joined], self.indices[joined], self.weights[joined]


@kernel
def _squared_distances(
    f: np.ndarray, indptr: np.ndarray, indices: np.ndarray, out: np.ndarray
) -> None:
    for values in f:
        for u in range(len(indptr) - 1):
            for edge in range(indptr[u], indptr[u + 1]):
                step = values[indices[edge]] - values[u]
                out[edge] += step * step


@kernel
def _gather(
    at_u: np.ndarray,
    at_v: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    largest: bool,
    out: np.ndarray,
) -> None:
    for u in range(len(indptr) - 1):
        for edge in range(indptr[u], indptr[u + 1]):
            v = indices[edge]
            out[u] = max(out[u], at_u[edge]) if largest else out[u] + at_u[edge]
            out[v] = max(out[v], at_v[edge]) if largest else out[v] + at_v[edge]


@kernel
def _neighbour_sums(
    f: np.ndarray, g: np.ndarray, indptr: np.ndarray, indices: np.ndarray, out: np.ndarray
) -> None:
    for c in range(len(f)):
        values, sums = f[c], out[c]
        for u in range(len(indptr) - 1):
            for edge in range(indptr[u], indptr[u + 1]):
                v = indices[edge]
                sums[u] += g[edge] * values[v]
                sums[v] += g[edge] * values[u]
