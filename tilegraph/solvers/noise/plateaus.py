"""Padding and saturation: areas at one extreme value, which hold no noise and must stay as they are."""

from dataclasses import dataclass

import numpy as np

from tilegraph.jit import Single, kernel
from tilegraph.solvers.noise.blocks import SIDE, cut

_COMMON = 0.3  # a value that fills this share of the varied blocks is the ground of photon counts
_CLIPPED = 1e-3  # with this share of the pixels at the greatest value, the sensor stops there


@dataclass(frozen=True)
class Plateaus:
    """Of one channel."""

    values: tuple[float, ...] = ()
    ceiling: float = np.inf  # where the sensor saturates

    @classmethod
    def of(cls, sample: np.ndarray) -> "Plateaus":
        """From (window, y, x), with NaN for gaps."""
        blocks = cut(sample, SIDE)
        low, high = blocks.min(1), blocks.max(1)
        varied = low < high
        if not varied.any():
            return cls(tuple(np.unique(low[np.isfinite(low)])[:1].tolist()))  # an empty channel
        least, greatest = float(np.nanmin(low)), float(np.nanmax(high))
        values = [
            value
            for value in (least, greatest)
            if ((low == value) & (high == value)).any()
            and (blocks[varied] == value).mean() < _COMMON
        ]
        clipped = (blocks == greatest).mean() > _CLIPPED
        return cls(tuple(values), greatest if clipped else np.inf)

    def keep(self, result: np.ndarray, noisy: np.ndarray) -> None:
        """In (depth, y, x), put the plateaus of `noisy` back, and hold the rest under the ceiling."""
        if self.ceiling < np.inf:
            _hold_under(result, noisy, np.float32(self.ceiling))
        for value in self.values:
            result[_in_squares(noisy == value)] = value


@kernel
def _hold_under(result: np.ndarray, noisy: np.ndarray, ceiling: Single) -> None:
    """No value may pass both the ceiling and its noisy value."""
    for depth, y in np.ndindex(result.shape[:2]):
        row, given = result[depth, y], noisy[depth, y]
        for x in range(len(row)):
            value, most = row[x], given[x] if given[x] > ceiling else ceiling
            row[x] = most if value > most else value


def _in_squares(marked: np.ndarray) -> np.ndarray:
    """The pixels of (depth, y, x) that lie in a marked 3 x 3 square."""
    for combine in (np.logical_and, np.logical_or):
        padded = np.pad(marked, [(0, 0), (1, 1), (1, 1)], "edge")
        rows = combine(combine(padded[:, :-2], padded[:, 1:-1]), padded[:, 2:])
        marked = combine(combine(rows[..., :-2], rows[..., 1:-1]), rows[..., 2:])
    return marked
