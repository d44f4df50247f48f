"""The report's maps, its histogram of DAB, and the outlines that it lays over pictures."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from PIL import Image as Picture

from tilegraph.io.documents.pages import data_url
from tilegraph.io.image import Meta
from tilegraph.region import Region
from tilegraph.solvers.basics.neighbourhoods import gaussian
from tilegraph.steps.scoring.classes import GRADE_CLASSES
from tilegraph.steps.scoring.lattice import Spread
from tilegraph.steps.scoring.region_files import Outlined
from tilegraph.steps.scoring.regions import Regions
from tilegraph.steps.scoring.scores import HISTOGRAM_STEP

_MAP = 800  # the most pixels along a side
_DENSITY_COLOURS = (255, 250, 225), (253, 190, 100), (225, 80, 70), (120, 20, 110), (20, 10, 60)
_FRACTION_COLOURS = (60, 100, 190), (165, 205, 230), (255, 240, 170), (245, 130, 70), (165, 0, 40)
_DENSITY_BLUR_UM = 20  # the deviation of a Gaussian: a few nuclei wide
_FRACTION_BLUR_UM = 40  # wider, since a fraction of few nuclei is mostly chance
_FEWEST_FOR_A_FRACTION = 3  # nuclei under that Gaussian
_NEAR = 0.15  # a map is white where the blurred nuclei amount to less than this share of one
_TOO_FEW = 215  # grey
_OUTLINE_DETAIL = 1 / 1500  # of a picture's longer side: finer bends are left out
_SHOWN_SHARE = 0.998  # of the cells; the histogram's last bar holds the rest


class Maps:
    """Maps of the whole image. They are white outside the regions, and far from any nucleus."""

    def __init__(self, spread: Spread, regions: Regions | None, meta: Meta, mpp: float) -> None:
        self._side = spread.side
        self._nuclei, self._positive = spread.counts
        self._meta = meta
        self._mpp = mpp
        self._searched = _searched_share(spread, regions, meta)
        nearby = self._weighted(self._nuclei, _DENSITY_BLUR_UM)
        self._blank = (nearby < _NEAR) | (self._searched == 0)

    def density(self, *, mpp_known: bool) -> dict[str, Any]:
        """Nuclei in a square millimetre, or in a million pixels."""
        nuclei = self._weighted(self._nuclei, _DENSITY_BLUR_UM) / self._meta.frames
        squares = self._weighted(self._searched, _DENSITY_BLUR_UM)
        area = squares * (self._side * (self._mpp if mpp_known else 1)) ** 2 / 1e6
        density = np.divide(nuclei, area, out=np.zeros_like(area), where=~self._blank)
        top = _round_up(density.max())
        return {
            "picture": self._picture(_coloured(density / top, _DENSITY_COLOURS)),
            "colours": _DENSITY_COLOURS,
            "top": f"{top:,.0f} per {'mm²' if mpp_known else 'million pixels'}",
        }

    def positive_fraction(self) -> dict[str, Any]:
        nuclei = self._weighted(self._nuclei, _FRACTION_BLUR_UM)
        positive = self._weighted(self._positive, _FRACTION_BLUR_UM)
        enough = (nuclei >= _FEWEST_FOR_A_FRACTION) & ~self._blank
        fraction = np.divide(positive, nuclei, out=np.zeros_like(nuclei), where=enough)
        top = max(math.ceil(round(10 * fraction.max(), 3)), 1) / 10
        colours = _coloured(fraction / top, _FRACTION_COLOURS)
        colours[~enough] = _TOO_FEW
        return {
            "picture": self._picture(colours),
            "colours": _FRACTION_COLOURS,
            "top": f"{top:.0%}",
            "too_few": [_TOO_FEW] * 3,
        }

    def _weighted(self, counts: np.ndarray, micrometres: float) -> np.ndarray:
        """Round each square, the sum under a Gaussian with this deviation and a peak of about 1."""
        deviation = micrometres / self._mpp / self._side
        blurred = gaussian(counts.astype(float), deviation, "constant")
        return blurred * max(2 * math.pi * deviation**2, 1)

    def _picture(self, colours: np.ndarray) -> str:
        colours[self._blank] = 255
        _, height, width = self._meta.shape
        scale = min(1, _MAP / max(height, width))
        size = max(1, round(width * scale)), max(1, round(height * scale))
        box = 0, 0, width / self._side, height / self._side  # the last squares overhang the image
        picture = Picture.fromarray(colours).resize(size, Picture.Resampling.NEAREST, box)
        return data_url(picture, "png")


def _searched_share(spread: Spread, regions: Regions | None, meta: Meta) -> np.ndarray:
    """How much of each square lies in the image; 0 for an empty one outside the regions."""
    rows, columns = (np.arange(count) for count in spread.counts.shape[1:])
    down = np.minimum(meta.height / spread.side - rows, 1)
    across = np.minimum(meta.width / spread.side - columns, 1)
    share = np.outer(down, across)
    if regions:
        x, y = np.meshgrid((columns + across / 2) * spread.side, (rows + down / 2) * spread.side)
        share *= regions.hold(x.ravel(), y.ravel()).reshape(share.shape) | (spread.counts[0] > 0)
    return share


def _round_up(value: float) -> float:
    """To two significant digits."""
    power = 10 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / power) * power


def _coloured(shares: np.ndarray, colours: Sequence[Sequence[int]]) -> np.ndarray:
    stops = np.linspace(0, 1, len(colours))
    channels = [np.interp(shares, stops, channel) for channel in np.transpose(colours)]
    return np.stack(channels, -1).astype(np.uint8)


def dab_histogram(by_dab: np.ndarray, thresholds: Sequence[float]) -> dict[str, Any] | None:
    """Bars by grade, ticks and thresholds. Places and sizes are percentages of the plot.

    Heights follow the square root of the count, or the negative cells would hide the rest.
    """
    totals = by_dab.sum(1)
    if not totals.any():
        return None
    darkest = np.searchsorted(totals.cumsum(), _SHOWN_SHARE * totals.sum()) * HISTOGRAM_STEP
    end = math.ceil(5 * max(darkest, thresholds[-1] + 0.1)) / 5  # a multiple of 0.2
    count = min(round(end / HISTOGRAM_STEP), len(by_dab))
    shown = np.add.reduceat(by_dab, np.arange(count))
    tallest = shown.sum(1).max()
    tick = 0.2 if end <= 1.6 else 0.5
    return {
        "bars": _bars(shown, tallest, 100 * HISTOGRAM_STEP / end),
        "densities": [(100 * at / end, f"{at:.1f}") for at in np.arange(0, end + 1e-6, tick)],
        "counts": [(100 * math.sqrt(n / tallest), n) for n in _count_ticks(tallest)],
        "thresholds": [
            (100 * threshold / end, threshold, kind.name)
            for threshold, kind in zip(thresholds, GRADE_CLASSES[1:], strict=True)
        ],
    }


def _bars(counts: np.ndarray, tallest: int, width: float) -> list[dict[str, Any]]:
    """A bar is divided among its grades in proportion to their counts."""
    bars = []
    for position, by_grade in enumerate(counts.tolist()):
        top = 0.0
        for kind, cells in zip(GRADE_CLASSES, by_grade, strict=True):
            if cells:
                height = 100 * math.sqrt(sum(by_grade) / tallest) * cells / sum(by_grade)
                top += height
                box = position * width, 100 - top, width, height
                bars.append({"box": box, "colour": kind.color})
    return bars


def _count_ticks(tallest: int) -> list[int]:
    """Round numbers near the top, the middle and the lowest quarter of a square-root scale."""
    ticks = {0}
    for most in (tallest, tallest // 4, tallest // 16):
        if most:
            power = 10 ** (len(str(most)) - 1)
            ticks.add(int(most // power * power))
    return sorted(ticks)


def outline_paths(outlines: Sequence[Outlined], place: Region) -> list[dict[str, Any]]:
    """SVG paths, in the image's pixels, of the outlines that show in a picture of `place`."""
    detail = _OUTLINE_DETAIL * max(place.shape)
    # A little wider than the picture, so that the cut draws no line.
    (_, top, left), (_, bottom, right) = place.start, place.stop
    margin = 20 * detail
    window = left - margin, top - margin, right + margin, bottom + margin
    paths = []
    for outline in outlines:
        parts = shapely.get_parts(shapely.clip_by_rect(outline.geometry, *window))
        rings = shapely.get_rings(shapely.simplify(parts, detail, preserve_topology=False))
        loops = (" ".join(f"{x:.1f},{y:.1f}" for x, y in ring.coords) for ring in rings)
        if path := "".join(f"M{loop}Z" for loop in loops if loop):
            paths.append({"path": path, "colour": outline.kind.color, "name": outline.name})
    return paths
