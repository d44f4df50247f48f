import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tilegraph.solvers.objects.runs import runs_of
from tilegraph.solvers.objects.splitting import basins


@pytest.mark.parametrize("dtype", [bool, np.uint16, np.uint32])
@pytest.mark.parametrize("width", [1, 64, 65, 129, 200])
def test_runs_are_the_stretches_of_one_value(dtype, width):
    values = np.random.default_rng(width).integers(0, 3, (40, width)).astype(dtype)
    values[7:9] = [[0], [1]]
    before, after = (np.pad(values, [(0, 0), ends]) for ends in ((1, 0), (0, 1)))
    firsts = np.argwhere((before != after) & (after != 0))
    stops = np.argwhere((before != after) & (before != 0))
    assert_array_equal(runs_of(values), np.column_stack([firsts, stops[:, 1]]))


def test_a_pixel_joins_its_peak_unless_that_is_too_far():
    height = np.full((7, 50), -np.inf, np.float32)
    height[3, 3:40] = -np.minimum(abs(np.arange(3, 40) - 20), abs(np.arange(3, 40) - 37))
    options = {"margin": 0, "merge": 2, "limit": 12, "origin": (0, 0)}
    marks = basins(lambda rows, _: height[rows], runs_of(height > -np.inf), (7, 50), **options)[3]
    assert marks[20] != marks[37]
    assert_array_equal(np.flatnonzero(marks == marks[20]), np.arange(8, 29))
    assert_array_equal(np.flatnonzero(marks == marks[37]), np.arange(29, 40))
