"""`--crop` and `--channels`, and the coordinates of crops and of slides with bounds."""

import json

import numpy as np
import pytest
import shapely
import tifffile
import zarr
from PIL import Image as Pillow

import tilegraph as tg
from tests.io.formats import vendors
from tests.io.formats.reading import TISSUE, noise, overwrite, planes, tile_span
from tests.running import assert_identical, pixels, run, tiled
from tilegraph.engine import Engine
from tilegraph.errors import InputError
from tilegraph.io.documents.annotations import read_annotations
from tilegraph.io.formats.open import open_source
from tilegraph.io.image.selection import Selection
from tilegraph.steps.base import InputFile
from tilegraph.steps.inputs.masks import open_mask
from tilegraph.workflow.checking import checked, flag
from tilegraph.workflow.options import Options

STACK = noise((3, 3, 4, 70, 90), "u2")  # t, c, z, y, x
CROP = "x=11:80,y=5:70,z=1:3,t=1:"
PART = STACK[1:, [2, 0], 1:3, 5:70, 11:80].swapaxes(0, 1).reshape(2, 4, 65, 69)


def ome_tiff(path, **options):
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2}
    about = {"axes": "TCZYX", "Channel": {"Name": ["DAPI", "GFP", "Cy5"]}, **sizes}
    tifffile.imwrite(path, STACK, photometric="minisblack", metadata=about, **options)
    return path


def attributes(path):
    return json.loads((path / "zarr.json").read_text())["attributes"]


def geojson(path, more=(), **shapes):
    features = [
        {"type": "Feature", "geometry": shape.__geo_interface__, "properties": {"name": name}}
        for name, shape in shapes.items()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features, **dict(more)}))
    return path


def mask_on(source, mask, crop=None):
    meta = Selection(crop).of(open_source(source)).meta
    return open_mask(Engine(), InputFile(mask), meta).read_all()[0]


@pytest.mark.parametrize("kind", ["array", "npy", "zarr", "tiff"])
def test_a_part_of_any_input(tmp_path, kind):
    np.save(tmp_path / "a.npy", STACK)
    zarr.create_array(tmp_path / "a.zarr", data=STACK, chunks=(1, 1, 2, 32, 32))
    source = {
        "array": STACK,
        "npy": tmp_path / "a.npy",
        "zarr": tmp_path / "a.zarr",
        "tiff": ome_tiff(tmp_path / "a.ome.tif"),
    }[kind]
    assert_identical(tiled("convert", source, crop=CROP, channels="2,0", axes="tczyx"), PART)


def test_a_crop_is_solved_as_if_it_were_the_whole_input():
    crop = {"x": (33, 130), "y": slice(7, 80)}
    assert_identical(tiled("kmeans", TISSUE, crop=crop), tiled("kmeans", TISSUE[7:80, 33:130]))


def test_the_output_records_where_it_lies(tmp_path):
    source = ome_tiff(tmp_path / "a.ome.tif")
    options = {"crop": CROP, "channels": ["cy5", 0], "slice_um": 3}
    result = run("convert", source, tmp_path / "out.zarr", **options)
    assert result.summary["crop"] == {"t": [1, 3], "z": [1, 3], "y": [5, 70], "x": [11, 80]}
    (level,) = attributes(result.path)["ome"]["multiscales"][0]["datasets"]
    assert level["coordinateTransformations"][1]["translation"] == [1, 0, 3, 2.5, 5.5]
    for out in (result.path, run("convert", source, tmp_path / "out.tif", **options).path):
        stored = open_source(out)
        assert (stored.made_at.start, stored.meta.channel_names) == ((1, 1, 5, 11), ("Cy5", "DAPI"))
    assert run("convert", source, result.path, **options).unchanged
    with pytest.raises(InputError, match="crop was"):
        run("convert", source, result.path, **options | {"crop": "x=0:9"})


def test_only_the_part_is_read(tmp_path):
    path = ome_tiff(tmp_path / "a.ome.tif", tile=(32, 32), compression="zlib")
    overwrite(path, tile_span(path, 0)[0], b"damaged")  # in the first channel
    with pytest.raises(InputError, match="damaged"):
        tiled("convert", path)
    assert tiled("convert", path, crop="x=32:").shape == (3, 12, 70, 58)
    assert tiled("convert", path, channels="GFP").shape == (1, 12, 70, 90)


