import json

import numpy as np
import pytest
import shapely

from tilegraph import InputError
from tilegraph.io.documents.annotations import Drawn, read_annotations
from tilegraph.region import Region

RING = [[2, 3], [60, 3], [60, 40], [2, 40], [2, 3]]
SQUARE = {"type": "Polygon", "coordinates": [RING]}
LINE = {"type": "LineString", "coordinates": [[70, 5], [95, 75]]}


def feature(geometry=SQUARE, **properties):
    return {"type": "Feature", "geometry": geometry, "properties": properties or None}


def read(folder, content):
    path = folder / "marks.geojson"
    path.write_text(content if isinstance(content, str) else json.dumps(content))
    return read_annotations(path)


def drawn(geometries, factor=1):
    shape = (1, 80 // factor, 100 // factor)
    return Drawn(geometries, range(1, len(geometries) + 1), shape, factor)


@pytest.mark.parametrize(
    "content",
    [
        SQUARE,
        feature(),
        [feature(None), feature()],
        {"type": "FeatureCollection", "features": [feature()]},
    ],
)
def test_every_wrapping_is_read(tmp_path, content):
    (found,) = read(tmp_path, content)
    assert found.geometry.equals(shapely.box(2, 3, 60, 40))


@pytest.mark.parametrize(
    ("classification", "name", "color"),
    [
        ({"name": "Tumor", "color": [200, 0, 0]}, "Tumor", (200, 0, 0)),
        ({"name": "Tumor", "colorRGB": -3670016}, "Tumor", (200, 0, 0)),
        ({"name": "Tumor", "color": "#c80000"}, "Tumor", (200, 0, 0)),
        ({"name": "Tumor", "color": [300, 0, 0]}, "Tumor", None),
        ({"name": "Tumor", "color": "red"}, "Tumor", None),
        ({"names": ["Tumor", "Positive"]}, "Tumor: Positive", None),
        ("Stroma", "Stroma", None),
    ],
)
def test_classes_keep_their_names_and_colours(tmp_path, classification, name, color):
    (found,) = read(tmp_path, feature(classification=classification))
    assert (found.name, found.color) == (name, color)


@pytest.mark.parametrize(
    "content",
    [
        "",
        "{",
        "[]",
        "3",
        "[" * 100_000,
        {"type": "Blob"},
        {"type": "Point", "coordinates": [np.nan, 1]},
    ],
    ids=range(7),
)
def test_what_is_not_geojson_is_refused_by_name(tmp_path, content):
    with pytest.raises(InputError, match=r"marks\.geojson"):
        read(tmp_path, content)


def test_a_polygon_covers_the_pixels_whose_centres_it_holds():
    ring = shapely.Point(47.3, 38.1).buffer(45) - shapely.box(30, 30, 51.2, 44)
    y, x = np.indices((40, 50)) * 2 + 1
    np.testing.assert_array_equal(
        drawn([ring], 2).read_all()[0, 0], shapely.intersects_xy(ring, x, y)
    )


def test_lines_and_points_show_beside_a_polygon_in_one_collection(tmp_path):
    parts = [SQUARE, LINE, {"type": "MultiPoint", "coordinates": [[10, 70, 0]]}]
    (found,) = read(tmp_path, {"type": "GeometryCollection", "geometries": parts})
    plane = drawn([found.geometry]).read_all()[0, 0]
    assert plane[3:40, 2:60].all()
    assert plane[5:75, 65:].any(1).all()
    assert plane[70, 10]


@pytest.mark.parametrize("factor", [1, 4])
def test_drawing_in_parts_equals_drawing_whole(factor):
    rng = np.random.default_rng(0)
    shapes = [shapely.make_valid(shapely.Polygon(rng.integers(-9, 99, (6, 2)))) for _ in range(3)]
    raster = drawn([*shapes, shapely.geometry.shape(LINE)], factor)
    whole = raster.read_all()
    assert whole.max() == 4
    for piece in Region.of(raster.shape).pieces((1, 13, 17)):
        np.testing.assert_array_equal(raster.read(piece), whole[:, *piece.slices])


def test_an_objects_own_name_is_kept_apart_from_its_class(tmp_path):
    cell = feature(name="first", classification="Tumor", objectType="cell")
    found = read(tmp_path, [cell, feature(name="second")])
    assert [(a.name, a.title, a.class_name, a.detection) for a in found] == [
        ("Tumor", "first", "Tumor", True),
        ("second", "second", None, False),
    ]
