import numpy as np
import pytest

from tilegraph.engine import Grid
from tilegraph.engine.blocks import Blocks
from tilegraph.engine.sizing import Needs, choose_tile
from tilegraph.errors import InputError
from tilegraph.region import Region


@pytest.mark.parametrize("tile", [(1, 16, 16), (3, 50, 50), (10, 200, 200)])
def test_work_that_sees_its_whole_block_ignores_the_tiling(tile):
    pixels = np.random.default_rng(0).random((1, 10, 90, 70))
    blocks = Blocks.over((10, 90, 70), (4, 32, 32), (1, 5, 5), stack=5)

    def centred(block):
        seen = pixels[:, *block.read.slices]
        return seen - seen.mean()

    whole = blocks.assemble(Region.of((10, 90, 70)), centred)
    for region in Grid((10, 90, 70), tile, 5):
        assert (blocks.assemble(region, centred) == whole[:, *region.slices]).all()
    seen = pixels[:, 5:10, 27:69, 0:37]  # the second volume's halo stops at its first plane
    assert whole[0, 5, 40, 3] == pixels[0, 5, 40, 3] - seen.mean()


def test_reach_holds_every_block_of_a_region():
    blocks = Blocks.over((1, 100, 100), (8, 32, 32), (0, 4, 4))
    assert blocks.reach(Region((0, 30, 70), (1, 40, 97))) == Region((0, 0, 60), (1, 68, 100))
    assert blocks.assemble(Region.of((1, 9, 9)), lambda block: None) is None


def test_default_tiles_are_whole_blocks_and_leave_room_for_one():
    needs = Needs(halo=(4, 32, 32), block=(24, 96, 96), block_memory=3e8)
    depth, height, width = choose_tile((500, 4000, 4000), needs, 10**9)
    assert (depth % 24, height % 96, width % 96) == (0, 0, 0)
    assert choose_tile((500, 4000, 4000), needs, 10**9, side=64, depth=2) == (2, 64, 64)
    with pytest.raises(InputError, match="--memory"):
        choose_tile((500, 4000, 4000), needs, 3 * 10**8)


def test_a_step_that_mostly_reads_gets_tiles_that_cut_few_chunks():
    shape, chunk = (512, 512, 512), (128, 128, 128)
    assert choose_tile(shape, Needs(read_bound=True), 10**9, chunk=chunk) == chunk
    assert choose_tile(shape, Needs(), 10**9, chunk=chunk) == choose_tile(shape, Needs(), 10**9)
    assert np.prod(choose_tile(shape, Needs(read_bound=True), 10**6, chunk=chunk)) * 8 <= 10**6
