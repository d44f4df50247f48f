import json

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageDraw
from scipy import ndimage

import tilegraph as tg
from tests.running import assert_identical, run, tiled, whole

Y, X = np.mgrid[:150, :200]
GLANDS = (np.hypot(Y - 40, X - 40) < 25) | (np.hypot(Y - 100, X - 150) < 30)
SCENE = np.where(GLANDS[..., None], (150, 60, 160), (230, 170, 190))
SCENE = np.uint8(SCENE + np.random.default_rng(0).normal(0, 5, SCENE.shape))
SEEDS = np.zeros(GLANDS.shape, np.uint8)
SEEDS[40, 30:50], SEEDS[120, 10:90] = 7, 200


@pytest.mark.parametrize("method", ["laplace", "eikonal"])
@pytest.mark.parametrize("graph", ["regions", "local", "nonlocal", "edges"])
def test_propagation_ignores_the_tiling(method, graph):
    options = {"seeds": SEEDS, "method": method, "graph": graph}
    labels = whole("propagate", SCENE, **options)
    assert_identical(tiled("propagate", SCENE, 96, **options), labels)
    assert np.mean(labels[0, 0, :, :100] == np.where(GLANDS, 7, 200)[:, :100]) > 0.98


def test_one_marked_gland_finds_the_other_by_its_name(tmp_path):
    strokes = {"Gland": [[30, 40], [50, 40]], "Stroma": [[10, 120], [90, 120], [100, 20]]}
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "LineString", "coordinates": line},
            "properties": {"classification": {"name": name}},
        }
        for name, line in strokes.items()
    ]
    (tmp_path / "seeds.geojson").write_text(json.dumps(features))
    result = run(
        "propagate",
        SCENE,
        tmp_path / "out.zarr",
        seeds=tmp_path / "seeds.geojson",
        matte=True,
        outlines=True,
    )
    assert result.summary["classes"] == {"1": "Gland", "2": "Stroma"}
    assert np.mean(result.array().compute() == 2 - GLANDS) > 0.995
    assert_allclose(result.array("matte").sum(0), 1, atol=1e-3)
    outlines = json.loads((tmp_path / "out.geojson").read_text())["features"]
    assert [f["properties"]["classification"]["name"] for f in outlines] == [
        "Stroma",
        "Gland",
        "Gland",
    ]
    assert shapely.geometry.shape(outlines[2]["geometry"]).area == pytest.approx(
        np.pi * 900, rel=0.05
    )


def test_seeds_on_a_small_copy_or_a_transparent_layer(tmp_path):
    layer = np.zeros((*SEEDS.shape, 4), np.uint8)
    layer[SEEDS == 7], layer[SEEDS == 200] = (0, 0, 0, 255), (255, 0, 0, 255)
    Image.fromarray(layer).save(tmp_path / "layer.png")
    Image.fromarray(SEEDS[::2, ::2]).save(tmp_path / "small.png")
    expected = whole("propagate", SCENE, seeds=SEEDS)
    assert np.mean(tiled("propagate", SCENE, seeds=tmp_path / "small.png") == expected) > 0.999
    assert_array_equal(
        tiled("propagate", SCENE, seeds=tmp_path / "layer.png"), 1 + (expected == 200)
    )


@pytest.mark.parametrize("graph", ["regions", "local"])
def test_scribbles_on_one_frame_spread_through_time(graph):
    video, truth = (
        np.stack([np.roll(a, t, 1)[:80, :100] for t in range(6)]) for a in (SCENE, GLANDS)
    )
    seeds = np.maximum(SEEDS[:80, :100], 200 * (Y[:80, :100] == 75)).astype(np.uint8)
    options = {"seeds": seeds, "frame": 2, "axes": "tyxc", "graph": graph}
    labels = tiled("propagate", video, tile_depth=4, **options)
    assert_identical(labels, whole("propagate", video, **options))
    assert np.mean((labels[0] == 7) == truth) > 0.98


