import operator
import threading
import time
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tests.running import assert_identical, engine_on, wait_for
from tilegraph.engine import Engine, Grid, Out, Pyramid, descend, sample_pixels, sample_windows
from tilegraph.engine.cluster.threads import thread_pool
from tilegraph.engine.core import merge_tree
from tilegraph.engine.resume.packing import pack, unpack
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.io.storage.paths import write_whole
from tilegraph.io.storage.receipts import collecting_receipts
from tilegraph.region import Region

shapes = st.tuples(st.integers(1, 4), st.integers(1, 150), st.integers(1, 150))
tiles = st.tuples(st.integers(1, 4), *[st.sampled_from([64, 96, 256])] * 2)


def noise(shape, channels=1):
    return np.random.default_rng(0).integers(0, 256, (channels, *shape), dtype=np.uint8)


class Watched(ArrayRaster):
    def __init__(self, pixels):
        super().__init__(pixels)
        self.reads = []

    def read(self, region):
        self.reads.append(region)
        return super().read(region)


@given(shapes, tiles, st.integers(1, 3))
def test_tiles_cover_each_pixel_once_and_stay_in_their_volume(shape, tile, volumes):
    grid = Grid((shape[0] * volumes, *shape[1:]), tile, shape[0])
    covered = np.zeros(grid.shape, int)
    for index in range(len(grid)):
        at = grid.at(index, (9, 9, 9))
        covered[at.write.slices] += 1
        assert list(grid.overlapping(at.write)) == [index]
        assert at.read.start[0] // shape[0] == (at.read.stop[0] - 1) // shape[0]
    assert (covered == 1).all()


@given(shapes, tiles, st.sampled_from([1, 5, 80]), st.sampled_from([1, 3, 5]))
def test_map_equals_the_whole_solve(tmp_path_factory, shape, tile, reach, channels):
    def solve(tile, block):
        sums = ndimage.correlate1d(block.astype(np.int32), np.ones(3), 1, mode="constant")
        for axis in (2, 3):
            sums = ndimage.correlate1d(sums, np.ones(2 * reach + 1), axis, mode="constant")
        return sums

    image = noise(shape, channels)
    engine = engine_on(tmp_path_factory.mktemp("map"), tile)
    out = Out(np.int32, channels)
    stored = engine.map("sum", solve, [ArrayRaster(image)], out, halo=(1, reach, reach))
    assert_identical(stored.read_all(), solve(None, image))


def test_blank_tiles_get_no_file_and_no_later_task(tmp_path):
    image = np.zeros((1, 1, 256, 256), np.uint8)
    image[0, 0, 70, 70] = 1
    engine = engine_on(tmp_path)
    first = engine.map("a", lambda tile, block: block, [ArrayRaster(image)], Out(np.uint8))
    second = engine.map("b", lambda tile, block: block, [first], Out(np.uint8), where=first.touches)
    assert sum(file.is_file() for file in first.path.rglob("*")) == 1
    assert (engine.runner.counts.computed, engine.runner.counts.skipped) == (17, 15)
    assert_identical(second.read_all(), image)


def test_a_resume_redoes_only_damaged_tiles(tmp_path):
    image = noise((1, 200, 200))

    def copy():
        engine = engine_on(tmp_path)
        stored = engine.map("copy", lambda tile, block: block, [ArrayRaster(image)], Out(np.uint8))
        return stored, engine.runner.counts

    shards = sorted(file for file in copy()[0].path.rglob("*") if file.is_file())
    shards[3].write_bytes(shards[3].read_bytes()[:100])
    shards[7].unlink()
    stored, counts = copy()
    assert (counts.computed, counts.reused) == (2, 14)
    assert_identical(stored.read_all(), image)


def test_a_task_of_an_ended_run_cannot_write(tmp_path):
    engine = engine_on(tmp_path)
    stored = engine.map("a", lambda tile: noise((1, 64, 64)), (1, 64, 64), Out(np.uint8))
    engine.runner.close()
    with pytest.raises(Exception, match="has ended"):
        stored.put(Region.of((1, 64, 64)), np.ones((1, 1, 64, 64), np.uint8))
    assert_identical(stored.read_all(), noise((1, 64, 64)))


def test_a_lost_shelf_entry_is_made_again(tmp_path):
    def squares():
        engine = engine_on(tmp_path)
        shelf = engine.shelf("squares")
        list(engine.each("fill", lambda n: shelf.put(n, n * n), range(4)))
        return [shelf.get(n) for n in range(4)], engine.runner.counts.computed

    assert squares() == ([0, 1, 4, 9], 4)
    (tmp_path / "tiles/squares.shelf/0/2").unlink()
    assert squares() == ([0, 1, 4, 9], 1)


@given(shapes, tiles)
def test_reduce_and_samples_ignore_the_tiling(tmp_path_factory, shape, tile):
    raster = ArrayRaster(noise(shape, 2))
    engine = engine_on(tmp_path_factory.mktemp("reduce"), tile)
    histogram = engine.reduce(
        "count", lambda tile, b: np.bincount(b.ravel(), minlength=256), [raster], operator.add
    )
    assert_identical(histogram, np.bincount(raster.pixels.ravel(), minlength=256))
    sample = sample_pixels(engine, "sample", raster, 500)
    assert sample.shape == (2, min(500, np.prod(shape)))
    assert_identical(sample, sample_pixels(Engine(), "sample", raster, 500))


