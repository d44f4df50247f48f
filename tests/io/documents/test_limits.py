"""Text files past a limit are refused at once, and large honest ones are read."""

import json

import numpy as np
import pytest
import shapely

from tilegraph import InputError
from tilegraph.io.documents import annotations, repair
from tilegraph.io.documents.annotations import Drawn, read_annotations
from tilegraph.io.documents.text import read_text
from tilegraph.workflow.toml_files import read_toml


def read(folder, *geometries):
    path = folder / "marks.geojson"
    path.write_text(json.dumps([shapely.geometry.mapping(shape) for shape in geometries]))
    return [annotation.geometry for annotation in read_annotations(path)]


def random_points(count):
    return np.random.default_rng(count).uniform(0, 300, (count, 2))


def freehand(count, tremor):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    circle = 20_000 * np.stack([np.cos(angles), np.sin(angles)], 1) + 21_000
    return circle + np.random.default_rng(0).normal(0, tremor, circle.shape)


@pytest.mark.parametrize("kind", [shapely.Polygon, shapely.LineString])
def test_a_tangle_is_refused_by_its_number(tmp_path, kind):
    with pytest.raises(InputError, match=r"marks\.geojson: annotation 2 .*self-crossing"):
        read(tmp_path, shapely.box(0, 0, 5, 5), kind(random_points(2000)))


def test_many_small_tangles_share_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(repair, "MAX_CROSSINGS", 1000)
    tangle = shapely.Polygon(random_points(50))
    assert read(tmp_path, tangle)[0].is_valid
    with pytest.raises(InputError, match="self-crossing"):
        read(tmp_path, *[tangle] * 10)


def test_a_star_of_needles_is_refused_although_it_never_crosses(tmp_path, monkeypatch):
    monkeypatch.setattr(repair, "MAX_CLOSE_PAIRS", 100_000)
    needles = (freehand(4000, 0) - 21_000) * np.tile([[1], [0.001]], (2000, 1))
    with pytest.raises(InputError, match="doubles back"):
        read(tmp_path, shapely.Polygon(needles))


def test_a_modest_tangle_is_mended_as_geos_would(tmp_path):
    tangle = shapely.Polygon(random_points(60))
    (mended,) = read(tmp_path, tangle)
    assert mended.is_valid
    assert (mended ^ shapely.make_valid(tangle)).area < 1e-6


def test_an_outline_traced_twice_keeps_its_area(tmp_path):
    ring = freehand(300, 0)
    (mended,) = read(tmp_path, shapely.Polygon(np.concatenate([ring, ring])))
    assert mended.area == pytest.approx(shapely.Polygon(ring).area)


def test_a_shaky_outline_of_100_000_vertices_is_read_and_drawn(tmp_path):
    outline = shapely.Polygon(freehand(100_000, 0.4))
    assert not outline.is_valid
    drawn = Drawn(read(tmp_path, outline), [1], (1, 660, 660), 64)
    assert drawn.read_all().sum() == pytest.approx(np.pi * (20_000 / 64) ** 2, rel=1e-3)


def test_a_long_stroke_has_no_gaps_between_its_pieces():
    stroke = shapely.LineString(freehand(1000, 0) / 200)
    y, x = np.indices((210, 210)) + 0.5
    whole = shapely.intersects_xy(stroke.buffer(0.75), x, y)
    assert (Drawn([stroke], [1], (1, 210, 210)).read_all()[0, 0] != whole).sum() < whole.sum() / 100


@pytest.mark.parametrize("far", ["1e300", "1e999", "NaN", "9" * 400, "9" * 5000], ids=range(5))
def test_coordinates_have_a_range(tmp_path, far):
    path = tmp_path / "marks.geojson"
    path.write_text(f'{{"type": "LineString", "coordinates": [[0, 0], [{far}, 1]]}}')
    with pytest.raises(InputError, match=r"marks\.geojson"):
        read_annotations(path)


def test_geojson_has_limits_of_nesting_and_values(tmp_path, monkeypatch):
    path = tmp_path / "marks.geojson"
    point = {"type": "Point", "coordinates": [1, 2], "properties": {"name": '"[' * 99}}
    path.write_text("[" * 30 + json.dumps(point) + "]" * 30)
    assert len(read_annotations(path)) == 1
    path.write_text("[" * 31 + json.dumps(point) + "]" * 31)
    with pytest.raises(InputError, match="nested too deeply"):
        read_annotations(path)
    monkeypatch.setattr(annotations, "MAX_VALUES", 30)
    with pytest.raises(InputError, match="too large"):
        read_annotations(path)


def test_text_has_a_limit_of_size(tmp_path):
    path = tmp_path / "list.csv"
    path.write_bytes(b"\r" * (1 << 20))
    assert read_text(path, 1 << 20) == "\n" * (1 << 20)
    with pytest.raises(InputError, match=r"list\.csv: too large"):
        read_text(path, (1 << 20) - 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a = " + "[" * 2000 + "]" * 2000, "nested too deeply"),
        ("a = " + "{a = " * 2000 + "1" + "}" * 2000, "nested too deeply"),
        ("a." * 30_000 + "a = 1", "nested too deeply"),
        ("[" + '"a" . ' * 30_000 + "a]", "nested too deeply"),
        ("a = " + ("{" + "a." * 30 + "a = ") * 30 + "1" + "}" * 30, "nested too deeply"),
        ('a = ["""]""", ' + "['#]', " * 2000, "nested too deeply"),
        ("a = " + "9" * 5000, "not valid TOML"),
        ("a = 0x" + "f" * 5000, "64 bits"),
        ('a = "' + '\\"' * 400_000, "not valid TOML"),
        ("# padding\n" * 110_000, "too large"),
        ("a =\xa01", "no-break space"),
    ],
    ids=range(11),
)
def test_toml_has_limits(tmp_path, text, cause):
    path = tmp_path / "recipe.toml"
    path.write_text(text, "utf-8")
    with pytest.raises(InputError, match=rf"recipe\.toml: .*{cause}"):
        read_toml(path)


def test_dots_and_brackets_in_strings_and_comments_are_no_nesting(tmp_path):
    noise = "[." * 50
    path = tmp_path / "recipe.toml"
    path.write_text(f'# {noise}\na = \'{noise}\'\nb = """\n"{noise}"""\nc = [{"0.5, " * 50}]')
    assert read_toml(path) == {"a": noise, "b": f'"{noise}', "c": [0.5] * 50}
