import numpy as np
import pytest
import shapely
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

import tilegraph as tg
from tests.running import pixels
from tests.steps.histology.slides import slide
from tests.steps.scoring.scored import column, features_of, rows_of, segment, write_regions
from tilegraph.steps.histology import nuclei

SLIDE = slide("ihc")
HOSTILE = '=SUM(A1), "é" <script>alert(1)</script>'
OUTER = shapely.box(60, 70, 200, 240).difference(shapely.box(150, 180, 190, 220))
INNER = shapely.box(90, 100, 140, 150)
BESIDE = shapely.Polygon([(120, 60), (270, 120), (160, 170)])
IGNORED = shapely.box(70, 190, 120, 230)
REGIONS = [
    (OUTER, "outer", "Tumor"),
    (INNER, HOSTILE, "Tumor"),
    (BESIDE, None, "Stroma"),
    (IGNORED, "fold", "Ignore*"),
]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return segment(SLIDE, tmp_path_factory.mktemp("whole"))


@pytest.fixture(scope="module")
def outlined(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outlined")
    regions = write_regions(folder / "regions.geojson", *REGIONS)
    return segment(SLIDE, folder / "out", regions=regions, outlines=True, tile=64)


def within(geometry, rows):
    return shapely.contains_xy(geometry, column(rows, "x") + 1e-4, column(rows, "y") + 1e-4)


def test_each_annotation_counts_its_own_nuclei_and_a_class_counts_each_once(whole, outlined):
    every, tissue = rows_of(whole), pixels(whole.path / "classes.ome.zarr")[0, 0] > 0
    y, x = np.nonzero(tissue)
    table = rows_of(outlined, "regions.csv")
    assert [(row["level"], row["name"], row["class"]) for row in table] == [
        ("annotation", "outer", "Tumor"),
        ("annotation", f"'{HOSTILE}", "Tumor"),
        ("annotation", "Stroma 1", "Stroma"),
        ("class", "Tumor", "Tumor"),
        ("class", "Stroma", "Stroma"),
    ]
    for row, drawn in zip(table, [OUTER, INNER, BESIDE, OUTER, BESIDE], strict=True):
        grades = column(every, "grade")[within(drawn - IGNORED, every)]
        mm2 = shapely.contains_xy(drawn - IGNORED, x + 0.5, y + 0.5).sum() * 0.25e-6
        assert (int(row["nuclei"]), int(row["positive"])) == (len(grades), (grades > 0).sum())
        assert float(row["positive_fraction"]) == pytest.approx((grades > 0).mean())
        assert float(row["h_score"]) == pytest.approx(100 * grades.mean())
        assert float(row["tissue_mm2"]) == pytest.approx(mm2, rel=0.005)
        assert float(row["nuclei_per_mm2"]) == pytest.approx(len(grades) / mm2, rel=0.005)


def test_a_nucleus_on_a_border_is_whole_and_measures_as_without_regions(whole, outlined):
    every, kept = rows_of(whole), rows_of(outlined)
    inside = within((OUTER | BESIDE) - IGNORED, every)
    blank = dict.fromkeys(("id", "region", "region_class"), "")
    assert [row | blank for row in kept] == [r | blank for r in np.array(every)[inside]]
    ids = pixels(outlined.path / "nuclei.ome.zarr")[0, 0]
    y, x = np.nonzero(ids)
    assert not shapely.contains_xy(OUTER | BESIDE, x + 0.5, y + 0.5).all()
    assert_array_equal(np.bincount(ids.ravel())[1:], column(kept, "area"))
    assert outlined.summary["nuclei"] == len(kept) == len(features_of(outlined, "detection"))


def test_the_table_names_the_smallest_region(outlined):
    rows = rows_of(outlined)
    choices = [within(INNER, rows), within(BESIDE, rows)]
    assert (choices[1] & within(OUTER, rows)).any()
    names = np.select(choices, [f"'{HOSTILE}", "Stroma 1"], "outer")
    assert [row["region"] for row in rows] == names.tolist()
    assert {row["region_class"] for row in rows if row["region"] == "outer"} == {"Tumor"}


def test_names_stay_text_in_the_report(outlined):
    page = (outlined.path / "report.html").read_text()
    assert "&lt;script&gt;alert(1)" in page
    assert "<script" not in page


def test_every_file_ignores_the_tiling(outlined, tmp_path):
    regions = outlined.path.with_name("regions.geojson")
    other = segment(SLIDE, tmp_path / "out", regions=regions, outlines=True, tile=512)
    stored = [f".measurements/{file.name}" for file in (other.path / ".measurements").iterdir()]
    for name in ("nuclei.csv", "regions.csv", "annotations.geojson", *stored):
        assert (other.path / name).read_bytes() == (outlined.path / name).read_bytes()
    for name in ("classes.ome.zarr", "nuclei.ome.zarr"):
        assert_array_equal(pixels(other.path / name), pixels(outlined.path / name))


@pytest.mark.parametrize("kind", ["labels", "colours"])
def test_a_label_image_at_any_scale_gives_a_region_for_each_label(whole, tmp_path, kind):
    labels = np.zeros((80, 100), np.uint16)
    labels[15:40, 20:45] = labels[50:60, 20:45] = 7
    labels[15:60, 45:70] = 300
    colours = np.uint8(np.dstack([labels == 300, labels == 7, labels < 0]) * 200)
    tifffile.imwrite(tmp_path / "a.tif", labels if kind == "labels" else colours)
    table = rows_of(segment(SLIDE, tmp_path / "out", regions=tmp_path / "a.tif"), "regions.csv")
    every = rows_of(whole)
    under = labels[column(every, "y").astype(int) // 4, column(every, "x").astype(int) // 4]
    names = ["7", "300"] if kind == "labels" else ["#00c800", "#c80000"]
    assert [row["name"] for row in table] == names * 2
    assert column(table, "nuclei").tolist() == [(under == 7).sum(), (under == 300).sum()] * 2


def test_annotations_of_another_slide_get_a_warning_and_empty_rows(tmp_path):
    regions = write_regions(tmp_path / "a.geojson", (shapely.box(900, 0, 999, 99), "far", "Tumor"))
    result = segment(SLIDE, tmp_path / "out", regions=regions)
    assert "outside the image: 'far'" in result.summary["warnings"][0]
    row = rows_of(result, "regions.csv")[0]
    assert (row["nuclei"], row["tissue_mm2"], row["positive_fraction"]) == ("0", "0.0", "")


def test_ignoring_alone_leaves_the_rest_of_the_image(whole, tmp_path):
    regions = write_regions(tmp_path / "a.geojson", REGIONS[-1], (shapely.Point(9, 9), "dot", None))
    result = segment(SLIDE, tmp_path / "out", regions=regions)
    assert result.summary["nuclei"] == (~within(IGNORED, rows_of(whole))).sum()
    assert len(result.summary["warnings"]) == 2


def test_a_crop_keeps_the_coordinates_of_the_whole_image(whole, tmp_path):
    regions = write_regions(tmp_path / "a.geojson", (INNER, "a", None), (IGNORED, "b", None))
    settings = {"crop": "x=48:300,y=32:180", "outlines": True, "hotspot_nuclei": 2}
    result = segment(SLIDE, tmp_path / "out", regions=regions, **settings)
    every, kept = rows_of(whole), rows_of(result)
    assert result.summary["warnings"] == []
    assert column(kept, "x") == pytest.approx(column(every, "x")[within(INNER, every)], abs=0.5)
    outline = shapely.geometry.shape(features_of(result, "detection")[0]["geometry"])
    assert outline.centroid.x == pytest.approx(float(kept[0]["x"]), abs=0.01)
    hotspot = result.summary["hotspot"]
    assert INNER.buffer(10).contains(shapely.Point(hotspot["x"], hotspot["y"]))


def test_what_holds_no_regions_is_refused_by_name(tmp_path):
    write_regions(tmp_path / "line.geojson", (shapely.LineString([(0, 0), (9, 9)]), "a", None))
    Image.fromarray(SLIDE).save(tmp_path / "photo.png")
    tifffile.imwrite(tmp_path / "empty.tif", np.zeros((80, 100), np.uint8))
    tifffile.imwrite(tmp_path / "halves.tif", np.full((80, 100), 0.5, np.float32))
    causes = {
        "line.geojson": "no closed outline",
        "photo.png": "is it a label image",
        "empty.tif": "marks nothing",
        "halves.tif": "whole numbers",
    }
    for name, cause in causes.items():
        with pytest.raises(tg.InputError, match=f"{name}: .*{cause}"):
            segment(SLIDE, tmp_path / "out", regions=tmp_path / name)


def test_the_search_is_confined_to_the_regions_and_a_margin(tmp_path, monkeypatch):
    searched = []
    find = nuclei.find_by_graph

    def watching(engine, tissue, *arguments):
        searched.append(tissue.mask_at(0).read_all()[0, 0])
        return find(engine, tissue, *arguments)

    monkeypatch.setattr(nuclei, "find_by_graph", watching)
    regions = write_regions(tmp_path / "a.geojson", (INNER, "a", None))
    result = segment(np.hstack([SLIDE, SLIDE]), tmp_path / "out", regions=regions)
    tissue = pixels(result.path / "classes.ome.zarr")[0, 0] > 0
    assert_array_equal(searched[0][:, :350], tissue[:, :350])
    assert tissue[:, 450:].any()
    assert not searched[0][:, 450:].any()


@pytest.mark.parametrize("empty", ["slide", "regions"])
def test_with_nothing_to_count_the_rows_are_zero(tmp_path, empty):
    cover = [(OUTER, "cover", "Ignore*")] if empty == "regions" else []
    regions = write_regions(tmp_path / "a.geojson", (INNER, "a", None), *cover)
    image = np.full_like(SLIDE, 240) if empty == "slide" else SLIDE
    result = segment(image, tmp_path / "out", regions=regions, outlines=True)
    assert [row["nuclei"] for row in rows_of(result, "regions.csv")] == ["0", "0"]
    assert ("cover the whole of 'a'" if cover else "No tissue") in result.summary["warnings"][0]
