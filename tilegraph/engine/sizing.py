"""The tile shape, from what a step needs and the memory there is."""

import math
from dataclasses import dataclass

from tilegraph.engine.grid import NO_HALO, Grid
from tilegraph.errors import InputError
from tilegraph.region import Triple, triple

_SIDES = (2048, 1024, 512, 256, 128, 64)
_DEPTHS = (32, 16, 8, 4, 2, 1)
_MOST_PIXELS = 6 << 20  # in one read region, unless the halo alone asks for more
_MOST_BYTES = 800e6  # the same for a task's memory
_CORES = 4  # tiles are shaped for a typical machine, so that any cluster writes the same files


@dataclass(frozen=True)
class Needs:
    """What a step asks of the machine, at most."""

    halo: Triple = NO_HALO
    memory: float = 8  # bytes in a task, for each pixel of the read region
    output: float = 0  # bytes kept, before compression, for each pixel of the image
    scratch: float = 0  # the same for intermediates
    arrays: int = 1  # arrays of the image's size written, each a file per tile
    block: Triple = (1, 1, 1)  # of its `Blocks`: default tiles are whole numbers of them
    block_memory: float = 0  # bytes in a task for the one block at work, whatever the tile
    read_bound: bool = False  # reading is much of its work, so tiles should cut few chunks
    overhead: int = 100_000  # what a tile costs beyond its pixels, in pixels


def read_pixels(shape: Triple, tile: Triple, halo: Triple) -> int:
    """The size of the largest read region."""
    return math.prod(min(t + 2 * h, n) for n, t, h in zip(shape, tile, halo, strict=True))


def task_bytes(shape: Triple, tile: Triple, needs: Needs) -> float:
    """The memory of the largest task."""
    return read_pixels(shape, tile, needs.halo) * needs.memory + needs.block_memory


def whole_blocks(tile: Triple, block: Triple) -> Triple:
    """The smallest tile that holds `tile` and is a whole number of blocks."""
    return triple(math.ceil(t / b) * b for t, b in zip(tile, block, strict=True))


def _times_decoded(length: int, tile: int, chunk: int) -> float:
    """How many tiles share the average chunk, along one axis."""
    shared = (tile + chunk - math.gcd(tile, chunk)) / tile
    return min(shared, math.ceil(length / tile))


def choose_tile(
    shape: Triple,
    needs: Needs,
    budget: int,
    *,
    side: int | None = None,
    depth: int | None = None,
    chunk: Triple = (1, 1, 1),
) -> Triple:
    """The tile that wastes least on halos and idle cores, within `budget` bytes for one task.

    `chunk` is the input's. One that several tiles share is decoded by each of them.
    """
    chunk = chunk if needs.read_bound else (1, 1, 1)
    depths = [*_DEPTHS, *(math.ceil(chunk[0] / parts) for parts in (1, 2, 4))]
    usual_tiles = (whole_blocks((d, s, s), needs.block) for s in _SIDES for d in depths)
    # A tile far larger than the image gains nothing, and its shard's index grows with its area.
    tall, wide = (min(side or 0, math.ceil(n / _SIDES[0]) * _SIDES[0]) for n in shape[1:])
    tiles = [(min(depth or d, shape[0]), tall or y, wide or x) for d, y, x in usual_tiles]

    def pixels(tile: Triple) -> int:
        return read_pixels(shape, tile, needs.halo)

    def cost(tile: Triple) -> tuple[float, int]:
        counts = Grid(shape, tile, shape[0]).counts
        axes = zip(shape, counts, needs.halo, strict=True)
        work = math.prod(min(n + 2 * h * (count - 1), n * count) for n, count, h in axes)
        decodes = math.prod(map(_times_decoded, shape, tile, chunk))
        total = work * (1 + decodes) / 2 + needs.overhead * math.prod(counts)
        return total / _CORES + pixels(tile), tile[1]

    least = min(map(pixels, tiles))
    least_bytes = least * needs.memory + needs.block_memory
    if least_bytes > budget:
        raise InputError(
            f"--memory: one task needs {least_bytes / 1e6:,.0f} MB, and has "
            f"{budget / 1e6:,.0f} MB. Give more memory, fewer --workers"
            + (" or a smaller --tile." if side else ", or parameters with a shorter reach.")
        )
    usual = min(_MOST_PIXELS, _MOST_BYTES / needs.memory)
    most = min((budget - needs.block_memory) / needs.memory, max(usual, 4 * least))
    return min((tile for tile in tiles if pixels(tile) <= max(most, least)), key=cost)
