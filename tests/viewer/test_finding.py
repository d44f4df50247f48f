"""Every kind of output opens, over the right image and no other."""

import json
import shutil

import numpy as np
import pytest
from PIL import Image

from tests.running import files_of, run
from tests.viewer.serving import AS_STORED, IHC, RELEASE, SEGMENTED
from tilegraph.errors import InputError
from tilegraph.viewer.view import open_view

NOISY = RELEASE / "inputs/noisy.png"


def kinds(view):
    return [layer["kind"] for layer in view["layers"]]


@pytest.mark.parametrize(
    ("name", "image", "results"),
    [
        ("segmented", IHC, ["classes", "objects"]),
        ("segmented/nuclei.ome.zarr", IHC, ["objects"]),
        ("batch/he-71a99856", RELEASE / "inputs/slides/he.png", ["classes", "objects"]),
        ("denoised.zarr", NOISY, ["image"]),
        ("denoised.tif", NOISY, ["image"]),
        ("converted.zarr", NOISY, ["image"]),
        ("larger.png", NOISY, ["image"]),
        ("maxima", NOISY, ["image"]),
        ("classes.zarr", NOISY, ["classes"]),
    ],
)
def test_outputs_of_the_first_release_open_with_their_image(serve, name, image, results):
    served = serve(RELEASE / name, image)
    view = served.ask("view")
    assert (view["title"], kinds(view), view["notices"]) == (image.name, ["image", *results], [])
    for number, layer in enumerate(view["layers"]):
        colouring = layer.get("colourings", [[""]])[0][0]
        tile = served.tile(layer=number, windows="0:0:255:FFFFFF", colouring=colouring)
        assert tile.shape[1] * layer["scale"]["x"] == view["width"]


def test_a_filter_has_the_contrast_of_its_input(serve):
    assert serve(RELEASE / "denoised.zarr", NOISY).ask("view")["layers"][1]["sharesContrast"]
    assert not serve(RELEASE / "maxima", NOISY).ask("view")["layers"][1]["sharesContrast"]


def test_without_its_image_a_result_opens_alone_and_says_how_to_give_it(serve):
    view = serve(SEGMENTED).ask("view")
    assert kinds(view) == ["classes", "objects"]
    assert view["notices"][0].endswith(f"tilegraph view {SEGMENTED} --image IN")


def test_another_image_is_refused_unless_asked_for():
    other = RELEASE / "inputs/slides/he.png"  # of the same size
    with pytest.raises(InputError, match=r"he\.png: is not the image .* --any-image"):
        open_view(SEGMENTED, other)
    assert "is not the image" in open_view(SEGMENTED, other, check=False).notices[0]
    with pytest.raises(InputError, match=r"160 x 160 pixels, so it cannot lie over .*noisy"):
        open_view(SEGMENTED, NOISY, check=False)


def test_a_batch_lists_its_slides_and_finds_them_in_a_folder(serve):
    served = serve(RELEASE / "batch", RELEASE / "inputs")
    (slide,) = served.ask("slides")["slides"]
    assert (slide["name"], slide["done"], slide["figures"]["nuclei"]) == ("he.png", True, 17)
    assert served.get("thumbnail", slide=0).body.startswith(b"\xff\xd8")
    assert served.ask("view", slide=0)["title"] == "he.png"
    shown = served.tile(slide=0, windows=AS_STORED, lossless=1)[..., :3]
    np.testing.assert_array_equal(shown, Image.open(RELEASE / "inputs/slides/he.png"))


def test_labels_inside_an_ome_zarr_are_shown(serve, tmp_path):
    run("convert", IHC, tmp_path / "both.zarr", labels=SEGMENTED / "nuclei.ome.zarr")
    view = serve(tmp_path / "both.zarr").ask("view")
    assert (kinds(view), view["notices"]) == (["image", "objects"], [])