def test_sample_windows_spread_without_overlap():
    covered = np.zeros((1, 1000, 1000), int)
    for window in sample_windows(covered.shape, (4, 50, 50), 40):
        covered[window.slices] += 1
    assert covered.max() == 1
    assert covered.sum() == 40 * 50 * 50
    assert (covered.reshape(2, 500, 2, 500).sum((1, 3)) >= 7 * 50 * 50).all()


@given(st.integers(0, 40))
def test_the_merge_tree_keeps_the_order(count):
    merged = merge_tree(([n] for n in range(count)), operator.add)
    assert merged == (list(range(count)) or None)


def test_packing_keeps_types():
    table = np.array([(1, 2.5)], [("id", "u4"), ("x", "f8")])
    value = {1: (2**70, [None, "é"]), "r": Region((0, 1, 2), (3, 4, 5))}
    restored, array = unpack(pack((value, table)))
    assert restored == value
    assert_identical(array, table)
    with pytest.raises(ValueError, match="incomplete"):
        unpack(pack(value)[:-3])


def test_a_missing_pyramid_is_built_from_means(tmp_path):
    image = noise((1, 333, 270), 3)
    meta = Meta(333, 270, image.dtype, 3)
    pyramid = Pyramid(engine_on(tmp_path), Image(meta, (ArrayRaster(image),)))
    expected = image.astype(int)
    for level in range(1, 6):
        odd = [(0, 0), (0, 0), *((0, n % 2) for n in expected.shape[2:])]
        even = np.pad(expected, odd, mode="edge")
        expected = (sum(even[..., y::2, x::2] for y in (0, 1) for x in (0, 1)) + 2) // 4
        np.testing.assert_array_equal(pyramid.level(level).read_all(), expected)


def test_the_files_own_levels_spare_the_full_resolution(tmp_path):
    full, small = Watched(noise((1, 1027, 1603))), ArrayRaster(noise((1, 64, 100)))
    pyramid = Pyramid(engine_on(tmp_path), Image(Meta(1027, 1603, full.dtype), (full, small)))
    level = pyramid.level(4).read_all()
    assert level.shape == (1, 1, 65, 101)
    assert level[0, 0, -1, -1] == small.pixels[0, 0, -1, -1]
    assert pyramid.level(6).read_all().shape == (1, 1, 17, 26)
    assert not full.reads


def test_descend_reads_only_near_borders_and_equals_the_whole_solve(tmp_path):
    def disc(side):
        y, x = np.mgrid[:side, :side] / side
        return ((y - 0.4) ** 2 + (x - 0.4) ** 2 < 0.3**2).astype(np.uint8)[None, None]

    def refine(tile, carried, image):
        size = (1, 1, 7, 7)
        band = ndimage.maximum_filter(carried, size) != ndimage.minimum_filter(carried, size)
        return np.where(band, image.read(tile.read), carried)

    def solve(engine):
        images = [Watched(disc(side)) for side in (256, 512)]
        labels = descend(engine, "down", refine, ArrayRaster(disc(128)), images, halo=(0, 3, 3))
        return labels.read_all(), images[-1].reads

    tiled, reads = solve(engine_on(tmp_path))
    assert_identical(tiled, solve(Engine())[0])
    assert_identical(tiled, disc(512))
    assert len(reads) <= 24  # of 64 tiles: those that the rim crosses


def test_the_drivers_own_work_goes_on_beside_a_pass(tmp_path):
    began, passed = threading.Event(), threading.Event()

    def copy():
        began.set()
        assert passed.wait(60)
        write_whole(tmp_path / "table.csv", "text")

    with thread_pool(1) as pool, collecting_receipts() as receipts:
        engine = engine_on(tmp_path / "work", pool=pool)
        with engine.meanwhile(copy):
            assert began.wait(60)
            engine.once("pass", int)
            passed.set()
        with pytest.raises(ZeroDivisionError), engine.meanwhile(lambda: 1 / 0):
            pass
    assert str(tmp_path / "table.csv") in [receipt.file for receipt in receipts]


def test_passes_run_side_by_side_and_the_watcher_hears_of_one(tmp_path):
    def meet(own, other):
        (tmp_path / own).touch()
        wait_for((tmp_path / other).exists, seconds=20)
        return own

    with thread_pool(2) as pool:
        engine = engine_on(tmp_path / "work", pool=pool)
        heard = []
        engine.runner.watcher = heard.append
        with engine.meanwhile(lambda: engine.once("a", partial(meet, "a", "b"))) as beside:
            wait_for((tmp_path / "a").exists)
            assert engine.once("b", partial(meet, "b", "a")) == "b"
    assert beside.result() == "a"
    assert engine.runner.counts.computed == 2
    assert [progress.name for progress in heard if not progress.done] == ["a"]


def test_a_failed_block_stops_the_pass_beside_it(tmp_path):
    def naps():
        return list(engine.each("naps", time.sleep, [0.01] * 3000))

    with thread_pool(1) as pool:
        engine = engine_on(tmp_path, pool=pool)
        with pytest.raises(ZeroDivisionError), engine.meanwhile(naps):
            engine.once("fails", lambda: 1 / 0)
        assert engine.runner.counts.computed < 3000
        assert engine.once("later", int) == 0


def test_with_short_memory_passes_take_turns(tmp_path):
    with thread_pool(2) as pool:
        engine = engine_on(tmp_path, pool=pool)
        engine.runner.at_once = 1
        with engine.meanwhile(threading.get_ident) as beside:
            assert beside.result(timeout=0) == threading.get_ident()
