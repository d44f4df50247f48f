"""A task that is held up in the middle of a write, and goes on when its run is over."""

import os
import pickle
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from distributed.core import Status
from fsspec.implementations.memory import MemoryFileSystem

from tests.running import assert_identical, engine_on, pixels, run
from tilegraph import TilegraphError
from tilegraph.engine import Out
from tilegraph.engine.cluster import batches
from tilegraph.engine.cluster.batches import Batch, Parcel, perform_batch
from tilegraph.engine.resume import flusher
from tilegraph.engine.resume.lease import Lease
from tilegraph.engine.resume.pool import InlinePool
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.io.storage.paths import as_path, list_files, remove
from tilegraph.workflow.output import lock

OLD = np.random.default_rng(0).integers(1, 256, (64, 128), dtype=np.uint8)
NEW = OLD[::-1] * (np.arange(128) >= 64).astype(np.uint8)  # its first tile is blank
STAGES = {
    "local": [(type(as_path(".")), "write_bytes"), (os, "replace")],
    "objects": [(type(as_path("memory://a")), "write_bytes"), (MemoryFileSystem, "cp_file")],
}


@pytest.fixture(params=[(kind, stage) for kind in STAGES for stage in (0, 1)], ids=str)
def place(request, tmp_path):
    """A folder, and the call that a write is held up in: before its draft, or before its move."""
    kind, stage = request.param
    folder = tmp_path if kind == "local" else as_path(f"memory://{tmp_path.name}")
    yield folder, STAGES[kind][stage]
    remove(folder)


@contextmanager
def held_up(call, meanwhile):
    """The next such call waits until `meanwhile` has happened."""
    real = getattr(*call)
    with pytest.MonkeyPatch.context() as patching:

        def late(*arguments, **keywords):
            patching.undo()
            meanwhile()
            return real(*arguments, **keywords)

        patching.setattr(*call, late)
        yield


class LateTask(InlinePool):
    def __init__(self, call, meanwhile):
        self.hold = held_up(call, meanwhile)

    def run(self, *arguments):
        with self.hold:
            yield from super().run(*arguments)


@pytest.mark.parametrize("new", [NEW, ~OLD], ids=["blank there", "written there"])
def test_a_late_task_cannot_change_the_output_that_replaced_its_own(place, monkeypatch, new):
    folder, call = place
    out = folder / "out.zarr"
    published = {}

    def take_over():
        monkeypatch.setattr(lock, "_is_running", lambda _: False)
        run("convert", new, out, tile=64, overwrite=True)
        published.update(list_files(out))

    with pytest.raises(TilegraphError, match="has ended"):
        run("convert", OLD, out, tile=64, pool=LateTask(call, take_over))
    assert list_files(out) == published
    assert_identical(pixels(out)[0, 0], new)


def test_a_late_write_does_not_bring_a_deleted_folder_back(place):
    folder, call = place
    lease = Lease.take(folder / "out/work")

    def end():
        lease.revoke()
        remove(folder / "out")

    with held_up(call, end), pytest.raises(TilegraphError, match="has ended"):
        lease.write(folder / "out/0/tile", b"late")
    assert not (folder / "out").exists()


def test_a_late_reader_deletes_no_tile_that_it_cannot_read(tmp_path):
    def copy(image):
        out = Out(image.dtype, 1, tmp_path / "out")
        engine = engine_on(tmp_path / "work")
        return engine.map(str(image.dtype), lambda _, b: b, [ArrayRaster(image[None, None])], out)

    old = copy(OLD)
    new = copy(OLD.astype(np.uint16))
    with pytest.raises(TilegraphError, match="damaged"):
        old.read_all()
    assert_identical(new.read_all()[0, 0], OLD.astype(np.uint16))


def test_a_flushed_tile_that_a_task_finds_damaged_is_made_again(tmp_path, monkeypatch):
    def copy_twice():
        engine = engine_on(tmp_path)
        first = engine.map("a", lambda _, b: b, [ArrayRaster(OLD[None, None])], Out(np.uint8))
        if not damaged:
            tile = tmp_path / "tiles/a.0/c/0/0/0/0/0"
            damaged.append(tile.write_bytes(bytes(tile.stat().st_size)))
        return engine.map("b", lambda _, b: b, [first], Out(np.uint8))

    damaged = []
    monkeypatch.setattr(flusher, "PAGE_SECONDS", 0.0)
    with pytest.raises(TilegraphError, match="damaged"):
        copy_twice()
    assert_identical(copy_twice().read_all()[0, 0], OLD)


def test_a_task_whose_worker_has_left_the_cluster_writes_no_more(tmp_path, monkeypatch):
    worker = SimpleNamespace(status=Status.running)
    monkeypatch.setattr(batches, "get_worker", lambda: worker)
    lease = Lease.take(tmp_path)

    def job(number, _):
        if number:
            batches.get_worker().status = Status.closing  # as when it has lost its scheduler
        lease.write(tmp_path / str(number), b"tile")

    batch = Batch(Parcel.of(job, None), pickle.dumps([(0, None), (1, None)]), False, None)
    with pytest.raises(TilegraphError, match="has left its cluster"):
        perform_batch(batch)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["0", "lease"]
