"""Polygons round labelled pixels, rebuilt from their corners, which tiles can find one by one.

A corner is a row (label, y, x, right, down): a point of the pixel grid, and whether its two arms
lead right or left, and down or up. Along a grid line the corners of a label pair off in order.
"""

import numpy as np
import shapely

from tilegraph.jit import kernel


def find_corners(labels: np.ndarray, origin: tuple[int, int]) -> np.ndarray:
    """The corners at the points between this plane's pixels; `origin` is its place in the image.

    To get those on the image's own edge, give the plane a rim of zeros there.
    """
    plane = np.ascontiguousarray(labels, np.uint32)
    count = _corners(plane, np.empty((0, 5), np.int64))
    corners = np.empty((count, 5), np.int64)
    _corners(plane, corners)
    corners[:, 1:3] += origin
    return corners


def polygons(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels, in order, and a valid polygon with holes for each. Each must be 4-connected."""
    if not len(corners):
        return np.zeros(0, np.int64), np.zeros(0, object)
    label, y, x, right, down = corners.T
    # In this order, corners 0 and 1 end one horizontal side, 2 and 3 the next, and so on.
    corners = corners[np.lexsort((right, x, y, label))]
    label, y, x, right, down = corners.T
    upright = np.lexsort((down, y, x, label))
    partner = np.empty(len(corners), np.int64)  # at the other end of each corner's vertical side
    partner[upright[::2]] = upright[1::2]
    partner[upright[1::2]] = upright[::2]
    order, rings = np.empty((2, len(corners)), np.int64)
    _walk(partner, np.zeros(len(corners), np.bool_), order, rings)
    ring_starts = order[np.diff(rings, prepend=-1) > 0]
    labels, owners = np.unique(label[ring_starts], return_inverse=True)
    loops = shapely.linearrings(np.stack([x[order], y[order]], 1), indices=rings)
    return labels, shapely.polygons(loops, indices=owners)  # a label's first ring is its outer one


@kernel
def _corners(plane: np.ndarray, out: np.ndarray) -> int:
    """Returns the number of corners, and lists them in `out` unless that is empty."""
    count = 0
    around = np.empty(4, np.uint32)  # the pixels at a point: two above it, and two below
    for y in range(1, plane.shape[0]):
        for x in range(1, plane.shape[1]):
            a, b, c, d = plane[y - 1, x - 1], plane[y - 1, x], plane[y, x - 1], plane[y, x]
            if (a == b and c == d) or (a == c and b == d):
                continue
            around[0], around[1], around[2], around[3] = a, b, c, d
            for q in range(4):  # its first bit is the column, and its second the row
                own, beside, over, opposite = around[q], around[q ^ 1], around[q ^ 2], around[q ^ 3]
                # Where a label touches itself diagonally, its rings go round the other two pixels,
                # so that no ring touches itself.
                convex = own != beside and own != over and own != opposite
                concave = beside == over and beside != own
                for label in (own if convex else np.uint32(0), beside if concave else np.uint32(0)):
                    if label:
                        if len(out):
                            out[count, 0] = label
                            out[count, 1] = y
                            out[count, 2] = x
                            out[count, 3] = q & 1
                            out[count, 4] = q >> 1
                        count += 1
    return count


@kernel
def _walk(partner: np.ndarray, seen: np.ndarray, order: np.ndarray, rings: np.ndarray) -> None:
    """Follow horizontal and vertical sides in turn, listing each corner and its ring's number."""
    done = 0
    ring = 0
    for start in range(len(partner)):
        if seen[start]:
            continue
        at = start
        while not seen[at]:
            for corner in (at, at ^ 1):
                seen[corner] = True
                order[done] = corner
                rings[done] = ring
                done += 1
            at = partner[at ^ 1]
        ring += 1
