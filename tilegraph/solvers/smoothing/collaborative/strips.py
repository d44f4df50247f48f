"""The transforms of all the patches that start in one row, which share those of their columns.

A strip is (x, frequency down the column). So a patch in it is 64 values in a run, aligned wherever
it lies, and `forward` finishes its transform. Estimates are summed in a strip after `backward`.
"""

import numpy as np

from tilegraph.jit import inline, kernel
from tilegraph.solvers.basics.filters import cosines
from tilegraph.solvers.basics.fixed_product import fixed_product
from tilegraph.solvers.basics.lanes import (
    AREA,
    SIDE,
    Vector,
    add_patch,
    load,
    load_patch,
    repeated,
    store,
    transposed,
)
from tilegraph.solvers.smoothing.collaborative.patches import TAPER, wavelets

WINDOW = np.repeat(TAPER, SIDE)  # the taper across a patch's rows, as a patch

_to_cosines = fixed_product(lambda: cosines(SIDE))
_from_cosines = fixed_product(lambda: cosines(SIDE).T)
_to_wavelets = fixed_product(wavelets)
_from_wavelets = fixed_product(lambda: np.linalg.inv(wavelets()))


@inline
def forward(patch: Vector, wavelet: bool) -> Vector:
    """The transform across a patch's rows: to wavelets, or else to cosines."""
    return _to_wavelets(patch) if wavelet else _to_cosines(patch)


@inline
def backward(spectrum: Vector, wavelet: bool) -> Vector:
    return _from_wavelets(spectrum) if wavelet else _from_cosines(spectrum)


@kernel
def open_strip(image: np.ndarray, at: int, wavelet: bool, strips: np.ndarray, to: int) -> None:
    """From the row that starts at `at` in the image, to the strip that starts at `to`."""
    width = image.shape[-1]
    for start in range(0, width, SIDE):
        x = min(start, width - SIDE)
        patch = forward(load_patch(image, at + x, width), wavelet)
        store(strips, to + x * SIDE, transposed(patch))


@kernel
def close_strip(strips: np.ndarray, at: int, wavelet: bool, sums: np.ndarray, to: int) -> None:
    """Add the strip's estimates to the rows of `sums` from `to` on, tapered, and leave zeros."""
    width = sums.shape[-1]
    for start in range(0, width, SIDE):
        x = min(start, width - SIDE)  # the last may overlap the one before, and finds zeros there
        patch = backward(transposed(load(strips, at + x * SIDE, AREA)), wavelet)
        store(strips, at + x * SIDE, repeated(0, AREA))
        add_patch(sums, to + x, width, patch * load(WINDOW, 0, AREA))
