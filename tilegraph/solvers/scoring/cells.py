"""Cells grown from their nuclei, without overlapping. A cell's ring is the cell less its nucleus.

The work is done on runs (see `solvers.objects.runs`), so it follows the cells' area, not the image's.
"""

import math

import numpy as np

from tilegraph.jit import inline, kernel
from tilegraph.region import Triple, triple
from tilegraph.solvers.basics.bits import BITS, changes, lowest_bit
from tilegraph.solvers.objects.runs import doubled, paint_runs, runs_of, values_of

Spacing = tuple[float, float, float]
"""The distance between pixels along (depth, y, x). Infinity keeps the planes apart, as frames are."""

_FLAT = math.inf, 1, 1
# A cost is a squared distance as an integer, whose low bits are left free to say where it was found.
_STEPS = 256  # of cost in the square of a pixel's width
_CHUNK = 32  # pixels of a row that are worked on together, or skipped if no nucleus is near


def growth_halo(reach: float, spacing: Spacing = _FLAT) -> Triple:
    """How many pixels along (depth, y, x) a cell may grow."""
    return triple(int(reach / step) for step in spacing)


def grow_cells(nuclei: np.ndarray, reach: float, spacing: Spacing = _FLAT) -> np.ndarray:
    """Give each pixel of a (depth, y, x) label image the nearest label within `reach`, if any.

    `spacing` is in the unit of `reach`. Two cells that meet divide the space between their nuclei
    evenly. Ties go by position, so a block read with `growth_halo` gives what the whole image does.

    >>> grow_cells(np.array([[[1, 0, 0, 0, 0, 0, 2, 0, 0, 3]]]), 2).tolist()
    [[[1, 1, 1, 0, 2, 2, 2, 2, 3, 3]]]
    """
    runs = runs_of(nuclei)
    values, positions = np.unique(values_of(runs, nuclei), return_inverse=True)
    everywhere = np.ones(nuclei.shape, np.uint8)
    rings, labels = grow_rings(runs, positions + 1, everywhere, reach, spacing)
    cells = nuclei.copy()
    paint_runs(rings, labels, values, cells)
    return cells


def grow_rings(
    runs: np.ndarray,
    labels: np.ndarray,
    allowed: np.ndarray,
    reach: float,
    spacing: Spacing = _FLAT,
) -> tuple[np.ndarray, np.ndarray]:
    """As `grow_cells`, from the nuclei's runs in any order to the rings' runs, each with its label.

    Labels are not zero. `allowed` is uint8 (depth, y, x). A ring takes only pixels where it is not zero.
    """
    planes, rows, columns = (np.arange(-n, n + 1) for n in growth_halo(reach, spacing))
    shift_bits = len(columns).bit_length()
    offsets = np.stack(np.meshgrid(planes, rows, indexing="ij"), -1).reshape(-1, 2)
    lengths = np.hypot(*(offsets * np.minimum(spacing[:2], reach)).T)
    offset_costs = _costs(lengths / spacing[2]) << shift_bits
    too_far = int(_costs(np.array(reach / spacing[2])) + 1) << shift_bits
    neighbours = np.column_stack([offsets, offset_costs])[offset_costs < too_far]
    neighbours = neighbours[np.argsort(-neighbours[:, 2], kind="stable")]
    shift_costs = (_costs(columns) << shift_bits) + np.arange(len(columns))
    if 2 * too_far < 2**31:  # as for any usual ring; twice as many fit in a vector
        shift_costs = shift_costs.astype(np.int32)

    order = np.argsort(runs[:, 0], kind="stable")
    nuclei = np.column_stack([runs, labels]).astype(np.int32).take(order, 0)
    depth, height, _ = allowed.shape
    row_starts = np.searchsorted(nuclei[:, 0], np.arange(depth * height + 1, dtype=np.int32))
    allowed = np.ascontiguousarray(allowed)
    rings = _grow(nuclei, row_starts, neighbours, shift_costs, shift_bits, too_far, allowed)
    return np.ascontiguousarray(rings[:, :3]), np.ascontiguousarray(rings[:, 3])


def _costs(distances: np.ndarray) -> np.ndarray:
    return np.rint(_STEPS * np.square(distances)).astype(np.int64)


