import numpy as np
import shapely
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from skimage.measure import label

from tests.running import engine_on
from tilegraph.engine import Engine, Out
from tilegraph.io.documents.annotations import Drawn
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.solvers.objects.components import AREA, SUMS
from tilegraph.solvers.objects.outlines import find_corners, polygons
from tilegraph.steps.objects.components import find_components, summing
from tilegraph.steps.objects.outlines import trace

shapes = st.tuples(st.integers(1, 90), st.integers(1, 90))
mixes = st.sampled_from([(0.4, 0.6, 0), (0.1, 0.45, 0.45), (0.995, 0.005, 0), (0, 1, 0), (1, 0, 0)])


def speckle(shape, mix):
    return np.random.default_rng(0).choice(3, shape, p=mix).astype(np.uint16)


@given(shapes, mixes, st.sampled_from([7, 32, 128]), st.sampled_from([1, 3]))
def test_ids_and_sums_are_those_of_the_whole_image(shape, mix, side, least):
    values = speckle(shape, mix)
    expected = label(values, connectivity=1)
    kept = np.bincount(expected.ravel()) >= least
    kept[0] = False
    expected = (np.cumsum(kept) * kept)[expected]
    weights = np.arange(values.size).reshape(shape)

    measure = summing(lambda region: weights[region.slices[1:]])
    engine, raster = Engine(tile=(1, side, side)), ArrayRaster(values[None, None])
    found = find_components(engine, "find", raster, measure, lambda table: table[:, AREA] >= least)
    ids = found.paint(engine, "ids", lambda local: local.ids, Out(np.uint32))
    assert found.count == expected.max()
    assert_array_equal(ids.read_all()[0, 0], expected)
    sums = found.paint(engine, "sums", lambda o: o.table[:, SUMS:].sum(1) * (o.ids > 0), Out(int))
    totals = np.bincount(expected.ravel(), (weights * (expected > 0)).ravel())
    assert_array_equal(sums.read_all()[0, 0], totals[expected])


@given(shapes, mixes)
def test_polygons_are_valid_and_cover_exactly_their_pixels(shape, mix):
    labels = label(speckle(shape, mix)[:30, :30], connectivity=1)
    ids, outlines = polygons(find_corners(np.pad(labels, 1), (-1, -1)))
    assert_array_equal(ids, np.arange(1, labels.max() + 1))
    if ids.size:
        assert shapely.is_valid(outlines).all()
        assert_array_equal(shapely.area(outlines), np.bincount(labels.ravel())[1:])
        assert_array_equal(Drawn(outlines, ids, (1, *labels.shape)).read_all()[0, 0], labels)


def test_traced_outlines_ignore_the_tiling(tmp_path):
    ids = ArrayRaster(label(speckle((100, 130), (0.35, 0.65, 0)), connectivity=1)[None, None])
    (_, tiled), (_, whole) = (
        trace(engine, "trace", ids, 4, (1, 398, 517)) for engine in (engine_on(tmp_path), Engine())
    )
    assert shapely.equals_exact(tiled, whole).all()
    assert shapely.is_valid(tiled).all()
    assert_array_equal(shapely.total_bounds(tiled), [0, 0, 517, 398])


@given(
    st.tuples(st.integers(1, 9), st.integers(1, 20), st.integers(1, 20)),
    st.sampled_from([(0.7, 0.3, 0), (0.9, 0.1, 0), (0.6, 0.2, 0.2), (0, 1, 0)]),
    st.sampled_from([(1, 4, 4), (2, 7, 7), (4, 3, 32)]),
    st.sampled_from([1, 2, 3]),
    st.sampled_from(["volume", "video", "two volumes"]),
)
def test_volumes_and_time_points_at_any_connectivity(shape, mix, tile, connectivity, kind):
    stack = {"volume": 2 * shape[0], "video": 1, "two volumes": shape[0]}[kind]
    values = speckle((2 * shape[0], *shape[1:]), mix)
    expected = np.zeros(values.shape, int)
    for first in range(0, len(values), stack):
        labels = label(values[first : first + stack], connectivity=connectivity)
        expected[first : first + stack] = np.where(labels, labels + expected.max(), 0)

    engine = Engine(tile=tile, stack=stack if kind == "two volumes" else None)
    raster = ArrayRaster(values[None])
    found = find_components(engine, "find", raster, connectivity=connectivity, deep=kind != "video")
    ids, table = found.number(engine, "ids")
    assert_array_equal(ids.read_all()[0], expected)
    assert_array_equal(table[:, AREA], np.bincount(expected.ravel())[1:])


def test_outlines_are_the_same_in_tasks_of_a_few_objects(monkeypatch):
    labels = label(speckle((40, 50), (0.55, 0.45, 0)), connectivity=1)
    labels[labels == 5] = 0  # a gap in the ids
    _, expected = polygons(find_corners(np.pad(labels, 1), (-1, -1)))
    monkeypatch.setattr("tilegraph.steps.objects.outlines._CORNERS_IN_A_TASK", 50)
    ids = ArrayRaster(labels[None, None])
    exact, _ = trace(Engine(tile=(1, 16, 16)), "trace", ids, 1, ids.shape)
    assert shapely.equals_exact(exact, expected).all()
