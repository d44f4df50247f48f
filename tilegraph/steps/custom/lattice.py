"""The size of the blocks that a function is given. It follows the halo, and never the machine."""

import math
from dataclasses import dataclass

from tilegraph.engine import Tile
from tilegraph.engine.blocks import Blocks
from tilegraph.errors import InputError
from tilegraph.io.image import Meta
from tilegraph.region import Region, Triple, triple

ALIGN = 32  # pixels: windows start at multiples of this where they can, as a network's strides need
_MODEL_HALO_STEP = 16  # a model's halo is rounded up to this, so that its pooling grid stays put
_PLANE_HALO, _VOLUME_HALO = 32, 16  # pixels, when none is given: enough for most filters
_LEAST_WINDOW = (16, 128, 128)  # many functions fail on the sliver that a last block can be


@dataclass(frozen=True)
class Lattice:
    size: Triple  # of a block, without its halo
    halo: Triple
    deep: bool  # blocks are volumes; otherwise each plane is given on its own
    fixed: tuple[int | None, ...] = (None, None, None)  # the only input size that a model takes

    @property
    def read_shape(self) -> Triple:
        return Region.of(self.size).grown(self.halo).shape

    def blocks(self, meta: Meta) -> Blocks:
        return Blocks.over(meta.shape, self.size, self.halo, meta.slices if self.deep else None)

    def window(self, block: Tile) -> Region:
        """What the function is given: the block with its halo, grown inwards if that is too small."""
        starts = []
        stops = []
        for axis, fixed in enumerate(self.fixed):
            start, stop = block.read.start[axis], block.read.stop[axis]
            least = fixed or min(_LEAST_WINDOW[axis], self.size[axis])
            step = 1 if fixed else min(ALIGN, least)
            missing = max(least - (stop - start), 0)
            start = max(start - math.ceil(missing / step) * step, block.bounds.start[axis])
            starts.append(start)
            stops.append(min(max(stop, start + least), block.bounds.stop[axis]))
        return Region(triple(starts), triple(stops))


def function_lattice(
    meta: Meta,
    deep: bool,
    halo: tuple[int | None, int | None],
    block: tuple[int | None, int | None],
    step: int = 1,
) -> Lattice:
    """`halo` and `block` are the user's choices along depth and across, and None where left open."""
    across = halo[1] if halo[1] is not None else _VOLUME_HALO if deep else _PLANE_HALO
    along = (across if halo[0] is None else halo[0]) if deep else 0
    across, along = (math.ceil(n / step) * step for n in (across, along))
    if not deep:
        side = block[1] or _power_of_two(max(512, min(16 * across, 1024), 4 * across))
        return Lattice((1, side, side), (0, across, across), deep)
    # A volume's halo costs far more memory, so its blocks are allowed to waste more time on it.
    depth = min(block[0] or _power_of_two(max(64, min(8 * along, 128), 2 * along)), meta.slices)
    usual = 256 if meta.slices <= 64 else 128
    side = block[1] or _power_of_two(max(usual, min(5 * across, 256), 2 * across))
    return Lattice((depth, side, side), (along, across, across), deep)


def model_lattice(
    meta: Meta,
    size: tuple[int | None, ...],
    halo: tuple[int | None, int | None],
    block: tuple[int | None, int | None],
) -> Lattice:
    """As `function_lattice`. Along an axis where the model's `size` is fixed, the halo eats into it."""
    free = function_lattice(meta, len(size) == 3, halo, block, _MODEL_HALO_STEP)
    fixed = (None, *size)[-3:]
    asked = (halo[1] if halo[0] is None else halo[0], halo[1], halo[1])
    sizes, halos = list(free.size), list(free.halo)
    for axis, length in enumerate(fixed):
        if length is None:
            continue
        margin = asked[axis]
        margin = min(free.halo[axis], length // 4) if margin is None else margin
        core = length - 2 * margin
        if core < 1:
            raise InputError(
                f"--halo: the model takes {length} pixels along {'zyx'[axis]}, so a halo of "
                f"{margin} on each side leaves none"
            )
        # Tiles are whole blocks, and are stored best in round sizes.
        sizes[axis] = core - core % _MODEL_HALO_STEP or core
        halos[axis] = (length - sizes[axis]) // 2
    return Lattice(triple(sizes), triple(halos), free.deep, fixed)


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()