def test_bad_seeds_are_explained(tmp_path):
    (off := tmp_path / "off.json").write_text(
        json.dumps({"type": "Point", "coordinates": [900, 5]})
    )
    for seeds, message in [
        (SEEDS[:70], "not the shape"),
        (SEEDS == 7, "only one class"),
        (SEEDS * 0, "nothing"),
        (off, "lies off"),
    ]:
        with pytest.raises(tg.InputError, match=message):
            run("propagate", SCENE, tmp_path / "out.zarr", seeds=seeds)
        assert not (tmp_path / "out.zarr").exists()


@pytest.mark.parametrize("q", [1, 2, np.inf])
def test_distance_follows_a_spiral_across_tile_borders(q):
    y, x = np.mgrid[-64:64, -64:64]
    walls = (np.hypot(y, x) - 12 * np.arctan2(y, x) / (2 * np.pi)) % 12 < 4
    options = {"seeds": (y == 0) & (x == 6), "q": q, "contrast": 3000}
    expected = whole("distance", walls * np.uint8(255), **options)
    assert 500 < expected[0, 0, 64, 64 + 56] < 1500
    assert_allclose(
        tiled("distance", walls * np.uint8(255), **options), expected, rtol=0 if q > 2 else 1e-6
    )


def test_distance_on_a_flat_image_is_in_pixels():
    found = whole("distance", np.zeros(GLANDS.shape, np.uint8), seeds=GLANDS)
    assert_allclose(found[0, 0], ndimage.distance_transform_edt(~GLANDS), rtol=0.02, atol=0.5)


@pytest.mark.parametrize("model", ["chan-vese", "rof"])
def test_partition_uses_the_means_of_the_whole_image(model):
    image = np.uint8(np.random.default_rng(0).normal(90 + 70 * GLANDS, 25).clip(0, 255))
    phases = whole("partition", image, model=model)
    assert_identical(tiled("partition", image, 96, model=model), phases)
    assert np.mean(phases[0, 0] == GLANDS) > 0.99


@pytest.mark.parametrize(
    ("paper", "suffix"), [("white", "png"), ("black", "png"), ("white", "jpg")]
)
def test_soft_strokes_give_one_class_for_each_ink(tmp_path, paper, suffix):
    large = Image.new("RGB", (800, 600), paper)
    ImageDraw.Draw(large).line([(120, 150), (200, 175)], "red", 12)
    ImageDraw.Draw(large).line([(40, 470), (360, 500)], "blue", 12)
    large.reduce(4).save(file := tmp_path / f"seeds.{suffix}", quality=92)
    labels = whole("propagate", SCENE, seeds=file, likeness=0.5)[0, 0]
    assert labels.max() == 2
    assert np.mean((labels == 2) == GLANDS) > 0.98


def test_a_faint_dot_beside_long_strokes_keeps_its_class():
    layer = np.zeros((*GLANDS.shape, 4), np.uint8)
    layer[135:], layer[40, 40] = (255, 0, 0, 100), (0, 255, 0, 100)
    assert whole("propagate", SCENE, seeds=layer)[0, 0, [40, 140], 40].tolist() == [1, 2]


def test_an_annotation_inside_a_later_one_is_kept(tmp_path):
    boxes = {"inner": shapely.box(30, 30, 50, 50), "outer": shapely.box(0, 0, 120, 120)}
    features = [
        {
            "type": "Feature",
            "geometry": box.__geo_interface__,
            "properties": {"classification": {"name": name}},
        }
        for name, box in boxes.items()
    ]
    (file := tmp_path / "seeds.geojson").write_text(json.dumps(features))
    assert whole("propagate", SCENE, seeds=file)[0, 0, [40, 100], 40].tolist() == [1, 2]


def test_flat_seeds_are_refused_for_time_and_z():
    with pytest.raises(tg.InputError, match="both time and z"):
        whole("distance", np.zeros((2, 3, *SEEDS.shape), np.uint8), "tzyx", seeds=SEEDS)
