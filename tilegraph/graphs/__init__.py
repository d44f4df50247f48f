"""Weighted graphs and their difference operators."""

from tilegraph.graphs.base import Graph
from tilegraph.graphs.builders import from_edges, grid, knn, weighted, window

__all__ = ["Graph", "from_edges", "grid", "knn", "weighted", "window"]
