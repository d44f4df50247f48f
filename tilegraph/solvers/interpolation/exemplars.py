"""Non-local interpolation: each missing pixel is joined to the known ones with the likest patches."""

from dataclasses import dataclass

import numpy as np

from tilegraph.graphs.builders import from_edges
from tilegraph.jit import kernel
from tilegraph.region import Triple
from tilegraph.solvers.smoothing.regularization import Regularizer

_NEAREST = 12
_EMPTIEST = 0.08  # patches that share less than this much trusted area are not compared
_SHARPNESS = 3.0  # a patch twice as far as the best weighs exp(-this)
_SWEEPS = 8  # for p other than 2, which takes one


@dataclass(frozen=True)
class Exemplars:
    patch: int  # full widths
    window: int
    frames: int
    p: float

    @property
    def reach(self) -> Triple:
        side = self.window // 2 + self.patch // 2
        return self.frames // 2, side, side

    def fill(
        self, f: np.ndarray, trust: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`f` with new values where `wanted`, and where it found some.

        `trust` is 1 on known pixels, which alone are copied from; less on guesses; 0 on the rest.
        """
        places = np.argwhere(wanted)
        found, costs = (
            np.zeros((len(places), _NEAREST), np.int64),
            np.full((len(places), _NEAREST), np.inf),
        )
        radii = np.array([self.frames, self.window, self.patch]) // 2
        _search(
            np.ascontiguousarray(np.moveaxis(f, 0, -1)),
            trust.astype(np.float32),
            places,
            radii,
            found,
            costs,
        )
        good = np.isfinite(costs[:, 0])
        places, found, costs = places[good], found[good], costs[good]
        weights = np.exp(
            -_SHARPNESS * np.minimum((costs - costs[:, :1]) / (costs[:, :1] + 1e-4), 8)
        )
        weights *= np.isfinite(costs)
        out, filled = f.copy(), np.zeros(wanted.shape, bool)
        if len(places):
            # Each pixel gets its own copy of its exemplars, so the graph is a forest of stars.
            count, values = len(places), f.reshape(len(f), -1)[:, found.ravel()]
            leaves = count + np.arange(found.size)
            stars = from_edges(np.arange(count).repeat(_NEAREST), leaves, weights)
            signal, fixed = np.hstack([f[:, *places.T], values]), np.arange(stars.size) >= count
            signal = Regularizer(2, 0, 1, step=1).solve(signal, stars, 1, fixed=fixed)
            if self.p != 2:
                signal = Regularizer(self.p, 0, 0.01, isotropic=False).solve(
                    signal, stars, _SWEEPS, fixed=fixed
                )
            out[:, *places.T], filled[*places.T] = signal[:, :count], True
        return out, filled


@kernel
def _search(
    f: np.ndarray,
    trust: np.ndarray,
    places: np.ndarray,
    radii: np.ndarray,
    found: np.ndarray,
    costs: np.ndarray,
) -> None:
    depth, height, width, channels = f.shape
    deep, wide, half = radii[0], radii[1], radii[2]
    last, area = costs.shape[1] - 1, (2 * half + 1) ** 2
    for n in range(len(places)):
        d, y, x = places[n, 0], places[n, 1], places[n, 2]
        top, bottom, left, right = (
            min(half, y),
            min(half, height - 1 - y),
            min(half, x),
            min(half, width - 1 - x),
        )
        most = trust[d, y - top : y + bottom + 1, x - left : x + right + 1].sum()
        for e in range(max(d - deep, 0), min(d + deep + 1, depth)):
            for v in range(max(y - wide, top), min(y + wide + 1, height - bottom)):
                for u in range(max(x - wide, left), min(x + wide + 1, width - right)):
                    if trust[e, v, u] < 1:
                        continue
                    total, shared, limit = np.float32(0), np.float32(0), costs[n, last] * most
                    for dy in range(-top, bottom + 1):
                        for dx in range(-left, right + 1):
                            weight = trust[d, y + dy, x + dx] * trust[e, v + dy, u + dx]
                            shared += weight
                            for c in range(channels):
                                step = f[d, y + dy, x + dx, c] - f[e, v + dy, u + dx, c]
                                total += weight * step * step
                        if total > limit:
                            break
                    if total > limit or shared < max(most / 2, _EMPTIEST * area):
                        continue
                    at, cost = last, total / shared
                    if cost < costs[n, last]:
                        while at and costs[n, at - 1] > cost:
                            costs[n, at], found[n, at] = costs[n, at - 1], found[n, at - 1]
                            at -= 1
                        costs[n, at], found[n, at] = cost, (e * height + v) * width + u
