"""Weighted graphs and their difference operators."""

from tilegraph.graphs.base import Graph
from tilegraph.graphs.builders import (
    epsilon_ball,
    from_distances,
    from_edges,
    from_faces,
    grid,
    knn,
    weighted,
    window,
)

__all__ = [
    "Graph",
    "epsilon_ball",
    "from_distances",
    "from_edges",
    "from_faces",
    "grid",
    "knn",
    "weighted",
    "window",
]
