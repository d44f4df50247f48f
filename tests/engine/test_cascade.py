"""A map that writes the pyramid of its output in the same pass."""

import random

import numpy as np
import pytest

from tests.running import assert_identical, engine_on
from tilegraph.engine import Coarser, Out
from tilegraph.engine.cluster.dask_pool import DaskPool
from tilegraph.engine.cluster.embedded import embedded_client
from tilegraph.engine.cluster.threads import thread_pool
from tilegraph.engine.resume.pool import InlinePool, perform
from tilegraph.errors import TilegraphError
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.io.image.views import Halved

PIXELS = np.random.default_rng(0).integers(1, 256, (1, 2, 300, 390), dtype=np.uint8)
PIXELS[..., :128, :192] = 0  # blank tiles, and a blank tile above four of them
TILES = 2 * (5 * 7 + 3 * 4 + 2 * 2 + 1)


class Shuffling:
    """Takes all the tasks that are ready, and ends them in any order; stops after `most`."""

    def __init__(self, most=None):
        self.most, self.order = most, []

    def run(self, name, job, tasks, count, scratch, at_once):
        chance, flying = random.Random(0), []
        for _ in range(count):
            flying += iter(lambda: next(tasks, None), None)
            if len(self.order) == self.most:
                raise TilegraphError("stopped")
            task = flying.pop(chance.randrange(len(flying)))
            self.order.append(task[0])
            yield perform(job, task)


def write(folder, pool, labels=False, **keywords):
    engine = engine_on(folder / "work", pool=pool)
    first, *outs = (Out(np.uint8, 1, folder / str(level)) for level in range(4))
    out = Out(np.uint8, 1, first.path, pyramid=Coarser(tuple(outs), labels))
    stored = engine.map("copy", lambda _, block: block, [ArrayRaster(PIXELS)], out, **keywords)
    return [stored, *stored.coarser], engine.runner.counts


def assert_is_the_pyramid(levels, labels=False):
    expected = ArrayRaster(PIXELS)
    for level in levels:
        assert_identical(level.read_all(), expected.read_all())
        expected = Halved(expected, labels=labels)


@pytest.mark.parametrize("labels", [False, True])
def test_levels_are_right_in_any_order_and_start_before_the_finest_ends(tmp_path, labels):
    pool = Shuffling()
    levels, counts = write(tmp_path, pool, labels)
    assert_is_the_pyramid(levels, labels)
    assert counts.computed == TILES
    assert max(pool.order[:70]) >= 70
    assert not levels[1].filled[0, 0, 0]


def test_levels_are_right_on_threads_and_on_dask(tmp_path):
    with thread_pool(3) as pool:
        assert_is_the_pyramid(write(tmp_path / "threads", pool)[0])
    with embedded_client(2, 0) as client:
        assert_is_the_pyramid(write(tmp_path / "dask", DaskPool(client, 2))[0])
        many = DaskPool(client, 1000)  # its tasks are wide, and its workers flush their tiles
        assert_is_the_pyramid(write(tmp_path / "many", many)[0])
        many.close()
    assert many.dask_tasks <= TILES


def test_tiles_above_skipped_ones_get_no_task(tmp_path):
    levels, counts = write(tmp_path, InlinePool(), where=lambda r: PIXELS[:, *r.slices].any())
    assert_is_the_pyramid(levels)
    assert counts.skipped == 2 * (6 + 1)


@pytest.mark.parametrize("done", [1, 60, TILES - 1])
def test_a_stopped_pass_resumes(tmp_path, done):
    with pytest.raises(TilegraphError, match="stopped"):
        write(tmp_path, Shuffling(done))
    levels, counts = write(tmp_path, Shuffling())
    assert_is_the_pyramid(levels)
    assert (counts.reused, counts.computed) == (done, TILES - done)


def test_lost_tiles_of_two_levels_are_made_again_from_the_bottom(tmp_path):
    write(tmp_path, InlinePool())
    for level in "01":
        max(file for file in (tmp_path / level).rglob("*") if file.is_file()).unlink()
    levels, counts = write(tmp_path, Shuffling())
    assert_is_the_pyramid(levels)
    assert counts.computed == 2


def test_a_tile_that_goes_before_it_is_halved_is_not_taken_for_blank(tmp_path):
    class Losing(InlinePool):
        def run(self, *arguments):
            for entry in super().run(*arguments):
                for receipt in entry.receipts:
                    (tmp_path / receipt.file).unlink()
                yield entry

    with pytest.raises(TilegraphError, match="stored tile is missing"):
        write(tmp_path, Losing())
