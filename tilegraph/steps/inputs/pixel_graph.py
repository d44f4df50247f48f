"""The pixel graphs that steps build on a tile, from pixels in standard units."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tilegraph.graphs.builders import gaussian
from tilegraph.graphs.lattice import Lattice, axis_offsets, window_offsets
from tilegraph.graphs.patches import PatchWeights
from tilegraph.io.image import Meta
from tilegraph.region import Triple, triple
from tilegraph.solvers.wavelets import wavelet
from tilegraph.solvers.wavelets.maxima import colour_gradient
from tilegraph.steps.inputs.spacing import spacing

_FLOOR = 1e-6  # no edge is cut outright, so that everything can be reached
_SCALES = 3  # of the wavelet transform that finds colour edges


@dataclass(frozen=True)
class PixelGraph:
    """`local` is the grid, weighted by colour; `edges` the same, by the colour edges of three wavelet
    scales; `nonlocal` the grid and the nearest patches in a window."""

    kind: Literal["local", "edges", "nonlocal"]
    deep: bool
    sigma: float  # the difference that lowers a weight to 1 / e
    steps: tuple[float, ...] = (1, 1, 1)

    @classmethod
    def of(
        cls, kind: Literal["local", "edges", "nonlocal"], meta: Meta, sigma: float
    ) -> "PixelGraph":
        return cls(kind, meta.shape[0] > 1, sigma, tuple(spacing(meta).tolist()))

    @property
    def _patches(self) -> PatchWeights:
        radius = (1, 2, 2) if self.deep else (0, 3, 3)
        return PatchWeights(window_offsets(radius), 3, self.sigma / 2, nearest=8)

    @property
    def edges(self) -> int:
        return len(self._patches.offsets) if self.kind == "nonlocal" else 2 + self.deep

    def halo(self, hops: int) -> Triple:
        """Of a solve that reaches so many edges."""
        if self.kind == "nonlocal":
            return triple(hops * np.array(self._patches.reach) + self._patches.margin)
        side = hops + (self.kind == "edges") * wavelet.reach(_SCALES)
        return hops * self.deep, side, side

    def __call__(self, planes: np.ndarray) -> Lattice:
        shape = triple(planes.shape[1:])
        offsets = axis_offsets(deep=self.deep)
        if self.kind == "nonlocal":
            graph = self._patches.graph(planes)
            touching = abs(graph.offsets).sum(1) == 1
            return Lattice(
                shape,
                graph.offsets,
                np.maximum(graph.weights, _FLOOR * touching.reshape(-1, 1, 1, 1)),
            )
        grid = Lattice(shape, offsets, 1 / ((offsets * self.steps) ** 2).sum(1))
        squares = grid.squared_distances(planes)
        if self.kind == "edges":
            for d in range(shape[0]):
                squares[:2, d] = _edge_squares(planes[:, d])
        return grid.scaled(gaussian(squares, self.sigma) + np.float32(_FLOOR))


def _edge_squares(planes: np.ndarray) -> np.ndarray:
    """Along x and y, the geometric mean over the scales of the squared colour gradient."""
    margin = wavelet.reach(_SCALES) + 1
    padded = np.pad(planes, [(0, 0), (margin, margin), (margin, margin)], mode="symmetric")
    product = np.ones((2, *padded.shape[1:]), np.float32)
    for scale, detail in enumerate(wavelet.forward(padded, _SCALES).details):
        norm, *direction = colour_gradient(detail)
        product *= abs(norm * np.stack(direction)) / np.float32(wavelet.edge_gain(scale))
    # Index i of a detail lies before pixel i, and a lattice's edge after it.
    own, after = slice(margin, -margin), slice(margin + 1, 1 - margin)
    along_x_and_y = np.stack([product[1, own, after], product[0, after, own]])
    return len(planes) * along_x_and_y ** np.float32(2 / _SCALES)
