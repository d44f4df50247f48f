"""Objects of one plane, found by a network that predicts flows to their centres.

The network has its own grid of pixels, laid corner to corner over the image. Three passes:

    field   the network, on blocks fixed in that grid, so that no tiling can change its numbers
    follow  the objects, from the stored field; one that crosses two blocks is still one object
    resize  the same objects on the image's own grid, if that is another

If the grids are the same, only the field is stored, and it is followed as the objects are read.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import PIL.Image

from tilegraph.engine import Engine, Out, Tile
from tilegraph.engine.blocks import Blocks
from tilegraph.engine.sizing import whole_blocks
from tilegraph.errors import InputError
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Fitted
from tilegraph.region import Region, Triple
from tilegraph.solvers.basics.boxes import covering_boxes
from tilegraph.solvers.networks import Network
from tilegraph.solvers.objects.flow_network import MULTIPLE, check_network, predict
from tilegraph.solvers.objects.flows import REACH, follow_flows, resample_marks, stored_field

BLOCK = 1, 512, 512
BLOCK_MEMORY = 80e6  # bytes, for the network's features of one block
_HALO = 16  # pixels; more context would change 1 in 200 of the pixels beside a block's edge
SAME_SIZE = 0.15  # in octaves; pixels this near the network's own size are not resampled
_LARGEST_MODEL = 512 << 20  # bytes; every worker is sent a copy
_FILTER_REACH = 3  # of the Lanczos filter, in pixels of the coarser grid


def load_network(path: Path, channels: int) -> Network:
    """A user's model, once it has been tried. Raises `InputError` if it cannot stand in for ours."""
    try:
        if path.stat().st_size > _LARGEST_MODEL:
            raise InputError(
                f"{path}: too large for a model: the limit is {_LARGEST_MODEL >> 20} MiB"
            )
        network = Network(path.read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or 'no such file'}") from error
    check_network(network, channels)
    return network


