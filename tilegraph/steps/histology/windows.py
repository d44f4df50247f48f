"""Small windows spread over a slide's tissue, from which its stains are fitted once."""

from functools import partial
from typing import NamedTuple

import numpy as np

from tilegraph.engine import Engine, Tile
from tilegraph.engine.sample import spread
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region
from tilegraph.steps.histology.found_tissue import Tissue

_SIDE = 64  # pixels; a few nuclei and the ground between them
_COUNT = 128  # half a megapixel in all, which is quick to read and settles the fit
_GROUP = 8  # windows in a task, since one takes less time than recording a task does
_PROBES_PER_SIDE = 4  # a window holds tissue if the mask is set at one of these points


class Windows(NamedTuple):
    rgb: np.ndarray  # uint8 (3, window, y, x)
    inside: np.ndarray  # bool (window, y, x): which pixels are tissue

    def tissue_pixels(self) -> np.ndarray:
        """uint8 (3, n)."""
        return self.rgb.reshape(3, -1).compress(self.inside.ravel(), 1)


def sample_windows(engine: Engine, tissue: Tissue, level: int) -> Windows:
    """Windows of a pyramid level, on a lattice fixed in the image, spread evenly over the tissue."""
    image = tissue.slide.level(level)
    _, height, width = image.shape
    find = partial(_windows_with_tissue, 2.0 ** (tissue.level - level), width)
    parts = engine.gather("cells", find, [tissue.mask], where=tissue.mask.touches)
    spans = np.hstack([np.zeros((2, 0), np.int64), *(part for _, part in parts)])

    rows = min(height, _SIDE)
    columns = min(width, _SIDE)
    regions = []
    for number in _spread_over(spans, _COUNT).tolist():
        top = min(number // width * _SIDE, height - rows)
        left = min(number % width * _SIDE, width - columns)
        regions.append(Region((0, top, left), (1, top + rows, left + columns)))
    groups = [regions[start : start + _GROUP] for start in range(0, len(regions), _GROUP)]
    read = engine.each("window-groups", partial(_read, image, tissue.mask_at(level)), groups)
    planes = np.concatenate([np.zeros((4, 0, rows, columns), np.uint8), *read], 1)
    return Windows(planes[:3], planes[3] > 0)


def _spread_over(spans: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the numbers that (start, stop) `spans` cover, which may overlap."""
    starts, stops = spans[:, np.argsort(spans[0], kind="stable")]
    stops = np.maximum.accumulate(stops)
    starts[1:] = np.maximum(starts[1:], stops[:-1])
    covered = np.cumsum(stops - starts)  # up to the end of each span
    ranks = spread(int(covered.max(initial=0)), count)
    which = np.searchsorted(covered, ranks, side="right")
    return stops[which] - (covered[which] - ranks)


def _windows_with_tissue(scale: float, width: int, tile: Tile, mask: np.ndarray) -> np.ndarray:
    """Such windows, numbered `row * width + column`, as (start, stop) spans of those numbers.

    A pixel of the mask spans `scale` of a window's.
    """
    stride = max(1, int(_SIDE / _PROBES_PER_SIDE / scale))
    origin = np.array(tile.write.start[1:])
    first = -origin % stride
    probes = mask[0, 0, first[0] :: stride, first[1] :: stride]
    places = np.argwhere(probes) * stride + origin + first
    rows, columns = (places * scale // _SIDE).astype(np.int64).T
    numbers = np.unique(rows * width + columns)
    starts = numbers[np.diff(numbers, prepend=-2) > 1]
    lasts = numbers[np.diff(numbers, append=numbers[-1:] + 2) > 1]
    return np.stack([starts, lasts + 1])


def _read(image: Raster, mask: Raster, regions: list[Region]) -> np.ndarray:
    windows = [np.concatenate([image.read(region), mask.read(region)]) for region in regions]
    return np.concatenate(windows, 1)
