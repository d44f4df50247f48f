"""Where the patches of a block lie, and the transforms of a patch and of a group."""

from functools import cache

import numpy as np

from tilegraph.jit import kernel
from tilegraph.region import Region, Triple
from tilegraph.solvers.basics.filters import cosines
from tilegraph.solvers.basics.lanes import AREA, SIDE, load, store

RADIUS = 15  # of the search, along y and x
SPAN = 32  # the candidates in one row of the search are compared at once
THRESHOLD = 2.7  # deviations
_ROOT_HALF = 0.5**0.5
_KAISER = 2.0  # the shape of the window that tapers a patch
TAPER = np.kaiser(SIDE, _KAISER).astype(np.float32)


def corners(
    wanted: Region, held: Region, bounds: Region, search: Triple, step: int
) -> list[np.ndarray]:
    """Along each axis of a block that covers `held`, the patches that can change `wanted`.

    They lie in every plane, `step` pixels apart from the corner of `bounds`, and against its far
    edges. A patch may stand for others up to `search` away.
    """
    axes = []
    for axis, (side, apart) in enumerate([(1, 1), (SIDE, step), (SIDE, step)]):
        first = max(wanted.start[axis] - search[axis] - side + 1, held.start[axis])
        last = min(wanted.stop[axis] - 1 + search[axis], held.stop[axis] - side)
        places = np.arange(first, last + 1)
        on_lattice = (places - bounds.start[axis]) % apart == 0
        at_edge = places == bounds.stop[axis] - side
        axes.append(places[on_lattice | at_edge] - held.start[axis])
    return axes


@cache
def tables(*, wavelet: bool) -> np.ndarray:
    """Five patches: the transform of a column, its transpose, their inverses, and the window."""
    basis = wavelets() if wavelet else cosines(SIDE)
    inverse = np.linalg.inv(basis)
    window = np.kaiser(SIDE, _KAISER)
    return np.array([basis, basis.T, inverse, inverse.T, np.outer(window, window)], np.float32)


def wavelets() -> np.ndarray:
    import pywt

    smooth = np.eye(SIDE)
    details: list[np.ndarray] = []
    while len(smooth) > 1:
        smooth, detail = pywt.dwt(smooth, "bior1.5", "periodization", axis=0)
        details.insert(0, detail)
    basis = np.vstack([smooth, *details])
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


@kernel
def butterflies(spectra: np.ndarray, start: int, count: int, gap: int) -> None:
    """One level of the Haar transform across a group, in place. It is its own inverse."""
    for k in range(0, count, 2 * gap):
        at, other = start + k * AREA, start + (k + gap) * AREA
        a, b = load(spectra, at, AREA), load(spectra, other, AREA)
        store(spectra, at, (a + b) * _ROOT_HALF)
        store(spectra, other, (a - b) * _ROOT_HALF)
