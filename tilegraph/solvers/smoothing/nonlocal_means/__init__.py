"""The fused kernels for one p = 2 iteration on a non-local lattice, whose weights are never stored."""

from tilegraph.solvers.smoothing.nonlocal_means.means import nonlocal_means
from tilegraph.solvers.smoothing.nonlocal_means.squares import square_halo, square_means

__all__ = ["nonlocal_means", "square_halo", "square_means"]
