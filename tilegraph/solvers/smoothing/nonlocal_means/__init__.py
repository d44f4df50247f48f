"""The fused kernel for one p = 2 iteration on a non-local lattice, whose weights are never stored."""

from tilegraph.solvers.smoothing.nonlocal_means.means import nonlocal_means

__all__ = ["nonlocal_means"]
