"""Tiles show the file's pixels, and do not depend on where they are cut."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage.segmentation import find_boundaries

from tests.running import pixels, run
from tests.viewer.serving import AS_STORED, IHC, SEGMENTED
from tilegraph.io.formats.open import open_source
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.io.image.views import Halved
from tilegraph.region import Region
from tilegraph.viewer.pixels import spool
from tilegraph.viewer.pixels.levels import Cache

GREY = "0:0:255:FFFFFF"


def joined(served, rows, columns, **query):
    grid = [[served.tile(row=r, column=c, **query) for c in range(columns)] for r in range(rows)]
    return np.vstack([np.hstack(row) for row in grid])


@pytest.mark.parametrize("name", ["streamed.png", "flat.tif"])
def test_every_level_of_an_image_without_a_pyramid(serve, tmp_path, name):
    image = np.random.default_rng(0).integers(0, 256, (601, 1111, 3), np.uint8)
    Image.fromarray(image).save(tmp_path / name, compress_level=0)
    served = serve(tmp_path / name)
    level = ArrayRaster(np.moveaxis(image, -1, 0)[:, None])
    for number, grid in enumerate([(2, 3), (1, 2), (1, 1)]):
        shown = joined(served, *grid, level=number, windows=AS_STORED, lossless=1)
        np.testing.assert_array_equal(shown[..., :3], np.moveaxis(level.read_all()[:, 0], 0, -1))
        level = Halved(level)
    assert served.ask("view")["layers"][0]["coarsest"] == 2
    assert [file.name for file in tmp_path.iterdir()] == [name]


def test_the_files_own_levels_are_used(serve, tmp_path):
    with tifffile.TiffWriter(tmp_path / "pyramid.tif") as tiff:
        for side, value in ((2048, 10), (512, 200)):
            level = np.full((side, side), value, np.uint8)
            tiff.write(level, tile=(256, 256), subfiletype=int(side < 2048), metadata=None)
    served = serve(tmp_path / "pyramid.tif")
    shown = [served.tile(level=k, windows=GREY, lossless=1)[0, 0, 0] for k in range(3)]
    assert shown == [10, 10, 200]


def test_channels_slices_and_frames(serve, tmp_path):
    stack = np.random.default_rng(0).integers(100, 1100, (2, 3, 2, 40, 50), np.uint16)
    about = {"axes": "TZCYX", "Channel": {"Name": ["GFP", "DAPI"]}}
    tifffile.imwrite(tmp_path / "stack.ome.tif", stack, metadata=about)
    served = serve(tmp_path / "stack.ome.tif")
    view = served.ask("view")
    dapi = view["layers"][0]["channels"][1]
    assert (view["frames"], view["slices"], dapi["name"], dapi["color"]) == (2, 3, "DAPI", "0000FF")
    assert 100 <= dapi["low"] < 110 and 1090 < dapi["high"] < 1100
    shown = served.tile(t=1, z=2, windows="1:200:710:00FF00", lossless=1)
    expected = np.clip((stack[1, 2, 1] - 200.0) / 2, 0, 255)
    assert np.abs(shown[..., 1] - expected).max() <= 0.5
    assert not shown[..., [0, 2]].any()


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_stray_values_do_not_set_the_contrast(serve, tmp_path, scale):
    image = np.random.default_rng(0).uniform(-scale, scale, (100, 100)).astype(np.float32)
    image[0, :3] = np.nan, np.inf, 1e30
    np.save(tmp_path / "float.npy", image)
    served = serve(tmp_path / "float.npy")
    channel = served.ask("view")["layers"][0]["channels"][0]
    assert (channel["low"], channel["high"]) == pytest.approx((-scale, scale), rel=0.02, abs=0)
    assert channel["max"] < 10 * scale
    shown = served.tile(windows=f"0:{-scale}:{scale}:FFFFFF", lossless=1)
    assert shown[0, :3, 0].tolist() == [0, 255, 255]


@pytest.mark.parametrize(("level", "grid"), [(0, (2, 2)), (-1, (3, 3))])
def test_outlines_of_tiles_equal_those_of_the_whole(serve, tmp_path, level, grid):
    # Borders fall on the edges of tiles too, since 8 divides their side.
    labels = np.random.default_rng(0).integers(0, 3, (70, 72), np.uint32).repeat(8, 0).repeat(8, 1)
    np.save(tmp_path / "labels.npy", labels)
    np.save(tmp_path / "image.npy", np.zeros(labels.shape, np.uint8))
    served = serve(tmp_path / "labels.npy", tmp_path / "image.npy")
    outlines = joined(served, *grid, layer=1, level=level, colouring="plain")
    filled = joined(served, *grid, layer=1, level=level, colouring="plain", filled=1)
    step = 2**-level
    rims = find_boundaries(labels, mode="thick") & (labels > 0)
    np.testing.assert_array_equal(outlines[::step, ::step, 3] > 0, rims)
    np.testing.assert_array_equal(filled[::step, ::step, 3] > 0, labels > 0)


@pytest.mark.parametrize("colouring", ["layer:1", "column:class"])
def test_nuclei_take_the_colour_of_their_class_and_a_class_can_be_hidden(serve, colouring):
    served = serve(SEGMENTED, IHC)
    classes = pixels(SEGMENTED / "classes.ome.zarr")[0, 0]
    negative, positive = served.ask("legend", layer=2, colouring=colouring)["entries"]
    assert (negative["name"].lower(), positive["name"].lower()) == ("negative", "positive")
    shown = served.tile(layer=2, colouring=colouring, filled=1, hidden=negative["place"])
    np.testing.assert_array_equal(shown[..., 3] > 0, classes == 3)
    assert shown[37, 61, :3].tolist() == positive["color"]


def test_a_column_of_numbers_colours_on_a_ramp(serve):
    served = serve(SEGMENTED, IHC)
    legend = served.ask("legend", layer=2, colouring="column:dab")
    shown = served.tile(layer=2, colouring="column:dab", filled=1).astype(int)
    assert legend["low"] < 0.05 and legend["high"] > 1
    assert shown[37, 61, 0] > 200 > 100 > shown[36, 84, 0]  # DAB of 1.04 and 0.02


def test_a_video_is_read_in_any_order_within_bounded_memory(tmp_path, monkeypatch):
    film = np.random.default_rng(0).integers(0, 256, (9, 32, 48), np.uint8)
    run("convert", film, tmp_path / "film.mkv", axes="tyx")
    monkeypatch.setattr(spool, "_MEMORY", film[:3].nbytes)
    raster = spool.Spooled(open_source(tmp_path / "film.mkv"))
    for frame in (4, 2, 1, 8, 6, 5, 0, 8):
        block = raster.read(Region((frame, 3, 5), (frame + 1, 30, 40)))
        np.testing.assert_array_equal(block[0, 0], film[frame, 3:30, 5:40])


def test_a_plane_larger_than_memory_goes_through_a_file(monkeypatch):
    monkeypatch.setattr(spool, "_MEMORY", 100)
    np.testing.assert_array_equal(spool.Spooled(open_source(IHC)).read_all(), pixels(IHC))


def test_damage_is_reported_every_time(serve, tmp_path):
    noise = np.random.default_rng(0).integers(0, 256, (200, 200, 3), np.uint8)
    Image.fromarray(noise).save(tmp_path / "bad.png")
    data = bytearray((tmp_path / "bad.png").read_bytes())
    data[5000:5100] = bytes(100)
    (tmp_path / "bad.png").write_bytes(data)
    served = serve(tmp_path / "bad.png")
    for _ in range(2):
        response = served.get("tile", layer=0, level=0, row=0, column=0)
        assert response.status == 500 and b"bad.png" in response.body


def test_the_cache_makes_an_array_once_and_keeps_to_its_size():
    cache, made = Cache(250), []

    def get(key):
        return cache.get(key, lambda: made.append(key) or np.zeros(100, np.uint8))

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(get, "a" * 50))
    for key in "bacab":
        get(key)
    assert "".join(made) == "abcb"
