"""Cells grown from their nuclei, and the pixels of each, ready to be summed."""

import math

import numpy as np

from tilegraph.jit import inline, kernel
from tilegraph.region import Triple, triple

Spacing = tuple[float, float, float]

_SPAN = 128  # columns worked on together: few enough that many such stretches hold no nucleus


def growth_halo(reach: float, spacing: Spacing = (math.inf, 1, 1)) -> Triple:
    """How many pixels along (depth, y, x) `grow_cells` looks."""
    return triple(int(reach / step) for step in spacing)


def grow_cells(nuclei: np.ndarray, reach: float, spacing: Spacing = (math.inf, 1, 1)) -> np.ndarray:
    """Give each pixel the label of the nearest nucleus, if one lies within `reach`.

    So cells never overlap, and two that meet divide the space between their nuclei evenly. Ties go
    by position, so a block read with `growth_halo` gives what the whole image does.

    `nuclei` holds int32 labels along (depth, y, x). `spacing` is the distance between pixels along
    those axes, in the unit of `reach`; by default each plane is grown alone.

    >>> grow_cells(np.array([[[1, 0, 0, 0, 0, 0, 2, 0, 0, 3]]], np.int32), 2).tolist()
    [[[1, 1, 1, 0, 2, 2, 2, 2, 3, 3]]]
    """
    planes, rows, columns = (np.arange(-n, n + 1) for n in growth_halo(reach, spacing))
    steps = np.stack(np.meshgrid(planes, rows, indexing="ij"), -1).reshape(-1, 2)
    step_costs = np.square(steps * np.minimum(spacing[:2], reach)).sum(1).astype(np.float32)
    farthest_first = np.argsort(-step_costs, kind="stable")
    column_costs = np.square(columns * spacing[2]).astype(np.float32)
    beyond = np.nextafter(np.float32(reach**2), np.float32(np.inf))
    cells = np.zeros(nuclei.shape, np.int32)
    nuclei = np.ascontiguousarray(nuclei, np.int32)
    _grow(nuclei, steps[farthest_first], step_costs[farthest_first], column_costs, beyond, cells)
    return cells


@kernel
def _grow(
    nuclei: np.ndarray,
    steps: np.ndarray,
    step_costs: np.ndarray,
    column_costs: np.ndarray,
    beyond: np.float32,
    cells: np.ndarray,
) -> None:
    """Squared distances are separable: find the nearest nucleus in each column, then along rows."""
    depth, height, width = nuclei.shape
    margin = len(column_costs) // 2
    labels = np.zeros(_SPAN + 2 * margin, np.int32)
    costs = np.empty(_SPAN + 2 * margin, np.float32)
    least = np.empty(_SPAN, np.float32)
    occupied = np.empty((depth, height), np.bool_)
    for left in range(0, width, _SPAN):
        first = max(left - margin, 0)
        stop = min(left + _SPAN + margin, width)
        skipped = first - (left - margin)  # of the margin, where the image ends
        _find_occupied(nuclei, first, stop, occupied)
        for plane in range(depth):
            for y in range(height):
                found = False
                for step in range(len(steps)):
                    d = plane + steps[step, 0]
                    row = y + steps[step, 1]
                    if 0 <= d < depth and 0 <= row < height and occupied[d, row]:
                        if not found:
                            costs[:] = beyond
                        found = True
                        source = nuclei[d, row, first:stop]
                        _overwrite(source, step_costs[step], labels[skipped:], costs[skipped:])
                if found:
                    least[:] = beyond
                    target = cells[plane, y, left : left + _SPAN]
                    for shift in range(len(column_costs)):
                        _keep_nearer(
                            labels[shift:], costs[shift:], column_costs[shift], target, least
                        )


@inline
def _find_occupied(nuclei: np.ndarray, first: int, stop: int, occupied: np.ndarray) -> None:
    for plane in range(nuclei.shape[0]):
        for y in range(nuclei.shape[1]):
            stretch = nuclei[plane, y, first:stop]
            bits = np.int32(0)
            for x in range(stretch.size):
                bits = np.int32(bits | stretch[x])
            occupied[plane, y] = bits != 0


@inline
def _overwrite(source: np.ndarray, cost: np.float32, labels: np.ndarray, costs: np.ndarray) -> None:
    for x in range(source.size):
        label = source[x]
        old_label = labels[x]
        old_cost = costs[x]
        labels[x] = label if label else old_label
        costs[x] = cost if label else old_cost


@inline
def _keep_nearer(
    labels: np.ndarray, costs: np.ndarray, extra: np.float32, target: np.ndarray, least: np.ndarray
) -> None:
    for x in range(target.size):
        cost = costs[x] + extra
        label = labels[x]
        old_label = target[x]
        old_cost = least[x]
        target[x] = label if cost < old_cost else old_label
        least[x] = cost if cost < old_cost else old_cost


def compartment_pixels(
    nuclei: np.ndarray, cells: np.ndarray, allowed: np.ndarray, block: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The compartment of each pixel in a cell, and the block's (channel, pixel) there.

    The nucleus of cell n is compartment 2n - 1, and its ring, the rest of it, is 2n. A ring takes
    only pixels where the uint8 `allowed` is not zero.
    """
    most = np.count_nonzero(cells)
    compartments = np.empty(most, np.int32)
    pixels = np.empty((len(block), most), block.dtype)
    unsigned = f"u{block.itemsize}"  # fewer types to compile for
    count = _collect(
        nuclei, cells, allowed, block.view(unsigned), compartments, pixels.view(unsigned)
    )
    return compartments[:count], pixels[:, :count]


@kernel
def _collect(
    nuclei: np.ndarray,
    cells: np.ndarray,
    allowed: np.ndarray,
    block: np.ndarray,
    compartments: np.ndarray,
    pixels: np.ndarray,
) -> int:
    count = 0
    for plane in range(cells.shape[0]):
        for y in range(cells.shape[1]):
            for x in range(cells.shape[2]):
                cell = cells[plane, y, x]
                if cell and (nuclei[plane, y, x] or allowed[plane, y, x]):
                    compartments[count] = 2 * cell - (nuclei[plane, y, x] != 0)
                    for channel in range(len(block)):
                        pixels[channel, count] = block[channel, plane, y, x]
                    count += 1
    return count
