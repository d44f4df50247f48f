import numpy as np
import pytest
import shapely
from numpy.testing import assert_array_equal

from tilegraph.solvers.scoring.areas import Areas


def test_a_polygon_of_many_vertices_is_cut_up_without_a_change():
    ring = shapely.Point(50, 50).buffer(40, 900).difference(shapely.Point(45, 50).buffer(15, 400))
    areas = Areas.of([shapely.box(0, 0, 5, 5), ring])
    assert len(areas.parts) > 5
    x, y = np.mgrid[10:90:0.5, 10.25:90:0.5].reshape(2, -1)
    points, owners = areas.holding(x, y)
    clear = shapely.distance(ring.boundary, shapely.points(x[::20], y[::20])) > 1e-3
    held = np.isin(np.arange(len(x)), points)[::20]
    assert_array_equal(held[clear], shapely.contains_xy(ring, x[::20], y[::20])[clear])
    assert set(owners) == {1}
    half = shapely.box(0, 0, 100, 50)
    assert areas.overlaps(Areas.of([half])) == pytest.approx([25, ring.area / 2])


def test_a_point_on_a_shared_border_or_corner_lies_in_just_one_area():
    quarters = [shapely.box(x, y, x + 4, y + 4) for y in (0, 4) for x in (0, 4)]
    points, owners = Areas.of(quarters).holding(np.array([4.0, 4, 2]), np.array([4.0, 2, 4]))
    assert (points.tolist(), owners.tolist()) == ([0, 1, 2], [3, 1, 2])