def test_frames_of_a_video(tmp_path):
    film = noise((9, 32, 48, 3))
    video = run("convert", film, tmp_path / "a.mkv", axes="tyxc").path
    for crop, wanted in {
        "t=2:5": film[2:5],
        "t=7:99,x=2:": film[7:, :, 2:],
        "y=0:8": film[:, :8],
    }.items():
        out = run("convert", video, tmp_path / "out.mkv", crop=crop, overwrite=True).path
        assert_identical(pixels(out), np.moveaxis(wanted, 3, 0))


def test_one_channel_of_a_video(tmp_path):
    film = noise((3, 32, 48, 3))
    video = run("convert", film, tmp_path / "a.mp4", axes="tyxc").path
    out = run("convert", video, tmp_path / "out.mkv", channels="green").path
    assert_identical(pixels(out), pixels(video)[1:2])
    odd = run("convert", video, tmp_path / "out.mp4", channels="2,0,1", crop="x=1:,y=3:").path
    assert tg.open(odd).shape[0] == 3


def test_colour_is_kept_only_whole():
    source = open_source(np.dstack([TISSUE, TISSUE[..., 0]]))
    colour = Selection(channels=("0", "1", "2")).of(source).meta
    assert (colour.rgb, colour.alpha) == (True, False)
    other = Selection(channels=("blue", "red")).of(source).meta
    assert (other.rgb, other.alpha, other.channel_names) == (False, False, ("blue", "red"))


def test_a_crop_past_the_end_stops_there_and_says_so(tmp_path):
    result = run("convert", TISSUE, tmp_path / "out.zarr", crop="x=500:600")
    assert "ends at x=512" in result.summary["warnings"][0]
    assert_identical(pixels(result.path), planes(TISSUE[:, 500:]))


