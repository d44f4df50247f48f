"""Inputs on an HTTP server that fails now and then, and the fallbacks that Windows needs."""

import io
import os
import re
import threading
from collections import Counter
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import psutil
import pytest
import tifffile
from PIL import Image

import tilegraph as tg
from tests.running import assert_identical, files_of, pixels, run
from tilegraph.engine.resume.pool import InlinePool
from tilegraph.io.storage import flushing, http, paths
from tilegraph.workflow.batch import arriving
from tilegraph.workflow.output.lock import locked

IMAGE = np.random.default_rng(0).integers(1, 256, (128, 192), dtype=np.uint8)


def tiff_of(image):
    file = io.BytesIO()
    tifffile.imwrite(file, image, tile=(64, 64))
    return file.getvalue()


class AfterOneTile(InlinePool):
    """Something happens to the input once the first tile is done."""

    def __init__(self, event):
        self.event = event

    def run(self, *arguments):
        for entry in super().run(*arguments):
            yield entry
            self.event()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        asked = (self.command, self.path, self.headers.get("Range"))
        server.requests[asked] += 1
        fault = server.faults[server.requests[asked] % len(server.faults)]
        content = server.files.get(self.path.lstrip("/"))
        if fault == "hang up":
            return
        if content is None or isinstance(fault, int):
            self.send_error(fault if isinstance(fault, int) else 404)
            return
        span = [int(n) for n in re.findall(r"\d+", self.headers.get("Range", ""))]
        suffix = "=-" in self.headers.get("Range", "")
        part = (
            content[-span[0] :] if suffix else content[span[0] : span[1] + 1] if span else content
        )
        self.send_response(206 if span else 200)
        self.send_header("Content-Length", len(part))
        self.send_header("ETag", hash(content))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(part[: len(part) // 2] if fault == "cut" else part)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def serving(files, faults=(None,)):
    """Each distinct request meets the `faults` in turn, from the second."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.faults, server.requests = files, faults, Counter()
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(http, "FIRST_WAIT", 0.0001)


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.zarr"])
def test_a_busy_server_and_dropped_connections_are_tried_again(tmp_path, name):
    Image.fromarray(IMAGE).save(tmp_path / "a.png")
    run("convert", IMAGE, tmp_path / "a.zarr", tile=64)
    files = files_of(tmp_path) | {"a.tif": tiff_of(IMAGE)}
    with serving(files, [None, 429, 503, "hang up", "cut"]) as server:
        out = run("convert", f"{server.url}/{name}", tmp_path / "out.zarr").path
    assert_identical(pixels(out)[0, 0], IMAGE)


def test_a_server_that_stays_down_ends_the_run_and_it_resumes(tmp_path):
    with serving({"a.tif": tiff_of(IMAGE)}) as server:
        down = AfterOneTile(lambda: setattr(server, "faults", [503]))
        with pytest.raises(tg.TilegraphError, match=r"503 Service Unavailable.*resumes") as failure:
            run("convert", f"{server.url}/a.tif", tmp_path / "out.zarr", tile=64, pool=down)
        assert failure.value.exit_code == 1
        server.faults = [None]
        result = run("convert", f"{server.url}/a.tif", tmp_path / "out.zarr")
    assert result.tiles["reused"] == 1
    assert_identical(pixels(result.path)[0, 0], IMAGE)


def test_a_file_that_is_replaced_on_the_server_is_noticed(tmp_path):
    with serving({"a.tif": tiff_of(IMAGE)}) as server:
        replace = AfterOneTile(lambda: server.files.update({"a.tif": tiff_of(~IMAGE)}))
        with pytest.raises(tg.InputError, match="changed while it was being read"):
            run("convert", f"{server.url}/a.tif", tmp_path / "out.zarr", tile=64, pool=replace)
        out = run("convert", f"{server.url}/a.tif", tmp_path / "out.zarr").path
    assert_identical(pixels(out)[0, 0], ~IMAGE)


def test_a_run_needs_no_call_that_windows_lacks(tmp_path, monkeypatch):
    """Windows itself is not run: this takes away what it lacks, and adds what it refuses."""
    real_replace, refused = os.replace, set()

    def fsync_only_for_writing(descriptor):
        os.write(descriptor, b"")  # fails for a folder, or a file that is open for reading

    def replace_once_free(source, target):
        if source not in refused:
            refused.add(source)
            raise PermissionError("in use by another process")
        real_replace(source, target)

    def no_proc(path):
        raise FileNotFoundError(path)

    (tmp_path / "a.tif").write_bytes(tiff_of(IMAGE))
    monkeypatch.delattr(os, "pread")
    monkeypatch.setattr(flushing, "_WINDOWS", True)
    monkeypatch.setattr(paths, "_REPLACE_TRIES", 3)
    monkeypatch.setattr(paths, "_REPLACE_SECONDS", 0)
    monkeypatch.setattr(arriving, "WATCH_SECONDS", 0)
    monkeypatch.setattr(psutil, "LINUX", False)
    monkeypatch.setattr(flushing, "_UNSUPPORTED", ())
    monkeypatch.setattr(os, "fsync", fsync_only_for_writing)
    monkeypatch.setattr(os, "replace", replace_once_free)
    monkeypatch.setattr(os, "readlink", no_proc)
    for overwrite in (False, True):
        out = run("convert", tmp_path / "a.tif", tmp_path / "o.zarr", tile=64, overwrite=overwrite)
    assert_identical(pixels(out.path)[0, 0], IMAGE)
    assert arriving.arriving([tmp_path / "a.tif"]) == set()
    with locked(out.path / ".tilegraph", out.path), pytest.raises(tg.TilegraphError, match="held"):
        run("convert", tmp_path / "a.tif", out.path, overwrite=True)
