import operator

import numpy as np
import pytest
from scipy import ndimage

from tests.running import assert_identical, engine_on
from tilegraph.engine import STOP, Engine, iterate
from tilegraph.io.image.raster import ArrayRaster

SQUARE = np.ones((1, 1, 3, 3), bool)


def corridor():
    """A path that winds to and fro across the tile borders, and a seed at its start."""
    path = np.zeros((1, 1, 140, 200), np.uint8)
    for turn, y in enumerate(range(5, 120, 30)):
        path[..., y, 5:130] = 1
        path[..., y : y + 30, 5 if turn % 2 else 129] = 1
    seed = np.zeros_like(path)
    seed[..., 5, 5] = 1
    return ArrayRaster(seed), ArrayRaster(path)


def flood(tile, state, path):
    return ndimage.binary_propagation(state, SQUARE, path).astype(np.uint8)


def flooded(engine, advance=flood):
    seed, path = corridor()
    return iterate(engine, "flood", advance, seed, [path], halo=(0, 1, 1), settles=True)


def test_a_front_crosses_tiles_while_the_others_rest(tmp_path):
    engine = engine_on(tmp_path)
    assert_identical(flooded(engine).read_all(), corridor()[1].pixels)
    assert engine.runner.counts.skipped > 2 * engine.runner.counts.computed
    shards = [f for f in (tmp_path / "tiles").rglob("*") if f.is_file() and f.name != "closed"]
    assert len(shards) <= 12  # one for each tile at most: older rounds are cleared away


@pytest.mark.parametrize("damage", [None, "shard", "ledger"])
def test_rounds_resume_after_a_failure(tmp_path, damage):
    calls = []

    def failing(tile, state, path):
        calls.append(tile.index)
        if len(calls) == 18:
            raise OSError("disk full")
        return flood(tile, state, path)

    with pytest.raises(OSError, match="disk full"):
        flooded(engine_on(tmp_path), failing)
    if damage:
        where = "tiles/flood/round-*/c" if damage == "shard" else "done/flood/round-0"
        for file in tmp_path.glob(f"{where}/**/*"):
            if file.is_file():
                file.write_bytes(b"cut")
    engine = engine_on(tmp_path)
    assert_identical(flooded(engine).read_all(), corridor()[1].pixels)
    assert damage or engine.runner.counts.reused == 17


def test_steering_sees_the_whole_image(tmp_path):
    image = np.random.default_rng(1).integers(0, 200, (1, 1, 130, 150), dtype=np.int32)

    def cap(tile, state):
        capped = np.minimum(state, tile.given)
        return capped, int(tile.crop(capped).sum())

    def steer(number, total):
        return 150 if number == 0 else STOP if number == 4 else total // image.size

    def solve(engine):
        options = {"halo": (0, 0, 0), "steer": steer, "merge": operator.add}
        return iterate(engine, "cap", cap, ArrayRaster(image), **options).read_all()

    expected = np.minimum(image, 150)
    for _ in range(3):
        expected = np.minimum(expected, int(expected.sum()) // image.size)
    assert_identical(solve(engine_on(tmp_path)), expected)
    assert_identical(solve(Engine()), expected)
