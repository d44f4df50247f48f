import base64
import csv
import io
import json
import re

import numpy as np
import pytest
import shapely
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from skimage import data as samples
from skimage.measure import regionprops_table
from skimage.transform import rescale

from tests.running import pixels, run
from tests.steps.histology.slides import layout, slide

NAME = "<img src=x onerror=alert(1)>&.tif"
COUNT = layout()[1].max()


@pytest.fixture(scope="module")
def ihc(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ihc")
    tifffile.imwrite(folder / NAME, slide("ihc"))
    return run("slide", folder / NAME, folder / "out", mpp=0.5, outlines=True, tile=128)


@pytest.mark.parametrize("finder", ["network", "graph"])
@pytest.mark.parametrize(("mpp", "tile"), [(0.5, 64), (0.25, 96), (1.0, 160)])
def test_every_output_ignores_the_tiling(tmp_path, mpp, tile, finder):
    image = np.full((331, 419, 3), 235, np.uint8)
    image[40:, :300] = samples.immunohistochemistry()[200:491, 100:400]
    tiled, whole = (
        run("slide", image, tmp_path / str(side), mpp=mpp, outlines=True, tile=side, finder=finder)
        for side in (tile, 512)
    )
    assert whole.summary["nuclei"] > 10
    assert tiled.summary | {"timings": 0} == whole.summary | {"timings": 0}
    for name in ("nuclei.csv", "annotations.geojson"):
        assert (tiled.path / name).read_bytes() == (whole.path / name).read_bytes()
    for name in ("classes.ome.zarr", "nuclei.ome.zarr"):
        assert_array_equal(pixels(tiled.path / name), pixels(whole.path / name))


def test_ids_classes_and_the_table_agree(ihc):
    ids, classes = ihc.array("nuclei").compute(), ihc.array("classes").compute()
    values, firsts = np.unique(ids, return_index=True)
    assert_array_equal(values, np.arange(COUNT + 1))
    assert (np.diff(firsts) > 0).all()
    assert_array_equal(classes >= 2, ids > 0)
    with (ihc.path / "nuclei.csv").open() as file:
        rows = list(csv.DictReader(file))
    shapes = regionprops_table(ids, properties=["label", "area", "centroid", "axis_major_length"])
    expected = [
        shapes["label"],
        shapes["area"],
        shapes["centroid-1"] + 0.5,
        shapes["centroid-0"] + 0.5,
    ]
    table = np.array(
        [[float(row[key]) for row in rows] for key in ("id", "area", "x", "y", "major_axis")]
    )
    assert_allclose(table[:4], expected, atol=0.006)
    assert_allclose(table[4], shapes["axis_major_length"], rtol=0.01)
    assert [row["class"] == "positive" for row in rows] == list(classes.ravel()[firsts[1:]] == 3)
    summary = json.loads((ihc.path / "summary.json").read_text())
    assert (summary["stain"], summary["positive"]) == ("ihc", COUNT // 4)
    assert summary["tissue_mm2"] == pytest.approx((classes > 0).sum() * 0.25e-6)


def test_each_piece_has_its_own_positive_fraction(tmp_path):
    negative = slide("ihc")
    negative[(layout()[1] > 0) & (layout()[1] % 4 == 0)] = 90, 85, 160
    summary = run("slide", np.hstack([slide("ihc"), negative]), tmp_path / "out", mpp=0.5).summary
    fractions = sorted(piece["positive_fraction"] for piece in summary["pieces"])
    assert fractions == [0, COUNT // 4 / COUNT]


def test_the_geojson_is_as_qupath_reads_it(ihc):
    text = (ihc.path / "annotations.geojson").read_text()
    assert "null" not in text
    features = json.loads(text)["features"]
    shapes = [shapely.geometry.shape(feature["geometry"]) for feature in features]
    assert shapely.is_valid(shapes).all()
    assert [f["properties"]["objectType"] for f in features] == ["annotation"] + [
        "detection"
    ] * COUNT
    for feature in features:
        assert set(feature["properties"]["classification"]) == {"name", "color"}
        assert all(ring[0] == ring[-1] for ring in feature["geometry"]["coordinates"])
    assert shapes[0].area == pytest.approx(layout()[0].sum(), rel=0.05)
    assert_array_equal(
        shapely.area(shapes[1:]), np.bincount(ihc.array("nuclei").compute().ravel())[1:]
    )


def test_the_report_is_offline_and_keeps_names_as_text(ihc):
    page = (ihc.path / "report.html").read_text()
    assert "&lt;img src=x onerror" in page
    assert "<img src=x" not in page
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', page)
    )
    assert f"{COUNT // 4 / COUNT:.1%}" in page


@pytest.mark.parametrize("kind", ["he", "ihc"])
@pytest.mark.parametrize(
    ("strength", "hue", "scale"),
    [(0.5, 0, 1), (1.7, 0, 1), (1, 0.1, 1), (1, -0.1, 1), (1, 0, 2), (1, 0, 0.6)],
)
def test_counts_hold_under_stain_strength_hue_and_scale(tmp_path, kind, strength, hue, scale):
    image = rescale(
        slide(kind, strength=strength, hue=hue), scale, channel_axis=-1, preserve_range=True
    )
    summary = run("slide", image.astype(np.uint8), tmp_path / "out", mpp=0.5 / scale).summary
    assert (summary["stain"], summary["nuclei"]) == (kind, COUNT)
    assert summary["positive"] == (COUNT // 4 if kind == "ihc" else None)


def test_touching_nuclei_are_split_and_bare_tissue_has_none(tmp_path):
    bare = slide(nuclei=False)
    assert run("slide", bare, tmp_path / "bare", mpp=0.5).summary["nuclei"] == 0
    y, x = np.indices(bare.shape[:2])
    for centre in (150, 165, 180):
        bare[np.hypot(y - 160, x - centre) < 9] = 80, 45, 140
    assert run("slide", bare, tmp_path / "three", mpp=0.5).summary["nuclei"] == 3


@pytest.mark.parametrize(("mpp", "message"), [(None, "unknown"), (352.8, "not plausible")])
def test_without_a_pixel_size_it_says_what_it_assumed(tmp_path, caplog, mpp, message):
    summary = run("slide", slide(), tmp_path / "out", mpp=mpp).summary
    assert (summary["mpp"], summary["tissue_mm2"], summary["nuclei"]) == (None, None, COUNT)
    assert message in summary["warnings"][0]
    assert "assumed 0.5 um" in caplog.text


def test_a_coarse_image_gives_tissue_only(tmp_path):
    result = run("slide", slide(), tmp_path / "out", mpp=4)
    assert "too coarse for nuclei" in result.summary["warnings"][0]
    assert result.array("classes").max().compute() == 1


def test_the_cmu_epidermis_is_separate_nuclei_and_the_label_is_not_copied(data, tmp_path):
    result = run("slide", data / "slides/CMU-1-Small-Region.svs", tmp_path / "out")
    dark = result.array("nuclei")[2400:2750, 1620:1800].compute()
    areas = np.unique(dark[dark > 0], return_counts=True)[1]
    assert len(areas) > 80
    assert areas.max() < 700
    page = (result.path / "report.html").read_text()
    pictures = [base64.b64decode(text) for text in re.findall(r'base64,([^"]*)', page)]
    sizes = {Image.open(io.BytesIO(picture)).size for picture in pictures}
    assert sizes == {(1110, 1484), (384, 384), (599, 800)}  # overview, crops and density
    assert len(list(result.path.glob("[!.]*"))) == 6


@pytest.mark.parametrize("name", ["6_2", "22_2"])
def test_the_positive_fraction_of_real_ki67_holds_under_stain_strength(data, tmp_path, name):
    image = np.asarray(Image.open(data / f"tissue/ki67/images/{name}.png").convert("RGB"))
    white = np.quantile(image, 0.99, (0, 1))
    stained = {s: np.uint8(np.minimum(white * (image / white) ** s, 255)) for s in (0.5, 1, 1.25)}
    fractions = [
        run("slide", picture, tmp_path / str(strength), mpp=0.25).summary["positive_fraction"]
        for strength, picture in stained.items()
    ]
    assert_allclose(fractions, fractions[1], atol=0.1)


def test_a_grey_slide_gets_no_positive_fraction(tmp_path):
    summary = run("slide", slide()[..., 0], tmp_path / "out", mpp=0.5).summary
    assert (summary["nuclei"], summary["positive_fraction"]) == (COUNT, None)
    assert "no colour" in summary["warnings"][0]


def test_channels_are_taken_by_their_names(tmp_path):
    about = {"axes": "CYX", "Channel": {"Name": ["Blue", "Green", "Red"]}}
    planes = slide("ihc").transpose(2, 0, 1)[::-1]
    tifffile.imwrite(tmp_path / "a.ome.tif", planes, photometric="minisblack", metadata=about)
    summary = run("slide", tmp_path / "a.ome.tif", tmp_path / "out", mpp=0.5).summary
    assert (summary["nuclei"], summary["positive"]) == (COUNT, COUNT // 4)
