import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage.segmentation import expand_labels

import tilegraph as tg
from tests.running import pixels
from tests.steps.histology.slides import GLASS, layout, slide
from tests.steps.scoring.scored import column, features_of, rows_of, segment
from tilegraph.solvers.histology.stains import DAB, HAEMATOXYLIN, Stains
from tilegraph.solvers.scoring.grades import grade_cells
from tilegraph.workflow.recipe import load_recipe

TISSUE, IDS = layout()
LEVELS = np.array([0, 0.3, 0.5, 0.9])  # of DAB, by id modulo 4


def stained(dab):
    haematoxylin = 0.08 * TISSUE + 0.6 * (IDS > 0) * (dab == 0)
    density = haematoxylin[..., None] * HAEMATOXYLIN + dab[..., None] * DAB
    return np.rint(GLASS * 10**-density).astype(np.uint8)


def true_ids(rows):
    return IDS[column(rows, "y").astype(int), column(rows, "x").astype(int)]


@pytest.fixture(scope="module")
def graded(tmp_path_factory):
    image = stained(LEVELS[IDS % 4])
    settings = {"dab": "0.2,0.4,0.7", "outlines": True, "hotspot_nuclei": 9, "tile": 96}
    return segment(image, tmp_path_factory.mktemp("graded"), stain="ihc", **settings)


def test_three_thresholds_give_grades_and_an_h_score(graded):
    rows = rows_of(graded)
    grades = column(rows, "grade")
    assert_array_equal(grades, true_ids(rows) % 4)
    assert_array_equal(grades, np.digitize(column(rows, "dab"), [0.2, 0.4, 0.7]))
    assert [row["class"] == "positive" for row in rows] == list(grades > 0)
    assert graded.summary["h_score"] == pytest.approx(100 * grades.mean())
    assert graded.summary["positive"] == (grades > 0).sum()


def test_outlines_carry_their_grade_and_measurements(graded):
    for row, feature in zip(rows_of(graded), features_of(graded, "detection"), strict=True):
        about = feature["properties"]
        assert about["classification"]["name"] == ["Negative", "1+", "2+", "3+"][int(row["grade"])]
        assert {"id", "area", "grade", "dab", "ring_dab", "area_um2"} <= set(about["measurements"])
        assert all(value == float(row[key]) for key, value in about["measurements"].items())


def test_the_hotspot_holds_the_nuclei_that_it_reports(graded):
    hotspot, rows = graded.summary["hotspot"], rows_of(graded)
    feature = features_of(graded, "annotation")[-1]
    assert feature["properties"]["classification"]["name"] == "Hotspot"
    field = shapely.geometry.shape(feature["geometry"])
    inside = shapely.contains_xy(field, column(rows, "x") + 1e-4, column(rows, "y") + 1e-4)
    assert hotspot["nuclei"] == inside.sum() >= 9
    assert hotspot["positive_fraction"] == (column(rows, "grade")[inside] > 0).mean()
    assert hotspot["positive_fraction"] > graded.summary["positive_fraction"]
    assert (field.centroid.x, field.centroid.y) == (hotspot["x"], hotspot["y"])


def test_the_hotspot_adds_nothing_to_a_mask(graded, tmp_path):
    image = stained(LEVELS[IDS % 4])
    first = segment(image, tmp_path / "a", stain="ihc", hotspot_nuclei=graded.summary["nuclei"])
    again = segment(image, tmp_path / "b", mask=first.path / "annotations.geojson")
    assert first.summary["hotspot"]
    assert again.summary["tissue_mm2"] == pytest.approx(first.summary["tissue_mm2"], rel=0.02)


def test_a_cytoplasmic_marker_is_judged_in_the_ring(tmp_path):
    cells = expand_labels(IDS, 6)
    image = stained(0.5 * (cells % 2) * (IDS == 0))
    settings = {"stain": "ihc", "nuclear_dab": False, "tile": 64}
    fractions = {}
    for compartment, dab in (("nucleus", 0.2), ("cell", 0.6), ("ring", 0.2)):
        result = segment(
            image, tmp_path / compartment, compartment=compartment, dab=dab, **settings
        )
        fractions[compartment] = result.summary["positive_fraction"]
    rows = rows_of(result)
    assert_array_equal(column(rows, "grade") > 0, true_ids(rows) % 2)
    assert (fractions["nucleus"], fractions["cell"]) == (0, 0)
    found = pixels(result.path / "nuclei.ome.zarr")[0, 0]
    rings = expand_labels(found, 6) * (found == 0)
    assert column(rows, "ring_area").sum() == (rings > 0).sum()
    vectors = result.summary["stain_vectors"]
    stains = Stains("ihc", result.summary["glass_color"], vectors["haematoxylin"], vectors["dab"])
    dab = stains.intensities(image.transpose(2, 0, 1))[1] / 1000
    assert_allclose(
        column(rows, "ring_dab"), ndimage.mean(dab, rings, column(rows, "id")), atol=0.02
    )


def test_a_marker_outside_the_nucleus_finds_nuclei_by_haematoxylin_unless_told_otherwise():
    def nuclear_dab(**settings):
        return load_recipe("slide", settings).stages[1].params.nuclear_dab

    assert nuclear_dab()
    assert not nuclear_dab(compartment="ring")
    assert nuclear_dab(compartment="cell", nuclear_dab=True)


def test_the_default_is_the_released_rule_and_a_given_threshold_is_plain():
    sums = np.random.default_rng(0).integers(0, 9000, (5000, 3))
    sums[:, 0] = 10
    sums[:50, 2] = np.arange(1475, 1525)
    released = (sums[:, 2] > 1500) & (2 * sums[:, 2] > sums[:, 1])
    assert_array_equal(grade_cells(sums, None) > 0, released)
    assert_array_equal(grade_cells(sums, [0.7]) > 0, (sums[:, 2] / 1e4).round(3) >= 0.7)
    assert grade_cells(np.zeros((1, 3), int), [0.1]) == 0


def test_without_dab_nothing_is_graded_and_a_threshold_gets_a_warning(tmp_path):
    result = segment(slide(), tmp_path / "out", dab=0.2, hotspot_nuclei=5)
    assert (result.summary["h_score"], result.summary["hotspot"]) == (None, None)
    assert "--stain ihc" in result.summary["warnings"][0]
    assert {row["grade"] for row in rows_of(result)} == {""}


@pytest.mark.parametrize("dab", ["0.2,0.4", "0.4,0.2,0.6", "high", "nan", -1, 15, []])
def test_bad_thresholds_are_refused(tmp_path, dab):
    with pytest.raises(tg.InputError, match="dab: should"):
        segment(slide(), tmp_path / "out", dab=dab)
