"""What a resumed or a later pass makes of tiles that storage has lost or spoilt."""

import errno
import os

import numpy as np
import pytest

from tests.running import assert_identical, engine_on
from tilegraph import TilegraphError
from tilegraph.engine import Out, iterate
from tilegraph.engine.ingest import ingest
from tilegraph.engine.resume import flusher
from tilegraph.io.formats.open import open_source
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.io.storage import flushing

PIXELS = np.random.default_rng(0).integers(1, 200, (1, 1, 128, 192), dtype=np.uint8)
PIXELS[..., :64, :64] = 0  # a blank tile, which has no file
IMAGE = ArrayRaster(PIXELS)


def copy(engine, raster=IMAGE, name="copy", out=None):
    return engine.map(name, lambda _, block: block, [raster], out or Out(np.uint8))


def tiles_in(folder):
    return sorted(file for file in folder.rglob("*") if file.is_file())


@pytest.mark.parametrize("layout", ["scratch", "0.4", "0.5"])
@pytest.mark.parametrize("resumed", [False, True])
def test_a_missing_tile_is_an_error_and_is_then_recomputed(tmp_path, layout, resumed):
    out = Out(np.uint8, 1, tmp_path / "out", {"y": 128, "x": 192}, layout)
    if resumed:
        copy(engine_on(tmp_path / "work"), out=out)
    engine = engine_on(tmp_path / "work")
    first = copy(engine, out=out)
    tiles_in(tmp_path / "out")[-1].unlink()
    with pytest.raises(TilegraphError, match="stored tile is missing"):
        copy(engine, first, "second")
    engine = engine_on(tmp_path / "work")
    assert_identical(copy(engine, copy(engine, out=out), "second").read_all(), PIXELS)


def test_a_missing_tile_of_a_round_is_an_error(tmp_path):
    state = iterate(
        engine_on(tmp_path), "add", lambda _, block: block + 1, IMAGE, halo=(0, 0, 0), rounds=2
    )
    assert_identical(state.read_all(), PIXELS + 2)
    tiles_in(tmp_path / "tiles/add/round-1/c")[0].unlink()
    with pytest.raises(TilegraphError, match="stored tile is missing"):
        state.read_all()


def test_a_missing_tile_of_a_streamed_input_is_an_error(tmp_path):
    from PIL import Image

    Image.fromarray(PIXELS[0, 0]).save(tmp_path / "in.png")
    image = ingest(engine_on(tmp_path), open_source(tmp_path / "in.png"))
    tiles_in(tmp_path / "tiles")[0].unlink()
    with pytest.raises(TilegraphError, match="stored tile is missing"):
        image.levels[0].read_all()


def test_an_unflushed_tile_of_the_right_length_is_checked(tmp_path):
    engine = engine_on(tmp_path)
    copy(engine)
    engine.runner.close()
    tile = tiles_in(tmp_path / "tiles")[0]
    content = tile.read_bytes()
    tile.write_bytes(content[:100] + bytes(1000) + content[1100:])
    engine = engine_on(tmp_path)
    assert_identical(copy(engine).read_all(), PIXELS)
    assert engine.runner.counts.computed == 1


def test_a_page_is_marked_only_after_it_and_its_tiles_are_flushed(tmp_path, monkeypatch):
    flushed = set()
    monkeypatch.setattr(flushing, "flush", flushed.add)
    monkeypatch.setattr(flusher, "PAGE_SECONDS", 0.0)
    engine = engine_on(tmp_path)
    copy(engine)
    engine.runner.close()
    pages = [mark.with_suffix("") for mark in tmp_path.glob("done/copy/*.flushed")]
    assert len(pages) == len(tiles_in(tmp_path / "done")) / 2
    tiles = tiles_in(tmp_path / "tiles")
    assert {str(path) for path in (*pages, *tiles, tiles[0].parent)} <= flushed
    assert all(entry.flushed for entry in engine.runner.ledger("copy").entries())


@pytest.mark.parametrize(("code", "fails"), [(errno.EINVAL, False), (errno.EIO, True)])
def test_a_failed_flush_is_an_error_unless_the_disk_cannot_flush(
    tmp_path, monkeypatch, code, fails
):
    def fsync(_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(flusher, "PAGE_SECONDS", 0.0)
    if fails:
        engine = engine_on(tmp_path)
        with pytest.raises(OSError, match="Input/output"):
            copy(engine)
            engine.runner.close()
    else:
        assert_identical(copy(engine_on(tmp_path)).read_all(), PIXELS)