@pytest.mark.parametrize("crop", ["", "5:9", "x=9:9", "x=-1:5", "x=1:2,x=3:4", "c=0:1", "x=1.5:9"])
def test_a_crop_that_cannot_be_read(crop):
    with pytest.raises(InputError, match=r"^--crop: "):
        checked(Options, {"crop": crop}, flag)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"crop": "x=512:600"}, "lies outside the numpy array, whose columns are x=0:512"),
        ({"crop": "z=1:2"}, "slices are z=0:1"),
        ({"channels": "DAPI"}, r"no such channel. Its channels are 0 \(red\)"),
        ({"channels": "0,red"}, "twice"),
    ],
)
def test_a_part_that_is_not_there(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        run("convert", TISSUE, tmp_path / "out.zarr", **options)
    assert not list(tmp_path.iterdir())


def test_a_mask_of_the_whole_is_cut_to_the_crop(tmp_path):
    coarse = noise((128, 128)) > 128
    fine = coarse.repeat(4, 0).repeat(4, 1)
    crop, wanted = "x=33:130,y=7:80", fine[None, 7:80, 33:130]
    for mask in (fine, coarse, wanted[0]):
        np.testing.assert_array_equal(mask_on(TISSUE, mask, crop), wanted)
    drawn = geojson(tmp_path / "a.geojson", a=shapely.Point(90, 50).buffer(40))
    assert_identical(mask_on(TISSUE, drawn, crop), mask_on(TISSUE, drawn)[:, 7:80, 33:130])


def test_a_mask_with_every_plane_is_cut_in_time_and_depth(tmp_path):
    source, mask = ome_tiff(tmp_path / "a.ome.tif"), (STACK[:, 0] > 30000).astype("u1")
    wanted = mask[1:, 1:3, 5:70, 11:80].reshape(4, 65, 69)
    np.testing.assert_array_equal(mask_on(source, mask.reshape(12, 70, 90), CROP), wanted)


@pytest.mark.parametrize("suffix", ["zarr", "tif", "png"])
def test_an_output_of_a_crop_goes_back_where_it_was(tmp_path, suffix):
    lit = (noise((512, 512)) > 128).astype("u1")
    made = run("convert", lit, tmp_path / f"mask.{suffix}", crop="x=100:200,y=50:150").path
    wanted = np.zeros_like(lit)
    wanted[50:150, 100:200] = lit[50:150, 100:200]
    np.testing.assert_array_equal(mask_on(TISSUE, made)[0], wanted)
    np.testing.assert_array_equal(
        mask_on(TISSUE, made, "x=100:200,y=50:150")[0], lit[50:150, 100:200]
    )
    np.testing.assert_array_equal(mask_on(TISSUE, made, "x=150:300")[0], wanted[:, 150:300])


@pytest.fixture
def bounded(tmp_path):
    """A dark square at x 50 to 90 and y 30 to 70 of the scan, which lies 40 pixels into the glass."""
    scan = np.full((128, 256, 3), 220, "u1")
    scan[30:70, 50:90] = 40
    vendors.leica(tmp_path / "a.scn", scan, 40)
    return tmp_path / "a.scn"


@pytest.mark.parametrize("crop", [None, "x=61:170,y=45:140"])
def test_seeds_and_outlines_count_from_the_bounds(bounded, tmp_path, crop):
    strokes = {
        "far": shapely.Point(240, 100),
        "dark": shapely.box(60, 40, 80, 60),
        "pale": shapely.box(22, 6, 120, 98).boundary,
    }
    seeds = geojson(tmp_path / "seeds.geojson", **strokes)
    result = run("propagate", bounded, tmp_path / "out.zarr", seeds=seeds, outlines=True, crop=crop)
    assert result.summary["classes"]["2"] == "dark"
    (dark,) = (a for a in read_annotations(tmp_path / "out.geojson") if a.name == "dark")
    assert dark.geometry.bounds == pytest.approx((50, 30, 90, 70), abs=1)


def test_what_counts_from_the_bounds_and_what_from_the_glass(bounded, tmp_path):
    dark = pixels(bounded)[0] == 40
    in_bounds, on_glass = shapely.box(50, 30, 90, 70), shapely.box(90, 70, 130, 110)
    points = "".join(f'<Coordinate X="{x}" Y="{y}"/>' for x, y in on_glass.exterior.coords)
    asap = (
        f"<Annotations><Annotation><Coordinates>{points}</Coordinates></Annotation></Annotations>"
    )
    (tmp_path / "asap.xml").write_text(f"<ASAP_Annotations>{asap}</ASAP_Annotations>")
    Pillow.fromarray(dark[0, 40:-40:2, 40:-40:2]).save(tmp_path / "bounds.png")
    for mask in (
        geojson(tmp_path / "qupath.geojson", a=in_bounds),
        geojson(tmp_path / "released.geojson", {"tilegraph_format": 1}, a=on_glass),
        tmp_path / "asap.xml",
        tmp_path / "bounds.png",
        dark[0],
    ):
        np.testing.assert_array_equal(mask_on(bounded, mask), dark)


def test_an_output_that_ignored_the_bounds_is_done_but_says_so(bounded, tmp_path, caplog):
    out = run("convert", bounded, tmp_path / "out.zarr").path
    assert run("convert", bounded, out).unchanged and "--overwrite" not in caplog.text
    group = json.loads((out / "zarr.json").read_text())
    del group["attributes"]["tilegraph"]["summary"]["bounds"]
    (out / "zarr.json").write_text(json.dumps(group))
    assert run("convert", bounded, out).unchanged and "--overwrite" in caplog.text


def test_labels_are_stored_with_a_crop(tmp_path):
    labels = noise((512, 512), "u2")
    out = run("convert", TISSUE, tmp_path / "out.zarr", crop="x=9:99", labels=labels).path
    assert_identical(tg.open(out / "labels/labels")[...], labels[:, 9:99])


def test_what_is_not_an_image_has_no_parts(tmp_path):
    (tmp_path / "a.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n")
    with pytest.raises(InputError, match="--crop: applies to images only"):
        run("denoise", tmp_path / "a.obj", tmp_path / "out.obj", crop="x=0:1")
