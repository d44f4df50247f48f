"""Pixels or voxels joined at a list of offsets, with no edge list.

The kernels see the block as one long row, in which an offset is a shift. An edge that would leave
the block wraps round into the next row instead, and has the weight zero.
"""

import numpy as np

from tilegraph.graphs.base import Graph, flat
from tilegraph.jit import kernel
from tilegraph.region import Triple, triple

_RUN = 2048  # vertices whose sums stay in the cache while the offsets pass over them


def window_offsets(radius: Triple) -> np.ndarray:
    """The forward half of a window: one offset (depth, y, x) of each opposite pair."""
    offsets = np.argwhere(np.ones([2 * r + 1 for r in radius])) - radius
    return offsets[len(offsets) // 2 + 1 :]


def axis_offsets(*, deep: bool) -> np.ndarray:
    """The 4-grid, or when `deep` the 6-grid."""
    return np.array([(0, 0, 1), (0, 1, 0), (1, 0, 0)][: 2 + deep])


class Lattice(Graph):
    """Edge k of vertex u leads to u + offsets[k], and edge functions are (k, depth, y, x).

    `weights` is one number, one for each offset, or an edge function. Offsets point forward in
    raster order.
    """

    def __init__(self, shape: Triple, offsets: np.ndarray, weights: np.ndarray | float = 1) -> None:
        self.shape = triple(shape)
        self.offsets = np.asarray(offsets, np.int64).reshape(-1, 3)
        given = np.asarray(weights, np.float32)
        given = given.reshape(-1, 1, 1, 1) if given.ndim < 2 else given
        given = np.broadcast_to(given, (len(self.offsets), *self.shape))
        self.weights = np.zeros(given.shape, np.float32)
        for k in range(len(self.offsets)):
            inside, _ = self.overlap(k)
            self.weights[k][inside] = given[k][inside]
        shifts = self.offsets @ (shape[1] * shape[2], shape[2], 1)
        self.shifts = np.where((abs(self.offsets) < shape).all(1), shifts, self.size)

    @property
    def reach(self) -> Triple:
        """How far one edge leads along each axis."""
        return triple(abs(self.offsets).max(0, initial=0))

    def overlap(self, k: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """The slices of u, and of v, over the edges of offset k that stay in the block."""
        axes = list(zip(self.offsets[k].tolist(), self.shape, strict=True))
        return (
            tuple(slice(max(-o, 0), max(n - max(o, 0), 0)) for o, n in axes),
            tuple(slice(max(o, 0), max(n - max(-o, 0), 0)) for o, n in axes),
        )

    def differences(self, f: np.ndarray) -> np.ndarray:
        out = np.zeros((len(f), len(self.shifts), self.size), np.float32)
        _differences(flat(f, len(f)), self.shifts, out)
        return out.reshape(len(f), *self.weights.shape)

    def squared_distances(self, f: np.ndarray) -> np.ndarray:
        out = np.zeros((len(self.shifts), self.size), np.float32)
        _squared_distances(flat(f, len(f)), self.shifts, out)
        return out.reshape(self.weights.shape)

    def ends(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (row,) = flat(values, 1)
        at_v = np.stack([np.roll(row, -shift) for shift in self.shifts])
        shape = self.weights.shape
        return np.broadcast_to(row.reshape(self.shape), shape), at_v.reshape(shape)

    def gather(self, at_u: np.ndarray, at_v: np.ndarray, *, largest: bool = False) -> np.ndarray:
        out, count = np.zeros(self.size, np.float32), len(self.shifts)
        _gather(flat(at_u, count), flat(at_v, count), self.shifts, largest, out)
        return out.reshape(self.shape)

    def neighbour_sums(self, f: np.ndarray, g: np.ndarray) -> np.ndarray:
        out = np.zeros((len(f), self.size), np.float32)
        _neighbour_sums(flat(f, len(f)), flat(g, len(self.shifts)), self.shifts, out)
        return out.reshape(f.shape)

    def edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weights = flat(self.weights, len(self.shifts))
        k, u = np.nonzero(weights)
        return u, u + self.shifts[k], weights[k, u]


@kernel
def _differences(f: np.ndarray, shifts: np.ndarray, out: np.ndarray) -> None:
    for c in range(len(f)):
        for k in range(len(shifts)):
            here, there, row = f[c], f[c, shifts[k] :], out[c, k]
            for i in range(there.size):
                row[i] = there[i] - here[i]


@kernel
def _squared_distances(f: np.ndarray, shifts: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, f.shape[1], _RUN):
        for k in range(len(shifts)):
            row = out[k, start:]
            for c in range(len(f)):
                here, there = f[c, start:], f[c, start + shifts[k] :]
                for i in range(min(_RUN, there.size)):
                    step = there[i] - here[i]
                    row[i] += step * step


@kernel
def _gather(
    at_u: np.ndarray, at_v: np.ndarray, shifts: np.ndarray, largest: bool, out: np.ndarray
) -> None:
    for start in range(0, out.size, _RUN):
        stop = min(start + _RUN, out.size)
        for k in range(len(shifts)):
            first = max(start, shifts[k])
            for side in range(2):
                sums = out[start:stop] if side == 0 else out[first:stop]
                terms = at_u[k, start:] if side == 0 else at_v[k, first - shifts[k] :]
                if largest:
                    for i in range(sums.size):
                        sums[i] = terms[i] if terms[i] > sums[i] else sums[i]
                else:
                    for i in range(sums.size):
                        sums[i] += terms[i]


@kernel
def _neighbour_sums(f: np.ndarray, g: np.ndarray, shifts: np.ndarray, out: np.ndarray) -> None:
    size = f.shape[1]
    for start in range(0, size, _RUN):
        stop = min(start + _RUN, size)
        for k in range(len(shifts)):
            shift = shifts[k]
            first = max(start, shift)
            for c in range(len(f)):
                sums, weights, values = out[c, start:stop], g[k, start:], f[c, start + shift :]
                for i in range(min(sums.size, values.size)):
                    sums[i] += weights[i] * values[i]
                sums, weights, values = (
                    out[c, first:stop],
                    g[k, first - shift :],
                    f[c, first - shift :],
                )
                for i in range(sums.size):
                    sums[i] += weights[i] * values[i]