@kernel
def _grow(
    nuclei: np.ndarray,
    row_starts: np.ndarray,
    neighbours: np.ndarray,
    shift_costs: np.ndarray,
    shift_bits: int,
    too_far: int,
    allowed: np.ndarray,
) -> np.ndarray:
    """Squared distances are separable: find the nearest nucleus in each column, then along the row.

    `neighbours` are the rows within reach, farthest first: planes away, rows away, and cost.
    Both `nuclei` and the result are runs followed by a label.
    """
    depth, height, width = allowed.shape
    margin = len(shift_costs) // 2
    chunks = -(-width // _CHUNK)
    # For the row in hand. The first two have a margin on both sides.
    costs = np.full(chunks * _CHUNK + 2 * margin, too_far, shift_costs.dtype)
    labels = np.zeros(len(costs), np.int32)
    near = np.zeros(chunks + 1, np.int32)  # its running sum is positive where a nucleus is near
    least = np.empty(chunks * _CHUNK, shift_costs.dtype)
    owners = np.empty(len(least) + 2 + BITS, np.int32)
    rings = np.empty((4 * len(nuclei) + width + 1, 4), np.int32)
    count = 0
    for row in range(depth * height):
        plane, y = divmod(row, height)
        for n in range(len(neighbours)):
            source_plane = plane + neighbours[n, 0]
            source_y = y + neighbours[n, 1]
            if 0 <= source_plane < depth and 0 <= source_y < height:
                source = source_plane * height + source_y
                runs = nuclei[row_starts[source] : row_starts[source + 1]]
                _lay(runs, neighbours[n, 2], margin, costs, labels, near)
        if count + width >= len(rings):
            rings = doubled(rings)
        start = 0
        cover = 0
        for chunk in range(chunks + 1):
            if not cover:
                start = chunk * _CHUNK
            cover += near[chunk]
            near[chunk] = 0
            if not cover and start < chunk * _CHUNK:
                span = least[start : chunk * _CHUNK]
                _least_along_row(costs[start:], shift_costs, span)
                inside = allowed[plane, y, start : chunk * _CHUNK]
                count = _add_runs(
                    rings, count, row, start, span, labels, inside, shift_bits, too_far, owners
                )
        costs[:] = too_far
    return rings[:count]


@inline
def _lay(
    runs: np.ndarray,
    cost: int,
    margin: int,
    costs: np.ndarray,
    labels: np.ndarray,
    near: np.ndarray,
) -> None:
    """Make the runs the nearest nuclei of their columns."""
    for n in range(len(runs)):
        first, stop, label = runs[n, 1], runs[n, 2], runs[n, 3]
        # Unsigned, which spares the test for a negative index.
        for x in range(np.uint32(first + margin), np.uint32(stop + margin)):
            costs[x] = cost
            labels[x] = label
        near[np.uint32(max(first - margin, 0) // _CHUNK)] += 1
        near[np.uint32(min((stop + margin - 1) // _CHUNK + 1, len(near) - 1))] -= 1


@inline
def _least_along_row(costs: np.ndarray, shift_costs: np.ndarray, least: np.ndarray) -> None:
    for x in range(len(least)):
        least[x] = costs[x] + shift_costs[0]
    for shift in range(1, len(shift_costs)):
        shifted = costs[shift:]
        extra = shift_costs[shift]
        for x in range(len(least)):
            least[x] = min(least[x], least.dtype.type(shifted[x] + extra))


@inline
def _add_runs(
    rings: np.ndarray,
    count: int,
    row: int,
    start: int,
    least: np.ndarray,
    labels: np.ndarray,
    allowed: np.ndarray,
    shift_bits: int,
    too_far: int,
    owners: np.ndarray,
) -> int:
    """Append the rings in a part of a row, from column `start`; returns the new number of runs.

    `owners` is room for each pixel's ring, between zeros.
    """
    one_step = 1 << shift_bits  # a lower cost is that of a nucleus itself
    owners[0] = 0
    for n in range(len(allowed)):
        label = labels[np.uint64(start + n + (least[n] & one_step - 1))]
        owners[n + 1] = label * ((least[n] >= one_step) & (least[n] < too_far) & (allowed[n] != 0))
    owners[len(allowed) + 1 : len(allowed) + 2 + BITS] = 0
    for first in range(0, len(allowed) + 1, BITS):
        edges = changes(owners, first)
        while edges:
            n = first + lowest_bit(edges)
            rings[count, 2] = start + n
            count += owners[n] != 0
            rings[count, 0] = row
            rings[count, 1] = start + n
            rings[count, 3] = owners[n + 1]
            edges &= edges - 1
    return count
