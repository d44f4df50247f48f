"""Each patch's nearest patches.

Patches that get a group overlap by half, so each is four blocks that others have too. A block's
distances to all that lie round it are taken once, and serve four patches.

A member is named by its place in the search: (plane * SPAN + y) * SPAN + x, counted from the first
plane that is searched, and from RADIUS before the group's own patch.
"""

import numpy as np

from tilegraph.jit import inline, kernel
from tilegraph.solvers.basics.lanes import (
    SIDE,
    aligned_zeros,
    load,
    plus_square,
    repeated,
    store,
)
from tilegraph.solvers.smoothing.collaborative.patches import RADIUS, SPAN

PLACES = SPAN * SPAN  # in one plane of the search
_BLOCK = SIDE // 2
_RUN = 2 * SPAN  # distances that are summed at once, in eight vectors
_BAND = 16  # rows of patches; their distances stay in the second cache
_SPARE = 2, 10  # candidates that are ranked beyond a group's size, at least and at most
_INFINITY = 0x7F800000  # its bits; as whole numbers, floats that are not negative keep their order


def nearest_patches(
    image: np.ndarray, places: list[np.ndarray], reach: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each patch of (depth, y, x) at `places`: itself, then its nearest within `reach` planes.

    Ties go to the first in the image. Returns the members as (plane, y, x, most), and how many of
    them count: `most`, or in a tiny image a lower power of two.
    """
    planes, ys, xs = places
    margin = RADIUS, SPAN - RADIUS
    padded = np.pad(image, [(0, 0), margin, margin], constant_values=np.inf)
    members = np.empty((len(planes), len(ys), len(xs), most), np.int16)
    counts = np.empty(members.shape[:3], np.int8)
    band = _BAND // 2 if reach else _BAND
    window = aligned_zeros(_BLOCK, _BLOCK * band + SIDE + SPAN, SPAN)
    halves = aligned_zeros(2, band, min(2 * reach + 1, len(image)), PLACES)
    # A key is a distance whose last bits are replaced by its place, so that no two are equal.
    low = (1 << ((2 * reach + 1) * PLACES - 1).bit_length()) - 1
    for n, plane in enumerate(planes):
        first = max(plane - reach, 0)
        searched = padded[first : plane + reach + 1]
        labels = _labels(len(searched), plane - first)
        for start in range(0, len(ys), band):
            rows = np.s_[start : start + band]
            found = members[n, rows], counts[n, rows]
            _search_band(searched, plane - first, ys[rows], xs, labels, low, window, halves, *found)
    return members, counts


def _labels(depth: int, own: int) -> np.ndarray:
    """Each place; or infinity for the patch itself, and for what only rounds the search up."""
    labels = np.arange(depth * PLACES, dtype=np.int32).reshape(depth, SPAN, SPAN)
    labels[:, 2 * RADIUS + 1 :] = labels[:, :, 2 * RADIUS + 1 :] = _INFINITY
    labels[own, RADIUS, RADIUS] = _INFINITY
    return labels.reshape(-1)


@kernel
def _search_band(
    padded: np.ndarray,
    own: int,
    ys: np.ndarray,
    xs: np.ndarray,
    labels: np.ndarray,
    low: int,
    window: np.ndarray,
    halves: np.ndarray,
    members: np.ndarray,
    counts: np.ndarray,
) -> None:
    """From left to right: the right half of one patch is the left half of the next."""
    left, right = halves[0], halves[1]
    keys = np.empty((3, len(labels)), np.int32)
    ranked = np.empty(len(labels) + SIDE, np.int64)
    for i, x in enumerate(xs):
        if i and x == xs[i - 1] + _BLOCK:
            left, right = right, left
        else:
            _half_distances(padded, own, ys, x, window, left)
        _half_distances(padded, own, ys, x + _BLOCK, window, right)
        for j in range(len(ys)):
            group = members[j, i]
            group[0] = own * PLACES + RADIUS * SPAN + RADIUS
            found = _shortlist(left[j], right[j], labels, low, len(group) - 1, keys, ranked)
            _rank(ranked, found, group)
            count = min(found + 1, len(group))
            while count & (count - 1):
                count &= count - 1
            counts[j, i] = count


@kernel
def _half_distances(
    padded: np.ndarray, own: int, ys: np.ndarray, x: int, window: np.ndarray, out: np.ndarray
) -> None:
    """For the two blocks from each (y, x) down, as (y, plane, place)."""
    depth, height, width = padded.shape
    size = window.shape[1] * SPAN
    # A length that is not a constant, or the loop over a block is unrolled and spills its sums.
    pixels = np.empty(_BLOCK * len(window), np.float32)
    steps = np.empty(len(pixels), np.int64)
    for n in range(len(steps)):
        steps[n] = n % _BLOCK * size + n // _BLOCK * SPAN
    for plane in range(depth):
        # A copy for each column of a block, in which a block's candidates are one aligned run.
        for row in range(ys[-1] - ys[0] + SIDE + SPAN - 1):
            for b in range(_BLOCK):
                at = (plane * height + ys[0] + row) * width + x + b
                store(window, b * size + row * SPAN, load(padded, at, SPAN))
        for j, y in enumerate(ys):
            # The lower block waits in the next row's place, where it is the upper one.
            to = (j * out.shape[1] + plane) * PLACES
            onward = out.shape[1] * PLACES if j + 1 < len(ys) else 0
            shared = j and y == ys[j - 1] + _BLOCK
            for top in range(y + _BLOCK if shared else y, y + SIDE, _BLOCK):
                corner = (own * height + top + RADIUS) * width + x + RADIUS
                for n in range(len(pixels)):
                    pixels[n] = padded.flat[corner + n // _BLOCK * width + n % _BLOCK]
                for i in range(0, PLACES, _RUN):
                    sums = repeated(0, _RUN)
                    for n, pixel in enumerate(pixels):
                        others = load(window, (top - ys[0]) * SPAN + i + steps[n], _RUN)
                        sums = plus_square(sums, pixel - others)
                    if top > y:
                        upper = load(out, to + i, _RUN)
                        store(out, to + onward + i, sums)
                        sums = upper + sums
                    store(out, to + i, sums)


@kernel
def _shortlist(
    left: np.ndarray,
    right: np.ndarray,
    labels: np.ndarray,
    low: int,
    wanted: int,
    work: np.ndarray,
    out: np.ndarray,
) -> int:
    """Leave a few more than the `wanted` nearest in `out`, as distance * 2**32 + place; count them.

    Places a quarter of the search apart are taken in fours. A limit that enough of the fours' least
    keys are under is found by bisection, which has no branch that depends on a single place.
    """
    keys, least, chosen = work[0], work[1, : len(labels) // 4], work[2]
    high = np.int32(0x7FFFFFFF & ~low)
    for i in range(len(labels)):
        keys[i] = _bits(left.flat[i] + right.flat[i]) & high | labels[i]
    a, b, c, d = keys, keys[len(least) :], keys[2 * len(least) :], keys[3 * len(least) :]
    below, limit = np.int32(_INFINITY), np.int32(0)
    for i in range(len(least)):
        least[i] = min(min(a[i], b[i]), min(c[i], d[i]))
        below, limit = min(below, least[i]), max(limit, least[i])
    limit = np.int32(min(int(limit) + 1, _INFINITY))
    while limit - below > 1:
        middle = np.int32(below + (limit - below) // 2)
        under = np.int32(0)
        for i in range(len(least)):
            under = np.int32(under + (least[i] < middle))
        enough = under >= wanted + _SPARE[0]
        below, limit = (below, middle) if enough else (middle, limit)
        if enough and under <= wanted + _SPARE[1]:
            break
    fours = count = np.uint64(0)
    for i in range(len(least)):
        chosen[fours] = i
        fours += np.uint64(least[i] < limit)
    for n in range(fours):
        for quarter in range(4):
            place = np.uint64(chosen[n] + quarter * len(least))
            out[count] = place
            count += np.uint64(keys[place] < limit)
    for n in range(count):
        place = np.uint64(out[n])
        out[n] |= np.int64(_bits(left.flat[place] + right.flat[place])) << 32
    return int(count)


@inline
def _bits(value: np.float32) -> np.int32:
    return np.float32(value).view(np.int32)


@kernel
def _rank(candidates: np.ndarray, count: int, group: np.ndarray) -> None:
    """Fill `group`, after its first, with the places of the least. Counting needs no branch."""
    candidates[count : count + SIDE] = np.iinfo(np.int64).max
    for n in range(count):
        ranks = 1
        for start in range(0, count, SIDE):
            for k in range(SIDE):
                ranks += candidates[np.uint64(start + k)] < candidates[n]
        if ranks < len(group):
            group[ranks] = candidates[n] & 0xFFFF
