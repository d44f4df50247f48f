"""Non-local lattices: pixels joined, over a window, by how alike the patches round them are."""

from dataclasses import dataclass, replace

import numpy as np

from tilegraph.graphs.lattice import Lattice, window_offsets
from tilegraph.jit import Single, inline, kernel
from tilegraph.region import Triple, triple

_SAMPLED = 0.3  # the share of a window that the sampled graph keeps


def sampled_offsets(radius: Triple) -> np.ndarray:
    """The touching neighbours, and an even scatter over the rest of the window."""
    offsets = window_offsets(radius)
    scatter = np.arange(1, len(offsets) + 1) * 0.618034 % 1 < _SAMPLED
    return offsets[scatter | (abs(offsets).sum(1) == 1)]


@dataclass(frozen=True)
class PatchWeights:
    """w(u, v) = prior(v - u) exp(-max(d - bias, 0) / scale**2), then averaged over the patch.

    d is the mean squared difference between the patches of u and v, over channels too. Patches lie
    in their plane. A pixel that is missing or off the image has no edge, and in a patch differs by
    `bias + scale**2`. Averaging gives a pixel the verdict of every pair of patches that holds it.
    """

    offsets: np.ndarray
    patch: int  # full width
    scale: float
    bias: float = 0  # what noise alone adds to d: twice its variance
    prior: np.ndarray | None = None  # for each offset; 1 by default
    nearest: int | None = None  # keep only this many edges of each pixel, and the touching ones

    @property
    def reach(self) -> Triple:
        """Of one edge."""
        return triple(abs(self.offsets).max(0, initial=0))

    @property
    def margin(self) -> Triple:
        """How much further than its two ends an edge's weight looks."""
        d, y, x = self.reach if self.nearest else (0, 0, 0)
        return d, y + self.patch - 1, x + self.patch - 1

    def in_cone(self, area: int) -> "PatchWeights":
        """Only the edges with y^2 + x^2 at most `area` plus their depth.

        The window becomes a disc in each plane, and widens with depth, as things move with time.
        """
        depth, y, x = self.offsets.T
        near = y**2 + x**2 <= area + depth
        return replace(self, offsets=self.offsets[near], prior=self.priors[near])

    def graph(self, block: np.ndarray, known: np.ndarray | None = None) -> Lattice:
        """The lattice of a (channel, depth, y, x) block, which must be finite."""
        planes, inside = self.padded(block, known)
        weights = np.zeros((len(self.offsets), *block.shape[1:]), np.float32)
        rows = planes.reshape(*planes.shape[:2], -1)
        work = np.zeros((2, rows.shape[2]), np.float32)
        width, settings = planes.shape[3], self.settings(len(block))
        for k, (step, y, x) in enumerate(self.offsets):
            for d in range(len(planes) - step):
                pair_weights(
                    rows[d],
                    rows[d + step],
                    y * width + x,
                    width,
                    settings,
                    self.priors[k],
                    work,
                )
                weights[k, d] = work[0].reshape(planes.shape[2:])[inside]
        lattice = Lattice(triple(block.shape[1:]), self.offsets, weights)
        return _keep_nearest(lattice, self.nearest) if self.nearest else lattice

    @property
    def priors(self) -> np.ndarray:
        return (
            np.ones(len(self.offsets), np.float32)
            if self.prior is None
            else self.prior.astype(np.float32)
        )

    def settings(self, channels: int) -> np.ndarray:
        """What `pair_weights` takes: radius, the term of a missing pixel, gain and offset."""
        gain = 1 / (self.patch**2 * channels * self.scale**2)
        missing = channels * (self.bias + self.scale**2)
        return np.array([self.patch // 2, missing, gain, self.bias / self.scale**2], np.float32)

    def padded(self, block: np.ndarray, known: np.ndarray | None) -> tuple[np.ndarray, tuple]:
        """The block as (depth, channel, y, x) within a margin, its last channel 1 where it is known;
        and the slices that undo the margin."""
        channels, depth, height, width = block.shape
        y, x = (n + self.patch for n in self.reach[1:])
        planes = np.zeros((depth, channels + 1, height + 2 * y, width + 2 * x), np.float32)
        inside = np.s_[y:-y, x:-x]
        planes[:, :-1, *inside] = block.swapaxes(0, 1)
        planes[:, -1, *inside] = 1 if known is None else known
        return planes, inside


def _keep_nearest(lattice: Lattice, count: int) -> Lattice:
    """An edge stays if it is among the `count` heaviest of either end; equals stay together."""
    edges = len(lattice.offsets)
    if count >= 2 * edges:
        return lattice
    incident = np.zeros((*lattice.shape, 2, edges), np.float32)
    for k, weights in enumerate(lattice.weights):
        u, v = lattice.overlap(k)
        incident[..., 0, k], incident[..., 1, k][v] = weights, weights[u]
    incident = incident.reshape(*lattice.shape, -1)
    incident.partition(-count, -1)
    kept = lattice.weights >= np.minimum(*lattice.ends(incident[..., -count]))
    kept[abs(lattice.offsets).sum(1) == 1] = True
    return lattice.scaled(kept)


@kernel
def pair_weights(
    here: np.ndarray,
    there: np.ndarray,
    shift: int,
    width: int,
    settings: np.ndarray,
    prior: Single,
    work: np.ndarray,
) -> None:
    """The weights from pixels i of one padded plane to i + shift of another.

    Planes are (channel, pixel), their rows run together. The result is left in `work[0]`.
    """
    radius, missing, gain, offset = int(settings[0]), settings[1], settings[2], settings[3]
    start, stop = max(-shift, 0), here.shape[1] - max(shift, 0)
    terms, spare = work[0, start:stop], work[1, start:stop]
    known, also = here[-1, start:], there[-1, start + shift :]
    if len(here) == 4:  # colour, in one pass
        a, b, c = here[0, start:], here[1, start:], here[2, start:]
        d, e, f = there[0, start + shift :], there[1, start + shift :], there[2, start + shift :]
        for i in range(terms.size):
            x, y, z = a[i] - d[i], b[i] - e[i], c[i] - f[i]
            term = x * x + y * y + z * z
            terms[i] = term if known[i] * also[i] > 0 else missing
    else:
        terms[:] = 0
        for channel in range(len(here) - 1):
            a, b = here[channel, start:], there[channel, start + shift :]
            for i in range(terms.size):
                terms[i] += (a[i] - b[i]) * (a[i] - b[i])
        for i in range(terms.size):
            terms[i] = terms[i] if known[i] * also[i] > 0 else missing
    share = np.float32(prior / (2 * radius + 1) ** 2)
    # Each sum over a patch is taken afresh: a running one would follow the tiling.
    if radius in (1, 2):  # the usual patches, whose sums along x need no pass of their own
        inner, row = terms[radius:-radius], (spare, spare[1:], spare[2:], spare[3:], spare[4:])
        known, also = known[radius:], also[radius:]
        _line(terms, spare, radius, width)
        for i in range(inner.size):
            inner[i] = _decay(_along(row, i, radius) * gain - offset)
        _line(terms, spare, radius, width)
        for i in range(inner.size):
            inner[i] = _along(row, i, radius) * (share * known[i] * also[i])
        return
    _box(terms, spare, radius, width)
    for i in range(terms.size):
        terms[i] = _decay(terms[i] * gain - offset)
    _box(terms, spare, radius, width)
    for i in range(terms.size):
        terms[i] *= share * known[i] * also[i]


@inline
def _along(row: tuple[np.ndarray, ...], i: int, radius: int) -> Single:
    three = row[0][i] + row[1][i] + row[2][i]
    return three if radius == 1 else three + row[3][i] + row[4][i]


@inline
def _decay(x: Single) -> Single:
    """exp(-max(x, 0)) to within 0.005, as (1 - x / 64)**64, which vectorises. It stops at x = 24."""
    y = np.float32(1) - min(max(x, np.float32(0)), np.float32(24)) * np.float32(1 / 64)
    y *= y
    y *= y
    y *= y
    y *= y
    y *= y
    return y * y


@inline
def _box(values: np.ndarray, spare: np.ndarray, radius: int, width: int) -> None:
    """Sum over squares, in place."""
    _line(values, spare, radius, width)
    _line(spare, values, radius, 1)


@kernel
def _line(source: np.ndarray, target: np.ndarray, radius: int, stride: int) -> None:
    sums = target[radius * stride : max(target.size - radius * stride, 0)]
    if radius == 0:
        for i in range(sums.size):
            sums[i] = source[i]
        return
    a, b, c = source, source[stride:], source[2 * stride :]
    if radius == 1:
        for i in range(sums.size):
            sums[i] = a[i] + b[i] + c[i]
        return
    d, e = source[3 * stride :], source[4 * stride :]
    for i in range(sums.size):
        sums[i] = a[i] + b[i] + c[i] + d[i] + e[i]
    for tap in range(5, 2 * radius, 2):
        a, b = source[tap * stride :], source[(tap + 1) * stride :]
        for i in range(sums.size):
            sums[i] += a[i] + b[i]
