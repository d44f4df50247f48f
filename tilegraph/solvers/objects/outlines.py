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
    corners = np.empty((_corners(plane, np.empty((0, 5), np.int64)), 5), np.int64)
    _corners(plane, corners)
    corners[:, 1:3] += origin
    return corners


def polygons(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels, in order, and a valid polygon with holes for each. Each must be 4-connected."""
    if not len(corners):
        return np.zeros(0, np.int64), np.zeros(0, object)
    label, y, x, right, down = corners.T
    corners = corners[np.lexsort((right, x, y, label))]
    label, y, x, right, down = corners.T
    upright = np.lexsort((down, y, x, label))
    partner = np.empty(len(corners), np.int64)
    partner[upright[::2]], partner[upright[1::2]] = upright[1::2], upright[::2]
    order, rings = np.empty((2, len(corners)), np.int64)
    _walk(partner, np.zeros(len(corners), np.bool_), order, rings)
    labels, owners = np.unique(label[order[np.diff(rings, prepend=-1) > 0]], return_inverse=True)
    loops = shapely.linearrings(np.stack([x[order], y[order]], 1), indices=rings)
    return labels, shapely.polygons(loops, indices=owners)  # a label's first ring is its outer one


@kernel
def _corners(plane: np.ndarray, out: np.ndarray) -> int:
    count, around = 0, np.empty(4, np.uint32)
    for y in range(1, plane.shape[0]):
        for x in range(1, plane.shape[1]):
            a, b, c, d = plane[y - 1, x - 1], plane[y - 1, x], plane[y, x - 1], plane[y, x]
            if (a == b and c == d) or (a == c and b == d):
                continue
            around[0], around[1], around[2], around[3] = a, b, c, d
            for q in range(4):
                own, beside, over, opposite = around[q], around[q ^ 1], around[q ^ 2], around[q ^ 3]
                # Where a label touches itself diagonally, its rings go round the other two pixels,
                # so that no ring touches itself.
                convex = own != beside and own != over and own != opposite
                concave = beside == over and beside != own
                for label in (own if convex else np.uint32(0), beside if concave else np.uint32(0)):
                    if label:
                        if len(out):
                            out[count, 0], out[count, 1], out[count, 2] = label, y, x
                            out[count, 3], out[count, 4] = q & 1, q >> 1
                        count += 1
    return count


@kernel
def _walk(partner: np.ndarray, seen: np.ndarray, order: np.ndarray, rings: np.ndarray) -> None:
    done = ring = 0
    for start in range(len(partner)):
        if seen[start]:
            continue
        at = start
        while not seen[at]:
            for corner in (at, at ^ 1):
                seen[corner], order[done], rings[done] = True, corner, ring
                done += 1
            at = partner[at ^ 1]
        ring += 1