def find_marks(
    engine: Engine,
    network: Network,
    encode: Callable[[np.ndarray], np.ndarray],
    image: Raster,
    mask: Raster,
    *,
    zoom: float,
    full_mask: Raster,
    evidence: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Raster:
    """uint16 marks on the grid of `full_mask`: an object is a 4-connected set of one value.

    `image` is uint8 or float32, and is enlarged by `zoom` for the network. `encode` turns a
    (channels, y, x) part of it into the network's input. Objects are sought only within `mask`,
    which may be of any resolution; `full_mask` is the same mask on the grid of the result.
    `evidence` gives, for the same part as `encode`, a plane to add to the network's logit.
    """
    shape = _zoomed(image.shape, zoom)
    blocks = Blocks.over(shape, BLOCK, (0, _HALO, _HALO))
    wanted = mask if mask.shape == shape else Fitted(mask, shape)
    field = replace(engine, tile=whole_blocks(engine.tile, BLOCK)).map(
        "field",
        _Field(network, encode, evidence, image, blocks),
        [wanted],
        Out(np.int8, 3),
        where=wanted.touches,
    )
    if shape == full_mask.shape:
        return _Followed(field)
    marks = engine.map(
        "follow", _follow, [field], Out(np.uint16), halo=(0, REACH, REACH), where=field.touches
    )
    resize = partial(_resize, marks, field)
    return engine.map("resize", resize, [full_mask], Out(np.uint16), where=full_mask.touches)


def _zoomed(shape: Triple, zoom: float) -> Triple:
    if abs(math.log2(zoom)) <= SAME_SIZE:
        return shape
    return 1, max(1, round(shape[1] * zoom)), max(1, round(shape[2] * zoom))


@dataclass(frozen=True)
class _Field:
    """A tile's part of the network's field. The tile must be a whole number of blocks."""

    network: Network
    encode: Callable[[np.ndarray], np.ndarray]
    evidence: Callable[[np.ndarray], np.ndarray] | None
    image: Raster
    blocks: Blocks

    def __call__(self, tile: Tile, mask: np.ndarray) -> np.ndarray | None:
        def solve(block: Tile) -> np.ndarray | None:
            return self._of_block(block, mask[0, 0][block.write.within(tile.read)[1:]] > 0)

        return self.blocks.assemble(tile.write, solve)

    def _of_block(self, block: Tile, wanted: np.ndarray) -> np.ndarray | None:
        if not wanted.any():
            return None
        field = np.zeros((3, *block.write.shape), np.int8)
        for rows, columns in covering_boxes(wanted, MULTIPLE, _HALO):
            _, top, left = block.write.start
            part = Region(
                (0, top + rows.start, left + columns.start),
                (1, top + rows.stop, left + columns.stop),
            )
            read = part.grown(self.blocks.halo) & block.bounds
            pixels = _read_resized(self.image, read, block.bounds.shape)
            predicted = predict(self.network, self.encode(pixels))
            if self.evidence:
                predicted[0] += self.evidence(pixels)
            field[:, 0, rows, columns] = stored_field(predicted)[:, *part.within(read)[1:]]
        field *= wanted
        return field


def _read_resized(image: Raster, region: Region, shape: Triple) -> np.ndarray:
    """(channels, y, x): a region of the image as it would be if resized to `shape`."""
    if shape == image.shape:
        pixels = image.room_for(region)
        image.read_parts(region, [region], pixels)
        return pixels[:, 0]
    top, bottom = (y * image.shape[1] / shape[1] for y in (region.start[1], region.stop[1]))
    left, right = (x * image.shape[2] / shape[2] for x in (region.start[2], region.stop[2]))
    margin = math.ceil(_FILTER_REACH * max(1, image.shape[2] / shape[2]))
    under = Region((0, int(top), int(left)), (1, math.ceil(bottom), math.ceil(right)))
    under = under.grown((0, margin, margin)) & Region.of(image.shape)
    _, y, x = under.start
    size = region.shape[2], region.shape[1]
    box = left - x, top - y, right - x, bottom - y
    planes = (PIL.Image.fromarray(plane) for plane in image.read(under)[:, 0])
    return np.stack([np.asarray(p.resize(size, PIL.Image.Resampling.LANCZOS, box)) for p in planes])


def _follow(tile: Tile, field: np.ndarray) -> np.ndarray | None:
    if not tile.crop(field)[0].any():
        return None
    return follow_flows(field[:, 0], tile.read.start[1:])[None]


class _Followed(Raster):
    """The marks of a field, made anew at each read. Storing them would pay only if read twice."""

    channels = 1
    dtype = np.dtype(np.uint16)

    def __init__(self, field: Raster) -> None:
        self.shape = field.shape
        self._field = field

    def touches(self, region: Region) -> bool:
        return self._field.touches(region)

    def read(self, region: Region) -> np.ndarray:
        whole = Region.of(self.shape)
        tile = Tile(0, region, region.grown((0, REACH, REACH)) & whole, whole)
        marks = _follow(tile, self._field.read(tile.read))
        if marks is None:
            return np.zeros((1, *region.shape), self.dtype)
        return np.ascontiguousarray(tile.crop(marks)[None], self.dtype)


def _resize(marks: Raster, field: Raster, tile: Tile, mask: np.ndarray) -> np.ndarray | None:
    rows, columns = (_places(tile, axis, marks.shape[axis]) for axis in (1, 2))
    start = 0, int(rows[0] // 256), int(columns[0] // 256)
    stop = 1, int(rows[-1] // 256 + 2), int(columns[-1] // 256 + 2)
    under = Region(start, stop) & Region.of(marks.shape)
    if not marks.touches(under):
        return None
    resized = resample_marks(
        marks.read(under)[0, 0],
        field.read(under)[0, 0],
        rows - 256 * start[1],
        columns - 256 * start[2],
    )
    return resized * (mask[0] > 0)


def _places(tile: Tile, axis: int, length: int) -> np.ndarray:
    """Where the tile's pixel centres lie along an axis of `length` pixels, in 256ths of those."""
    pixels = np.arange(tile.write.start[axis], tile.write.stop[axis])
    places = (2 * pixels + 1) * 128 * length // tile.bounds.shape[axis] - 128
    return places.clip(0, 256 * (length - 1))
