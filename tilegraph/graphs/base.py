"""What every graph offers, so that a solver is written once and runs on any.

A signal is float32 planes, (channel, *shape). An edge function, such as `weights`, has one value
for each undirected edge from u to v. A subclass supplies five compiled operations; the difference
operators are built from them here.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Self

import numpy as np

from tilegraph.errors import InputError

if TYPE_CHECKING:
    import scipy.sparse


class Graph(ABC):
    """An undirected graph with weights w(u, v) >= 0. Make one with `grid`, `knn` and the like."""

    shape: tuple[int, ...]
    weights: np.ndarray

    @abstractmethod
    def differences(self, f: np.ndarray) -> np.ndarray:
        """f(v) - f(u), as (channel, *edges)."""

    @abstractmethod
    def squared_distances(self, f: np.ndarray) -> np.ndarray:
        """|f(v) - f(u)|**2 over all channels, as an edge function."""

    @abstractmethod
    def ends(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One plane as two edge functions: its values at u, and at v."""

    @abstractmethod
    def gather(self, at_u: np.ndarray, at_v: np.ndarray, *, largest: bool = False) -> np.ndarray:
        """For each vertex, the sum of what its edges hold for its end; or the largest, from 0 up.

        Both must be zero where the weight is.
        """

    @abstractmethod
    def neighbour_sums(self, f: np.ndarray, g: np.ndarray) -> np.ndarray:
        """sum_v g(u, v) f(v), for an edge function g that is zero where the weight is."""

    @abstractmethod
    def edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """u, v and w of each edge with a weight, the vertices numbered in raster order."""

    @property
    def size(self) -> int:
        """The number of vertices."""
        return math.prod(self.shape)

    def scaled(self, factors: np.ndarray | float) -> Self:
        """The same edges, with their weights multiplied by an edge function."""
        graph = copy.copy(self)
        graph.weights = np.multiply(self.weights, factors, dtype=np.float32)
        return graph

    def among(self, vertices: np.ndarray) -> Self:
        """Only the edges whose two ends are both true in `vertices`."""
        return self.scaled(np.multiply(*self.ends(vertices)))

    def degree(self, g: np.ndarray | None = None) -> np.ndarray:
        """sum_v g(u, v); by default, of the weights."""
        g = self.weights if g is None else g
        return self.gather(g, g)

    def gradient(self, f: np.ndarray) -> np.ndarray:
        """df(u, v) = sqrt(w) (f(v) - f(u)), as (2, channel, *edges): from u, then from v."""
        forward = np.sqrt(self.weights) * self.differences(f)
        return np.stack([forward, -forward])

    def divergence(self, field: np.ndarray) -> np.ndarray:
        """sum_v sqrt(w) (F(u, v) - F(v, u)), which is minus the adjoint of the gradient."""
        flow = np.sqrt(self.weights) * (field[0] - field[1])
        return np.stack([self.gather(channel, -channel) for channel in flow])

    def squared_variation(self, f: np.ndarray) -> np.ndarray:
        """|grad f(u)|**2 = sum_v w |f(v) - f(u)|**2. All channels share it, which couples them."""
        return self.degree(self.weights * self.squared_distances(f))

    def upwind(self, f: np.ndarray, q: float) -> np.ndarray:
        """|d+ f|q for each channel: the Lq norm of sqrt(w) max(f(v) - f(u), 0), q 1, 2 or infinity.

        |d- f|q is the same of -f.
        """
        root, norms = np.sqrt(self.weights), np.empty_like(f, np.float32)
        for channel, norm in zip(f, norms, strict=True):
            rise = self.differences(channel[None])[0]
            rise *= root
            up = np.maximum(rise, 0)
            down = np.subtract(up, rise, out=rise)
            if q == 2:
                np.sqrt(self.gather(up * up, down * down), out=norm)
            else:
                norm[...] = self.gather(up, down, largest=q > 2)
        return norms

    def average(self, f: np.ndarray) -> np.ndarray:
        """sum_v w f(v) / sum_v w; a vertex without edges keeps its value."""
        degree, out = self.degree(), f.astype(np.float32)
        return np.divide(self.neighbour_sums(f, self.weights), degree, out=out, where=degree > 0)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The symmetric matrix of weights."""
        import scipy.sparse

        u, v, w = self.edges()
        places = np.concatenate([u, v]), np.concatenate([v, u])
        return scipy.sparse.csr_array((np.concatenate([w, w]), places), shape=(self.size,) * 2)

    def planes(self, values: np.ndarray) -> np.ndarray:
        """A user's array, with a value or a last axis of values for each vertex, as a signal."""
        array = np.asarray(values, np.float32)
        axes = self._vertex_axes(array)
        return np.ascontiguousarray(
            array.reshape(self.size, math.prod(array.shape[axes:])).T
        ).reshape(-1, *self.shape)

    def restore(self, planes: np.ndarray, like: np.ndarray, *, channels: bool = True) -> np.ndarray:
        """A signal in the layout of the user's array `like`; without `channels`, just one plane."""
        like = np.asarray(like)
        shape = like.shape if channels else like.shape[: self._vertex_axes(like)]
        return np.ascontiguousarray(planes.reshape(-1, self.size).T).reshape(shape)

    def _vertex_axes(self, array: np.ndarray) -> int:
        flat = self.shape[1:] if len(self.shape) == 3 and self.shape[0] == 1 else self.shape
        for shape in (flat, self.shape):
            if array.shape[: len(shape)] == shape and array.ndim <= len(shape) + 1:
                return len(shape)
        raise InputError(f"values of shape {array.shape} do not fit a graph of shape {flat}")


def flat(array: np.ndarray, rows: int) -> np.ndarray:
    """The one array type that kernels are compiled for: contiguous float32 rows."""
    return np.ascontiguousarray(array, np.float32).reshape(rows, -1 if rows else 0)