def test_annotations_leave_out_the_outlines_of_nuclei(serve):
    (piece,) = serve(SEGMENTED, IHC).ask("annotations")
    assert (piece["name"], piece["class"]) == ("Piece 1", "Tissue")
    assert piece["rings"][0][:4] == [60, 28, 112, 32]


def test_an_unfinished_output_is_refused(tmp_path):
    out = shutil.copytree(SEGMENTED, tmp_path / "out")
    (out / "summary.json").unlink()
    (out / ".tilegraph").mkdir()
    with pytest.raises(InputError, match="unfinished"):
        open_view(out)


@pytest.mark.parametrize(
    ("recipe", "name"), [("morph", "out.zarr"), ("morph", "out.png"), ("maxima", "out")]
)
def test_an_output_finds_its_image_even_after_both_have_moved(tmp_path, recipe, name):
    (tmp_path / "study/raw").mkdir(parents=True)
    image = shutil.copy(NOISY, tmp_path / "study/raw")
    keywords = {"operation": "dilate"} if recipe == "morph" else {}
    run(recipe, image, tmp_path / "study/results" / name, **keywords)
    assert open_view(tmp_path / "study/results" / name).layers[0].source.name == str(image)

    moved = (tmp_path / "study").rename(tmp_path / "archive")
    out, image = moved / "results" / name, moved / "raw/noisy.png"
    assert open_view(out).layers[0].source.name == str(image)

    Image.open(image).rotate(180).save(image)
    view = open_view(out)
    assert len(view.layers) == 1 and f"is not the one that is now at {image}" in view.notices[0]
    image.unlink()
    assert "is no longer at" in open_view(out).notices[0]


@pytest.mark.parametrize(("recipe", "name"), [("convert", "out.zarr"), ("maxima", "out")])
def test_outputs_do_not_depend_on_where_the_input_lay(tmp_path, recipe, name):
    here = run(recipe, NOISY, tmp_path / "a" / name)
    there = run(recipe, shutil.copy(NOISY, tmp_path), tmp_path / "b" / name)
    assert files_of(here.path) == files_of(there.path)


def test_a_crop_lies_over_its_part_and_keeps_the_whole_images_coordinates(serve, tmp_path):
    options = {"mpp": 0.5, "finder": "graph", "crop": "x=20:150,y=10:150"}
    out = run("slide", IHC, tmp_path / "out", **options).path
    served = serve(out)
    view = served.ask("view")
    assert (view["width"], view["origin"]["x"], view["origin"]["y"]) == (130, 20, 10)
    shown = served.tile(windows=AS_STORED, lossless=1)[..., :3]
    np.testing.assert_array_equal(shown, np.asarray(Image.open(IHC))[10:150, 20:150])
    row = dict(served.ask("pick", x=61 - 20, y=37 - 10)[-1]["fields"])
    assert (float(row["x"]), float(row["y"])) == pytest.approx((61, 37), abs=1.5)
    tissue = json.loads((out / "annotations.geojson").read_text())["features"][0]["geometry"]
    ring = np.reshape(served.ask("annotations")[0]["rings"][0], (-1, 2))
    np.testing.assert_array_equal(np.add(ring, (20, 10)), tissue["coordinates"][0])


def test_a_volume_written_as_a_video_moves_with_its_slices(serve, tmp_path):
    np.save(tmp_path / "stack.npy", np.arange(6, dtype=np.uint8).repeat(32 * 32).reshape(6, 32, 32))
    assert "give --axes" in serve(tmp_path / "stack.npy").ask("view")["notices"][0]
    assert serve(tmp_path / "stack.npy", axes="tyx").ask("view")["frames"] == 6
    run("convert", tmp_path / "stack.npy", tmp_path / "film.mkv")
    served = serve(tmp_path / "film.mkv", tmp_path / "stack.npy")
    view = served.ask("view")
    assert (view["frames"], view["slices"]) == (1, 6)
    assert [one["fields"][0][1] for one in served.ask("pick", x=1, y=1, z=4)] == ["4", "4"]
