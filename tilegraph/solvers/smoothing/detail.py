"""Detail layers: u_i = argmin mu_i TV(u) + |u - v_(i-1)|**2 / 2 and v_i = v_(i-1) - u_i.

mu halves each time. The first layer is the base, which keeps the strong edges whole: the others hold
no trace of them, so amplifying those draws no rims. The layers and the last v sum to the input.
"""

from collections.abc import Sequence

import numpy as np

from tilegraph.errors import InputError
from tilegraph.graphs.base import Graph
from tilegraph.solvers.smoothing.primal_dual import total_variation

LAYERS = ("base", "coarse", "middle", "fine")


def recombine(layers: Sequence[np.ndarray] | np.ndarray, gains: Sequence[float]) -> np.ndarray:
    """What the gains of the coarse, middle and fine layers add to the input; zero for unit gains."""
    return sum(np.float32(gain - 1) * layer for gain, layer in zip(gains, layers[1:], strict=True))


def enhance(
    values: np.ndarray, graph: Graph, *, mu: float, gains: Sequence[float] = (1.5, 2, 2)
) -> np.ndarray:
    """Scale the coarse, middle and fine detail of `values` on any graph by three `gains`.

    `mu`, in the values' units, sets what is left out of the base: about the contrast of the details.

    A gain of 1 leaves its layer as it is. Returns float32.

    >>> from tilegraph.graphs import grid
    >>> ripple = np.tile([10.0, 11.0], (4, 4))
    >>> round(float(np.ptp(enhance(ripple, grid(ripple.shape), mu=5, gains=(2, 2, 2)))), 1)
    2.0
    """
    if len(gains) != len(LAYERS) - 1:
        raise InputError("gains: should be three: coarse, middle and fine")
    layers, rest = [], np.asarray(values, np.float32)
    for level in range(len(LAYERS) - 1):
        layers.append(
            total_variation(
                rest, graph, mu=mu / 2**level, isotropic=False, tolerance=mu / 100, iterations=400
            )
        )
        rest = rest - layers[-1]
    return np.asarray(values, np.float32) + recombine([*layers, rest], gains)
