"""Choosing a reader, arrays, axes, fingerprints, and the lifetime of files."""

import os
import re
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dask.array
import fsspec
import numpy as np
import psutil
import pytest
import tifffile
import zarr
from PIL import Image as Pillow

from tests.io.formats import vendors
from tests.io.formats.reading import TISSUE, gap, noise, overwrite, pixels, planes
from tilegraph.errors import InputError
from tilegraph.io.formats.open import open_source

RGB = TISSUE[:40, :50]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "no such file"),
        (b"", "empty"),
        (b"Notes on the slides.\n" * 200, ""),
        (noise(5000).tobytes(), ""),
        (b"II*\0", "truncated"),
        (b"\x93NUMPY\x01\0", "truncated"),
        (bytes(128) + b"DICM" + bytes(99), "DICOM"),
    ],
    ids=lambda value: str(value)[:12],
)
@pytest.mark.parametrize("name", ["a.svs", "a.txt", "a.png"])
def test_what_is_no_image_is_refused_by_name(tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        open_source(tmp_path / name)


@pytest.mark.parametrize(
    "given",
    [
        None,
        3,
        np.zeros(9),
        np.zeros((0, 9)),
        np.zeros((9, 9), complex),
        np.zeros((2,) * 7),
        np.full((9, 9), "a"),
    ],
)
def test_objects_that_are_no_image(given):
    with pytest.raises(InputError):
        open_source(given)


@pytest.mark.parametrize(
    ("shape", "axes", "assumed"),
    [
        ((20, 30), "yx", False),
        ((20, 30, 1), "yx", False),
        ((20, 30, 3), "cyx", False),
        ((20, 30, 4), "cyx", True),
        ((20, 30, 7), "cyx", True),
        ((2, 20, 30), "cyx", True),
        ((9, 20, 30), "zyx", True),
        ((9, 20, 30, 3), "tcyx", True),
        ((2, 9, 20, 30), "czyx", True),
        ((5, 2, 9, 20, 30), "tczyx", True),
    ],
)
def test_guessed_axes(shape, axes, assumed):
    meta = open_source(noise(shape)).meta
    assert (meta.axes, meta.height, meta.width, bool(meta.warnings)) == (axes, 20, 30, assumed)


@pytest.mark.parametrize("axes", ["tczyx", "xyzct", "yctxz"])
@pytest.mark.parametrize("kind", ["numpy", "dask", "zarr", "npy"])
def test_axes_in_any_order(tmp_path, axes, kind):
    image = noise((2, 5, 3, 11, 13), ">u2")
    stored = image.transpose(["tczyx".index(axis) for axis in axes])
    np.save(tmp_path / "a.npy", stored)
    given = {
        "numpy": lambda: stored,
        "dask": lambda: dask.array.from_array(stored, chunks=7),
        "zarr": lambda: zarr.create_array({}, data=stored),
        "npy": lambda: tmp_path / "a.npy",
    }[kind]()
    assert gap(pixels(given, axes=axes), image.swapaxes(0, 1).reshape(5, 6, 11, 13)) == 0


@pytest.mark.parametrize("axes", ["yx", "yxq", "yyx", "tcx", "tcyx", ""])
def test_wrong_axes(tmp_path, axes):
    Pillow.fromarray(RGB).save(tmp_path / "a.png")
    for given in RGB, tmp_path / "a.png":
        with pytest.raises(InputError, match="--axes"):
            open_source(given, axes=axes)


def test_a_folder_of_frames_may_be_slices(tmp_path):
    for number in range(3):
        Pillow.fromarray(RGB[..., number]).save(tmp_path / f"{number}.png")
    assert open_source(tmp_path).meta.axes == "tyx"
    source = open_source(tmp_path, axes="zyx")
    assert gap(pixels(source), np.moveaxis(RGB, 2, 0)[None]) == 0
    assert source.meta.axes == "zyx"
    (tmp_path / "notes.txt").write_text("not a frame")
    assert open_source(tmp_path, axes="zyx").fingerprint == source.fingerprint


@pytest.mark.parametrize("kind", ["PNG", "GIF", "WEBP"])
def test_an_animation_is_a_video(tmp_path, kind):
    frames = [Pillow.fromarray(np.roll(RGB, shift, 1) // 64 * 64) for shift in range(3)]
    frames[0].save(tmp_path / "a", kind, save_all=True, append_images=frames[1:], lossless=True)
    assert gap(pixels(tmp_path / "a")[:3], np.concatenate([planes(f) for f in frames], 1)) == 0


def test_true_is_white():
    assert pixels(np.eye(2, dtype=bool)).ravel().tolist() == [255, 0, 0, 255]


def test_urls(tmp_path):
    vendors.aperio(tmp_path / "a.svs", TISSUE[:128, :128], factors=(4,))
    Pillow.fromarray(RGB).save(tmp_path / "a.png")
    Pillow.fromarray(RGB).save(tmp_path / "a.jpg")
    zarr.create_array(tmp_path / "a.zarr", data=RGB)
    memory = fsspec.filesystem("memory")
    memory.put(f"{tmp_path}/", "/readers", recursive=True)
    try:
        for path in tmp_path.iterdir():
            assert gap(pixels(f"memory://readers/{path.name}"), pixels(path)) == 0
        with pytest.raises(InputError, match=r"memory://readers/b\.svs: no such file"):
            open_source("memory://readers/b.svs")
    finally:
        memory.rm("/readers", recursive=True)


@pytest.mark.parametrize("ranges", [True, False])
def test_a_web_server(tmp_path, ranges):
    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            span = re.findall(r"\d+", self.headers.get("Range", ""))
            if not (ranges and span):
                return super().do_GET()
            content = Path(self.translate_path(self.path)).read_bytes()
            part = content[int(span[0]) : int(span[1]) + 1]
            self.send_response(206)
            self.send_header("Content-Length", len(part))
            self.end_headers()
            self.wfile.write(part)

    tifffile.imwrite(tmp_path / "a.tif", RGB, tile=(32, 32))
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/a.tif"
        try:
            if ranges:
                assert gap(pixels(url), planes(RGB)) == 0
            else:
                with pytest.raises(InputError, match="only whole files"):
                    pixels(url)
        finally:
            server.shutdown()


def save(path, image):
    if path.suffix == ".zarr":
        zarr.create_array(path, data=image, overwrite=True)
    elif path.suffix == ".npy":
        np.save(path, image)
    elif path.suffix == ".tif":
        tifffile.imwrite(path, image, tile=(16, 16))
    elif path.suffix == ".scn":
        vendors.leica(path, image, 4)
    elif path.suffix:
        Pillow.fromarray(image).save(path)
    else:
        path.mkdir(exist_ok=True)
        for number in range(2):
            Pillow.fromarray(image).save(path / f"{number}.png")


@pytest.mark.parametrize("suffix", [".tif", ".png", ".npy", ".zarr", ".scn", ""])
def test_a_fingerprint_follows_the_content_not_the_place(tmp_path, suffix):
    path, copy = tmp_path / f"a{suffix}", tmp_path / f"b{suffix}"
    save(path, RGB)
    first, before, times = open_source(path), pixels(path), path.stat()
    if path.is_dir():
        shutil.copytree(path, copy, copy_function=shutil.copyfile)
    else:
        shutil.copyfile(path, copy)
    assert open_source(copy).fingerprint == first.fingerprint
    changed = RGB.copy()
    changed[20, 20] ^= 1
    save(path, changed)
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert open_source(path).fingerprint != first.fingerprint
    assert gap(pixels(path), before) == 1


def test_fingerprints_of_arrays():
    changed = RGB.copy()
    changed[20, 20] ^= 1
    marks = [open_source(a).fingerprint for a in (RGB, dask.array.from_array(RGB, 16), changed)]
    assert marks[0] == marks[1] != marks[2]
    assert open_source(RGB, axes="zyx").fingerprint != marks[0]


def test_a_large_file_is_sampled_yet_an_edit_between_samples_counts(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, shape=(100_000, 100_000), dtype="u1")  # 10 GB, sparse on disk
    first = open_source(path).fingerprint
    path = path.rename(tmp_path / "b.tif")
    assert open_source(path).fingerprint == first
    os.utime(path, (0, 0))
    first = open_source(path).fingerprint
    overwrite(path, 10**8, b"\1")
    assert open_source(path).fingerprint != first


def test_a_large_compressed_slide_may_be_copied(tmp_path, monkeypatch):
    monkeypatch.setattr("tilegraph.io.storage.fingerprint.WHOLE", 0)
    tifffile.imwrite(tmp_path / "a.tif", TISSUE, tile=(32, 32), compression="jpeg")
    os.utime(shutil.copyfile(tmp_path / "a.tif", tmp_path / "b.tif"), (0, 0))
    assert (
        open_source(tmp_path / "a.tif").fingerprint == open_source(tmp_path / "b.tif").fingerprint
    )


@pytest.mark.parametrize("suffix", [".tif", ".png", ".npy", ".scn"])
def test_a_file_replaced_during_a_run_is_not_mixed_in(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    save(path, RGB)
    source = open_source(path)
    pixels(source)
    save(path, 255 - RGB)
    os.utime(path, (0, 0))
    with pytest.raises(InputError, match="changed while"):
        pixels(source)


def test_many_inputs_leave_no_handles(tmp_path):
    before, sources = psutil.Process().num_fds(), []
    for number in range(60):
        path = tmp_path / f"{number}{('.tif', '.png', '.npy', '.jpg', '.scn')[number % 5]}"
        save(path, RGB)
        sources.append(open_source(path))
        pixels(sources[-1])
    assert psutil.Process().num_fds() <= before + 4
