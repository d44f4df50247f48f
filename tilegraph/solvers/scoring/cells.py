"""Cells grown from their nuclei, without overlapping. A cell's ring is the cell less its nucleus.

The work is done on runs (see `solvers.objects.runs`), so it follows the cells' area, not the image's.
"""

import math

import numpy as np

from tilegraph.jit import inline, kernel
from tilegraph.region import Triple, triple
from tilegraph.solvers.objects.runs import paint_runs, runs_of, values_of

Spacing = tuple[float, float, float]
"""The distance between pixels along (depth, y, x). Infinity keeps the planes apart, as frames are."""

_FLAT = math.inf, 1, 1
# A cost is a squared distance as an integer, whose low bits are left free to say where it was found.
_STEPS = 256  # of cost in the square of a pixel's width
_SHIFT_BITS = 16
_NO_NUCLEUS = 1 << 60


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

    `allowed` is uint8 (depth, y, x). A ring takes only pixels where it is not zero.
    """
    planes, rows, columns = (np.arange(-n, n + 1) for n in growth_halo(reach, spacing))
    offsets = np.stack(np.meshgrid(planes, rows, indexing="ij"), -1).reshape(-1, 2)
    lengths = np.hypot(*(offsets * np.minimum(spacing[:2], reach)).T)
    offset_costs = _costs(lengths / spacing[2])
    column_costs = _costs(columns)
    # How far to each side a nucleus in a row at this offset reaches; -1 if not at all.
    within = offset_costs[:, None] + column_costs <= _costs(np.array(reach / spacing[2]))
    half_widths = (within.sum(1) - 1) // 2
    neighbours = np.column_stack([offsets, offset_costs, half_widths])[half_widths >= 0]
    neighbours = neighbours[np.argsort(-neighbours[:, 2], kind="stable")]

    order = np.argsort(runs[:, 0], kind="stable")
    nuclei = np.column_stack([runs, labels]).astype(np.int32)[order]
    depth, height, _ = allowed.shape
    row_starts = np.searchsorted(nuclei[:, 0], np.arange(depth * height + 1))
    shift_costs = column_costs + np.arange(len(columns))
    rings = _grow(nuclei, row_starts, neighbours, shift_costs, np.ascontiguousarray(allowed))
    return np.ascontiguousarray(rings[:, :3]), np.ascontiguousarray(rings[:, 3])


def _costs(distances: np.ndarray) -> np.ndarray:
    return np.rint(_STEPS * np.square(distances)).astype(np.int64) << _SHIFT_BITS


@kernel
def _grow(
    nuclei: np.ndarray,
    row_starts: np.ndarray,
    neighbours: np.ndarray,
    shift_costs: np.ndarray,
    allowed: np.ndarray,
) -> np.ndarray:
    """Squared distances are separable: find the nearest nucleus in each column, then along the row.

    `neighbours` are the rows within reach, farthest first: planes and rows away, cost, half width.
    Both `nuclei` and the result are runs followed by a label.
    """
    depth, height, width = allowed.shape
    margin = len(shift_costs) // 2
    # For the row in hand, with a margin on both sides:
    costs = np.full(width + 2 * margin, _NO_NUCLEUS, np.int64)
    labels = np.zeros(width + 2 * margin, np.int32)
    reached = np.zeros(width + 2 * margin, np.uint8)
    rings = np.empty((4 * len(nuclei) + width, 4), np.int32)
    count = 0
    for plane in range(depth):
        for y in range(height):
            found = False
            for n in range(len(neighbours)):
                source_plane = plane + neighbours[n, 0]
                source_y = y + neighbours[n, 1]
                if not (0 <= source_plane < depth and 0 <= source_y < height):
                    continue
                source = source_plane * height + source_y
                for run in range(row_starts[source], row_starts[source + 1]):
                    found = True
                    first = nuclei[run, 1] + margin
                    stop = nuclei[run, 2] + margin
                    _fill(costs, first, stop, neighbours[n, 2])
                    _fill(labels, first, stop, nuclei[run, 3])
                    _fill(reached, first - neighbours[n, 3], stop + neighbours[n, 3], 1)
            if not found:
                continue
            if count + width > len(rings):
                rings = np.concatenate((rings, rings))
            row = plane * height + y
            count = _add_row(
                rings, count, row, costs, labels, reached, shift_costs, allowed[plane, y]
            )
            costs[:] = _NO_NUCLEUS
            reached[:] = 0
    return rings[:count]


@inline
def _fill(values: np.ndarray, first: int, stop: int, value: int) -> None:
    for x in range(first, stop):
        values[np.uint64(x)] = value  # unsigned, which spares the test for a negative index


@kernel
def _add_row(
    rings: np.ndarray,
    count: int,
    row: int,
    costs: np.ndarray,
    labels: np.ndarray,
    reached: np.ndarray,
    shift_costs: np.ndarray,
    allowed: np.ndarray,
) -> int:
    """Append the runs of the rings in one row; returns the new number of runs."""
    margin = len(shift_costs) // 2
    last_x = -2
    last_label = 0
    for x in range(len(allowed)):
        here = np.uint64(x + margin)
        if not reached[here] or costs[here] == 0 or not allowed[x]:  # a nucleus has no cost
            continue
        least = _NO_NUCLEUS
        for shift in range(len(shift_costs)):
            least = min(least, costs[np.uint64(x + shift)] + shift_costs[shift])
        label = labels[x + (least & (1 << _SHIFT_BITS) - 1)]
        if x != last_x + 1 or label != last_label:
            rings[count, 0] = row
            rings[count, 1] = x
            rings[count, 3] = label
            count += 1
        rings[count - 1, 2] = x + 1
        last_x = x
        last_label = label
    return count
