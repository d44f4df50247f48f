"""Shrinking the groups of one channel, and averaging their estimates.

The work is done in `strips`, of which those that one row of groups can reach are held.
"""

import numpy as np

from tilegraph.jit import inline, kernel
from tilegraph.solvers.basics.lanes import (
    AREA,
    LINE,
    SIDE,
    Vector,
    add_patch,
    aligned_zeros,
    exceeds,
    load,
    plus_square,
    prefetch,
    repeated,
    store,
    total,
)
from tilegraph.solvers.smoothing.collaborative.patches import (
    RADIUS,
    SPAN,
    TAPER,
    THRESHOLD,
    butterflies,
)
from tilegraph.solvers.smoothing.collaborative.search import PLACES
from tilegraph.solvers.smoothing.collaborative.strips import (
    WINDOW,
    backward,
    close_strip,
    forward,
    open_strip,
)


class Shrinker:
    """For one pass over a block: its groups, and room for the strips that a row of them reaches."""

    def __init__(
        self,
        shape: tuple[int, ...],
        places: list[np.ndarray],
        reach: int,
        groups: tuple[np.ndarray, np.ndarray],
        *,
        wavelet: bool,
    ) -> None:
        depth, _, width = shape
        self._places = places
        self._reach = reach
        self._members, self._counts = groups
        self._wavelet = wavelet
        # Those of the noisy image, the guide and the estimates. A row is an odd number of lines.
        pitch = (width + 1) // 2 * 2 | 2
        self._strips = aligned_zeros(3, min(2 * reach + 1, depth), SPAN, pitch, SIDE)
        self._spectra = aligned_zeros(3, self._members.shape[-1], AREA)

    def __call__(
        self, noisy: np.ndarray, guide: np.ndarray, sharpness: np.ndarray, out: np.ndarray
    ) -> None:
        """Fill `out`, which is zero. All three images are (depth, y, x); `guide` may be empty.

        Without a guide, coefficients under THRESHOLD go; else each is scaled by g^2 / (g^2 + 1),
        where g is the guide's. Both are first multiplied by `sharpness`, which is one over the
        noise's deviation for each of a patch's 64 frequencies.
        """
        planes, ys, xs = self._places
        turned = np.ascontiguousarray(sharpness.reshape(SIDE, SIDE).T)
        weights = np.zeros_like(noisy)
        for plane, members, counts in zip(planes, self._members, self._counts, strict=True):
            near = np.s_[max(plane - self._reach, 0) : plane + self._reach + 1]
            images = noisy[near], guide[near], out[near], weights[near]
            _shrink_plane(
                images, ys, xs, members, counts, self._wavelet, turned, self._strips, self._spectra
            )
        _divide(out, weights)


@kernel
def _shrink_plane(
    images: tuple[np.ndarray, ...],
    ys: np.ndarray,
    xs: np.ndarray,
    members: np.ndarray,
    counts: np.ndarray,
    wavelet: bool,
    sharpness: np.ndarray,
    strips: np.ndarray,
    spectra: np.ndarray,
) -> None:
    """Groups are added in the image's raster order, so every pixel's sum is fixed.

    Strip y is in row `y % SPAN` of `strips`. A group's weight is added at its members' corners.
    """
    noisy, guide, sums, weights = images
    depth, height, width = noisy.shape
    each, pitch, guided = strips.size // 3, strips.shape[3] * SIDE, guide.size > 0
    places = np.zeros((len(xs) + 1, members.shape[2]), np.int64)
    opened = closed = max(ys[0] - RADIUS, 0)
    for j, y in enumerate(ys):
        while opened <= min(y + RADIUS, height - SIDE):
            for plane in range(depth):
                row, strip = (
                    (plane * height + opened) * width,
                    (plane * SPAN + opened % SPAN) * pitch,
                )
                open_strip(noisy, row, wavelet, strips, strip)
                if guided:
                    open_strip(guide, row, wavelet, strips, each + strip)
            opened += 1
        for i, x in enumerate(xs):
            for k in range(counts[j, i]):
                plane, v, u = _corner(members[j, i, k], y, x)
                places[i, k] = (plane * SPAN + v % SPAN) * pitch + u * SIDE
        for i, x in enumerate(xs):
            count = counts[j, i]
            weight = _shrink_group(strips, places[i:], count, guided, wavelet, sharpness, spectra)
            for k in range(count):
                plane, v, u = _corner(members[j, i, k], y, x)
                weights.flat[np.uint64((plane * height + v) * width + u)] += weight
        while closed < (ys[j + 1] - RADIUS if j + 1 < len(ys) else opened):
            for plane in range(depth):
                row, strip = (
                    (plane * height + closed) * width,
                    (plane * SPAN + closed % SPAN) * pitch,
                )
                close_strip(strips, 2 * each + strip, wavelet, sums, row)
            closed += 1


