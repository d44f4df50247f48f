import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage
from skimage.measure import label

from tests.running import engine_on
from tilegraph.engine import Engine
from tilegraph.engine.blocks import Blocks
from tilegraph.solvers.objects.components import AREA
from tilegraph.steps.objects.stitching import stitch_blocks


def stitched(shape, label_block, size=(1, 32, 32), halo=(0, 10, 10), engine=None, **keywords):
    engine = engine or Engine()
    blocks = Blocks.over(shape, size, halo, engine.stack)
    found = stitch_blocks(engine, "stitch", blocks, label_block, **keywords)
    return found.ids.read_all()[0], found


def in_raster_order(labels):
    values, firsts, inverse = np.unique(labels, return_index=True, return_inverse=True)
    firsts[values == 0] = -1
    return np.argsort(np.argsort(firsts))[inverse] + (0 not in values)


def touching_cells(shape, count, radius):
    seeds = np.zeros(shape, np.int64)
    seeds.flat[np.random.default_rng(0).choice(seeds.size, count, False)] = np.arange(count) + 1
    distance, nearest = ndimage.distance_transform_edt(seeds == 0, return_indices=True)
    return seeds[*nearest] * (distance <= radius)


@pytest.mark.parametrize(
    ("shape", "size", "halo"),
    [((1, 150, 131), (1, 32, 32), (0, 9, 9)), ((30, 50, 41), (16, 24, 24), (9, 9, 9))],
)
def test_touching_objects_come_out_once_and_whole(shape, size, halo, tmp_path):
    cells = touching_cells(shape, 200, 4)

    def with_ids_of_its_own(block):
        return cells[block.read.slices] * (-1) ** block.index * (10**15 + block.index)

    for engine in (Engine(), engine_on(tmp_path, (3, 40, 40))):
        ids, found = stitched(shape, with_ids_of_its_own, size, halo, engine)
        assert_array_equal(ids, in_raster_order(cells))
        assert (found.count, max(found.largest)) == (200, 9)


@pytest.mark.parametrize("connectivity", [1, 3])
@pytest.mark.parametrize("depth", [1, 12])
def test_components_larger_than_the_halo_are_joined(depth, connectivity):
    fill = {(1, 1): 0.58, (1, 3): 0.4, (12, 1): 0.3, (12, 3): 0.1}[depth, connectivity]
    mask = np.random.default_rng(1).random((depth, 40, 35)) < fill

    def components(block):
        return label(mask[block.read.slices], connectivity=connectivity)

    ids, found = stitched(mask.shape, components, (6, 16, 16), (2, 2, 2))
    assert_array_equal(ids, label(mask, connectivity=connectivity))
    boxes = ndimage.find_objects(ids)
    assert found.largest[2] == max(box[2].stop - box[2].start for box in boxes) > 16


def test_blocks_that_disagree_on_outlines_neither_split_nor_merge_cells():
    cells = np.kron(np.arange(1, 145).reshape(1, 12, 12), np.ones((1, 9, 9), int))

    def a_pixel_off(block):
        return np.roll(cells, (block.index % 2, block.index // 2 % 2), (1, 2))[block.read.slices]

    cells[:, -1] = cells[:, :, -1] = 0
    ids, found = stitched(cells.shape, a_pixel_off, halo=(0, 12, 12))
    assert found.count == len(np.unique(ids[0, 4::9, 4::9])) == 144


@pytest.mark.parametrize(("seen_by", "count"), [(0, 1), (1, 0)])
def test_an_object_that_one_block_missed_is_whole_or_absent(seen_by, count):
    cell = np.zeros((1, 32, 64), np.uint8)
    cell[0, 5:12, 27:34] = 1  # its middle lies in block 0
    ids, found = stitched(cell.shape, lambda b: cell[b.read.slices] if b.index == seen_by else None)
    assert found.count == count
    assert_array_equal(ids, cell * count)


def test_an_object_in_two_pieces_keeps_one_id_and_small_ones_can_be_dropped():
    cells = np.zeros((1, 32, 64), np.uint8)
    cells[0, 5:8, [28, 29, 35]] = 7
    cells[0, 20, 31:33] = 4
    cells[0, 1, 1] = 9
    ids, _ = stitched(cells.shape, lambda b: cells[b.read.slices], keep=lambda t: t[:, AREA] > 2)
    assert_array_equal(ids, cells == 7)


def test_time_points_are_kept_apart():
    ones = np.ones((6, 40, 40), np.uint8)
    ids, _ = stitched(
        ones.shape, lambda b: ones[b.read.slices], (2, 32, 32), (2, 2, 2), Engine(stack=3)
    )
    assert_array_equal(ids[:, 39, 39], [1, 1, 1, 2, 2, 2])
    ids, _ = stitched(ones.shape, lambda b: ones[b.read.slices])
    assert_array_equal(ids[:, 39, 39], [1, 2, 3, 4, 5, 6])
