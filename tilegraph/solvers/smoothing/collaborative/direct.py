"""A pass of collaborative denoising in which each patch is compared and transformed on its own.

`search` and `shrinkage` share that work between patches, which is quicker and rounds differently.
This gives the bits of release 0.1.0, and the tests hold the others to it.

A patch is named by the flat index of its corner.
"""

import numpy as np

from tilegraph.jit import kernel
from tilegraph.solvers.basics.lanes import (
    AREA,
    SIDE,
    add_patch,
    exceeds,
    load,
    load_patch,
    plus_square,
    product,
    store,
    total,
)
from tilegraph.solvers.smoothing.collaborative.patches import RADIUS, SPAN, THRESHOLD, butterflies


def direct_pass(
    searched: np.ndarray,
    noisy: np.ndarray,
    guide: np.ndarray,
    places: list[np.ndarray],
    reach: int,
    most: int,
    tables: np.ndarray,
    sharpness: np.ndarray,
) -> np.ndarray:
    """Groups of `most` patches are found in (depth, y, x) `searched`, and shrunk in each channel."""
    planes, ys, xs = places
    padded = np.pad(searched, [(0, 0), (0, 0), (RADIUS, SPAN - RADIUS)])
    sums, weights = np.zeros_like(noisy), np.zeros_like(noisy)
    members, counts = np.empty((len(xs), most), np.int64), np.empty(len(xs), np.int64)
    for plane in planes:
        for y in ys:
            find_groups(padded, plane, y, xs, reach, members, counts)
            shrink_groups(noisy, guide, members, counts, tables, sharpness, sums, weights)
    return np.divide(sums, weights, out=sums, where=weights > 0)


@kernel
def find_groups(
    padded: np.ndarray,
    d: int,
    y: int,
    xs: np.ndarray,
    reach: int,
    members: np.ndarray,
    counts: np.ndarray,
) -> None:
    """For each patch (d, y, xs[i]): itself, then its nearest, ties going to the first in the image.

    `padded` is (depth, y, x) with RADIUS columns more on the left and SPAN - RADIUS on the right.
    A group fills its row of `members`, or in a tiny image as much as `counts` says: a power of two.
    """
    depth, height, stride = padded.shape
    width, most = stride - SPAN, members.shape[1]
    nearest, row = np.empty(most, np.float32), np.zeros(SPAN, np.float32)
    zeros = load(row, 0, SPAN)
    for i in range(len(xs)):
        x, count, worst = xs[i], 1, np.float32(np.inf)
        own = (d * height + y) * width + x
        members[i, 0], nearest[0] = own, -1
        for e in range(max(d - reach, 0), min(d + reach + 1, depth)):
            for v in range(max(y - RADIUS, 0), min(y + RADIUS, height - SIDE) + 1):
                even = odd = zeros  # two sums hide each other's latency
                for a in range(SIDE):
                    at = (e * height + v + a) * stride + x
                    for b in range(0, SIDE, 2):
                        first = padded[d, y + a, np.uint64(x + RADIUS + b)]
                        second = padded[d, y + a, np.uint64(x + RADIUS + b + 1)]
                        even = plus_square(even, load(padded, at + b, SPAN) - first)
                        odd = plus_square(odd, load(padded, at + b + 1, SPAN) - second)
                distances = even + odd
                if total(exceeds(worst - distances, 0)) == 0:
                    continue
                store(row, 0, distances)
                for u in range(max(x - RADIUS, 0), min(x + RADIUS, width - SIDE) + 1):
                    distance = row[np.uint64(u - x + RADIUS)]
                    place = (e * height + v) * width + u
                    if distance < worst and place != own:
                        count = min(count + 1, most)
                        k = np.uint64(count - 1)
                        while nearest[k - np.uint64(1)] > distance:
                            nearest[k] = nearest[k - np.uint64(1)]
                            members[i, k] = members[i, k - np.uint64(1)]
                            k -= np.uint64(1)
                        nearest[k], members[i, k] = distance, place
                        if count == most:
                            worst = nearest[most - 1]
        while count & (count - 1):
            count &= count - 1
        counts[i] = count


@kernel
def _analyse(
    image: np.ndarray, start: int, group: np.ndarray, tables: np.ndarray, spectrum: np.ndarray
) -> None:
    """The transform of each patch's columns, then of its rows, then across the group."""
    for k in range(len(group)):
        patch = load_patch(image, start + group[k], image.shape[3])
        store(spectrum, k * AREA, product(tables, 0, SIDE, patch))
    right = load(tables, AREA, AREA)
    for k in range(len(group)):
        store(spectrum, k * AREA, product(spectrum, k * AREA, SIDE, right))
    gap = int(np.intp(1))
    while gap < len(group):
        butterflies(spectrum, int(np.intp(0)), len(group), gap)
        gap *= 2


@kernel
def shrink_groups(
    noisy: np.ndarray,
    guide: np.ndarray,
    members: np.ndarray,
    counts: np.ndarray,
    tables: np.ndarray,
    sharpness: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add each group's estimates to `sums` and `weights`, in the order given.

    With an empty `guide`, coefficients under THRESHOLD go; else each is scaled by g^2 / (g^2 + 1),
    where g is the guide's. Both are first multiplied by `sharpness`, which is one over the noise's
    deviation, as (channel, 64). `tables` is that of `patches.tables`.
    """
    channels, depth, height, width = noisy.shape
    spectrum = np.empty(members.shape[1] * AREA, np.float32)
    pilot = np.empty(members.shape[1] * AREA, np.float32)
    for i in range(len(counts)):
        count = counts[i]
        group = members[i, :count]
        for channel in range(channels):
            start = channel * depth * height * width
            _analyse(noisy, start, group, tables, spectrum)
            if guide.size:
                _analyse(guide, start, group, tables, pilot)
            mean, noise = spectrum[0], np.float32(0)
            scale = load(sharpness, channel * AREA, AREA)
            for k in range(count):
                values = load(spectrum, k * AREA, AREA)
                if guide.size:
                    gain = 1 - 1 / plus_square(1, load(pilot, k * AREA, AREA) * scale)
                else:
                    scaled = values * scale
                    gain = exceeds(scaled * scaled, THRESHOLD**2)
                store(spectrum, k * AREA, values * gain)
                noise += total(gain * gain)
            spectrum[0] = mean  # never shrunk, so that dark areas keep their level
            gap = count // 2
            while gap:
                butterflies(spectrum, int(np.intp(0)), count, gap)
                gap //= 2
            for k in range(count):
                values = load(spectrum, k * AREA, AREA)
                store(spectrum, k * AREA, product(tables, 2 * AREA, SIDE, values))
            right = load(tables, 3 * AREA, AREA)
            window = load(tables, 4 * AREA, AREA) / max(noise, np.float32(1))
            for k in range(count):
                patch = product(spectrum, k * AREA, SIDE, right)
                add_patch(sums, start + group[k], width, patch * window)
                add_patch(weights, start + group[k], width, window)