@inline
def _corner(member: int, y: int, x: int) -> tuple[int, int, int]:
    return member // PLACES, y - RADIUS + member // SPAN % SPAN, x - RADIUS + member % SPAN


@kernel
def _shrink_group(
    strips: np.ndarray,
    places: np.ndarray,
    count: int,
    guided: bool,
    wavelet: bool,
    sharpness: np.ndarray,
    spectra: np.ndarray,
) -> np.float32:
    """Add the group's weighted estimates to their strips, and return the weight.

    Its patches are at `places[0]`. The next group's, at `places[1]`, are fetched meanwhile.
    """
    each, pilot = strips.size // 3, spectra.size // 3
    for image in range(1 + guided):
        for k in range(count):
            _fetch(strips, image * each + places[1, k])
            patch = load(strips, image * each + places[0, k], AREA)
            store(spectra, image * pilot + k * AREA, forward(patch, wavelet))
        gap = int(np.intp(1))
        while gap < count:
            butterflies(spectra, image * pilot, count, gap)
            gap *= 2

    mean, kept = spectra[0, 0, 0], repeated(0, LINE)
    for k in range(count):
        for i in range(0, AREA, LINE):
            at = k * AREA + i
            values, scale = load(spectra, at, LINE), load(sharpness, i, LINE)
            gain = _gain(load(spectra, pilot + at, LINE) if guided else values, scale, guided)
            store(spectra, at, values * gain)
            kept = kept + gain * gain
    spectra[0, 0, 0] = mean  # never shrunk, so that dark areas keep their level
    # A group that keeps fewer coefficients keeps less noise, and counts for more.
    weight = np.float32(1) / max(total(kept), np.float32(1))

    gap = count // 2
    while gap:
        butterflies(spectra, int(np.intp(0)), count, gap)
        gap //= 2
    window = 2 * pilot
    store(spectra, window, load(WINDOW, 0, AREA) * weight)
    for k in range(count):
        _fetch(strips, 2 * each + places[1, k])
        patch = backward(load(spectra, k * AREA, AREA), wavelet) * load(spectra, window, AREA)
        add_patch(strips, 2 * each + places[0, k], SIDE, patch)
    return weight


@inline
def _fetch(strips: np.ndarray, at: int) -> None:
    for i in range(0, AREA + SIDE, LINE):
        prefetch(strips, at + i)


@inline
def _gain(values: Vector, scale: Vector, guided: bool) -> Vector:
    scaled = values * scale
    return 1 - 1 / plus_square(1, scaled) if guided else exceeds(scaled * scaled, THRESHOLD**2)


@kernel
def _divide(sums: np.ndarray, corners: np.ndarray) -> None:
    """By each pixel's weight: that at the corner of every patch that holds it, tapered."""
    depth, height, width = sums.shape
    down, weights = np.zeros(width + SIDE, np.float32), np.empty(width, np.float32)
    for plane in range(depth):
        for y in range(height):
            down[:], weights[:] = 0, 0
            for a in range(min(SIDE, y + 1)):
                _add_scaled(corners[plane, y - a], TAPER[a], down[SIDE:])
            for b in range(SIDE):
                _add_scaled(down[SIDE - b :], TAPER[b], weights)
            row = sums[plane, y]
            for x in range(width):
                row[x] = row[x] / weights[x] if weights[x] > 0 else row[x]


@inline
def _add_scaled(values: np.ndarray, factor: np.float32, sums: np.ndarray) -> None:
    for x in range(len(sums)):
        sums[x] += factor * values[x]
