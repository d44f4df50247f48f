"""A row for each nucleus: the integer sums that tiles add up, and the figures made from them."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from tilegraph.engine import Shelf
from tilegraph.io.image import Meta
from tilegraph.solvers.objects.components import AREA, FRONT, SUMS
from tilegraph.steps.scoring.readout import Quantities

# The columns of `Rows.shapes` after those of every table of objects: the sums of y, of x, of
# their products, and of the plane.
Y, X, YY, XX, XY, PLANE = range(SUMS, SUMS + 6)
POSITION_DIGITS = 2
SHAPE_DIGITS = {
    "x": POSITION_DIGITS,
    "y": POSITION_DIGITS,
    "z": POSITION_DIGITS,
    "area_um2": 2,
    "volume_um3": 2,
    "major_axis": 2,
    "minor_axis": 2,
    "eccentricity": 3,
}
_PIXEL_VARIANCE = 1 / 12  # along each side of a square of side 1


@dataclass(frozen=True)
class Rows:
    """Nuclei in order of id, as exact integers."""

    ids: np.ndarray
    shapes: np.ndarray  # a table of objects, followed by the sums Y to PLANE
    pieces: np.ndarray  # the piece of tissue under each one's first pixel
    nucleus: np.ndarray  # (row, 1 + sum): its pixels, then each of `Quantities.sums`
    ring: np.ndarray  # the same for the rest of its cell

    @classmethod
    def empty(cls, quantities: Quantities) -> "Rows":
        numbers = np.zeros(0, np.int64)
        sums = np.zeros((0, 1 + quantities.sums), np.int64)
        return cls(numbers, np.zeros((0, PLANE + 1), np.int64), numbers, sums, sums)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        arrays = zip(*(part.arrays() for part in parts), strict=True)
        rows = cls(*map(np.concatenate, arrays))
        return rows.where(np.argsort(rows.ids))

    def arrays(self) -> list[np.ndarray]:
        """As plain data, from which `Rows(*arrays)` makes them again."""
        return [getattr(self, field.name) for field in fields(self)]

    def where(self, chosen: np.ndarray) -> "Rows":
        return Rows(*(array[chosen] for array in self.arrays()))

    def digest(self) -> str:
        return hashlib.sha256(b"".join(array.tobytes() for array in self.arrays())).hexdigest()


@dataclass(frozen=True)
class Table:
    """Every nucleus's row, in storage, cut into strips that ignore the tiling. Tasks may hold it.

    A strip holds the nuclei that start in a fixed range of the image's rows, so their ids follow
    one another.
    """

    quantities: Quantities
    shelf: Shelf
    strips: dict[int, int]  # each strip that has a nucleus, in order, with its first id
    digests: dict[int, str]  # of each strip's rows

    @staticmethod
    def key(strip: int) -> str:
        return f"strip-{strip}"

    def rows(self, strip: int) -> Rows:
        return Rows(*self.shelf.get(self.key(strip)))


def centres(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x and y as nuclei.csv gives them: from the image's corner, as QuPath counts, and rounded."""
    x = shapes[:, X] / shapes[:, AREA] + 0.5
    y = shapes[:, Y] / shapes[:, AREA] + 0.5
    return x.round(POSITION_DIGITS), y.round(POSITION_DIGITS)


def shape_columns(shapes: np.ndarray, meta: Meta, mpp: float | None) -> dict[str, np.ndarray]:
    """Each nucleus's centre and area, and the ellipse that has the same moments along y and x."""
    area = shapes[:, AREA]
    variance_y = _covariance(shapes, YY, Y, Y) + _PIXEL_VARIANCE
    variance_x = _covariance(shapes, XX, X, X) + _PIXEL_VARIANCE
    # The eigenvalues of the covariance matrix are the variances along the ellipse's axes.
    middle = (variance_x + variance_y) / 2
    spread = np.hypot((variance_x - variance_y) / 2, _covariance(shapes, XY, X, Y))
    major = middle + spread
    minor = middle - spread
    x, y = centres(shapes)
    return {
        "x": x + meta.origin.x,
        "y": y + meta.origin.y,
        "area": area,
        "area_um2": area * (mpp**2 if mpp and meta.slices == 1 else np.nan),
        "major_axis": 4 * np.sqrt(major),
        "minor_axis": 4 * np.sqrt(minor),
        "eccentricity": np.sqrt(1 - minor / major),
    }


def depth_columns(shapes: np.ndarray, meta: Meta, mpp: float | None) -> dict[str, np.ndarray]:
    """Those of `z`, `t` and `volume_um3` that the image has axes for, even if a crop is flat."""
    whole = meta.place.whole or meta.extent
    frame = shapes[:, FRONT] // meta.slices
    columns = {}
    if max(meta.slices, whole.z) > 1:
        z = shapes[:, PLANE] / shapes[:, AREA] - frame * meta.slices + 0.5
        columns["z"] = z + meta.origin.z
    if max(meta.frames, whole.t) > 1:
        columns["t"] = frame + meta.origin.t
    if meta.slices > 1:
        voxel = mpp**2 * meta.slice_um if mpp and meta.slice_um else np.nan
        columns["volume_um3"] = shapes[:, AREA] * voxel
    return columns


def _covariance(shapes: np.ndarray, product: int, first: int, second: int) -> np.ndarray:
    # In integers until the division, so that a nucleus far from the origin loses no digits.
    area = shapes[:, AREA]
    return (area * shapes[:, product] - shapes[:, first] * shapes[:, second]) / area**2


def mean_columns(sums: np.ndarray, quantities: Quantities) -> dict[str, np.ndarray]:
    """Each quantity's mean, from sums laid out as in `Rows`; NaN where there is no pixel."""
    totals, known = np.split(sums[:, 1:], [len(quantities.names)], axis=1)
    pixels = known if quantities.has_gaps else sums[:, :1]
    means = totals / np.where(pixels > 0, pixels, np.nan) / quantities.unit
    return dict(zip(quantities.names, means.T, strict=True))
