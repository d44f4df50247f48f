"""Morphology on any graph: dilation is f += dt |d+ f|q, and erosion is f -= dt |d- f|q."""

import math
from typing import Literal, get_args

import numpy as np

from tilegraph.errors import InputError
from tilegraph.graphs.base import Graph

Operation = Literal["dilate", "erode", "open", "close", "level"]
SIGNS = {"dilate": (1,), "erode": (-1,), "open": (-1, 1), "close": (1, -1)}
_MOST_STEPS = 10_000


def stable_step(graph: Graph, q: float) -> np.ndarray:
    """For each vertex, the largest dt, up to 1, with which it cannot overtake its neighbours."""
    w = graph.weights
    norm = graph.degree(np.sqrt(w)) if q == 1 else np.sqrt(graph.gather(w, w, largest=q > 2))
    return 1 / np.maximum(norm, 1)


def evolve(
    f: np.ndarray, graph: Graph, q: float, signs: tuple[int, ...], iterations: int
) -> np.ndarray:
    """`iterations` of dilation for each sign 1, and of erosion for each -1."""
    dt, given = stable_step(graph, q), f
    for sign in signs:
        f = sign * f
        for _ in range(iterations):
            f += dt * graph.upwind(f, q)
        f *= sign
    if len(signs) == 2:  # with weights, the second pass could overshoot what the first took away
        return (np.maximum if signs[0] > 0 else np.minimum)(f, given)
    return f


def marker_of(f: np.ndarray, graph: Graph, iterations: int) -> np.ndarray:
    """What a leveling starts from: the signal, diffused."""
    for _ in range(iterations**2):
        f = (f + 2 * graph.average(f)) / 3
    return f


def level_step(g: np.ndarray, f: np.ndarray, graph: Graph, q: float) -> np.ndarray:
    """Dilate `g` where it is below `f`, and erode it where above, never past `f`."""
    up, down = (evolve(g, graph, q, (sign,), 1) for sign in (1, -1))
    return np.where(g < f, np.minimum(up, f), np.maximum(down, f))


def morph(
    values: np.ndarray,
    graph: Graph,
    operation: Operation,
    *,
    iterations: int = 1,
    q: float = math.inf,
) -> np.ndarray:
    """Dilate, erode, open, close or level `values`, each channel on its own; q is 1, 2 or infinity.

    With q infinite and weights of 1 it is flat morphology over `iterations` edges. A leveling g of f
    satisfies min(f, dilated g) <= g <= max(f, eroded g): it flattens details about `iterations` across,
    and moves no contour.

    `operation` is "dilate", "erode", "open", "close" or "level".

    >>> from tilegraph.graphs import grid
    >>> morph(np.array([[0, 0, 5, 0, 0]]), grid((1, 5)), "dilate").tolist()
    [[0.0, 5.0, 5.0, 5.0, 0.0]]
    """
    if operation not in get_args(Operation) or q not in (1, 2, math.inf):
        raise InputError(f"morph: needs one of {', '.join(get_args(Operation))}, and q 1, 2 or inf")
    f = graph.planes(values)
    if operation != "level":
        return graph.restore(evolve(f, graph, q, SIGNS[operation], iterations), values)
    g = marker_of(f, graph, iterations)
    for _ in range(_MOST_STEPS):
        before, g = g, level_step(g, f, graph, q)
        if np.array_equal(before, g):
            break
    return graph.restore(g, values)
