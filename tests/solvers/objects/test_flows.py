import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

from tilegraph.solvers.objects.components import Objects
from tilegraph.solvers.objects.flows import REACH, follow_flows, resample_marks, stored_field


def discs(centres, radius, logit=4.0, shape=(80, 120)):
    """The field of discs that share their overlap, and their ids."""
    offsets = np.array(centres)[:, :, None, None] - np.indices(shape)
    distances = np.hypot(offsets[:, 0], offsets[:, 1])
    nearest = distances.argmin(0)
    ids = (nearest + 1) * (distances.min(0) <= radius)
    flow = np.take_along_axis(offsets, nearest[None, None], 0)[0]
    flow = flow / np.maximum(distances.min(0), radius / 2)
    return stored_field(np.stack([np.where(ids, logit, -6), *flow])), ids


@pytest.mark.parametrize("radius", [3, 8, 18])
def test_touching_discs_come_out_whole_and_apart(radius):
    field, ids = discs([(40, 30), (41, 28 + 2 * radius)], radius)
    found = Objects.of(follow_flows(field))
    assert found.count == 2
    assert np.mean(found.paint(np.array([1, 2]))[ids > 0] == ids[ids > 0]) > 0.98


def test_an_object_far_wider_than_one_leg_is_whole():
    field, ids = discs([(40, 60)], 27)
    assert_array_equal(follow_flows(field) > 0, ids > 0)
    assert len(np.unique(follow_flows(field))) == 2


def test_a_pixel_with_no_flow_leaves_no_hole():
    field, ids = discs([(40, 60)], 10)
    field[1:, 40, 69] = 0
    assert_array_equal(follow_flows(field) > 0, ids > 0)


def test_a_doubtful_object_is_dropped():
    assert not follow_flows(discs([(40, 40)], 8, logit=0.3)[0]).any()


def test_a_long_strand_is_no_object():
    y = np.indices((40, 200))[0]
    logit = np.where(abs(y - 20) < 5, 4, -6)
    assert not follow_flows(stored_field(np.stack([logit, (20 - y) / 3, 0 * y]))).any()


@pytest.mark.parametrize("grain", [1, 4, 12])
def test_a_part_with_its_halo_equals_the_whole(grain):
    noise = np.random.default_rng(grain).normal(size=(3, 400, 420))
    noise = ndimage.gaussian_filter(noise, grain, axes=(1, 2))
    noise /= noise.std()
    noise[0] = 2 * noise[0] + 2
    field = stored_field(noise)
    whole = follow_flows(field)[150:250, 161:261]
    top, left = 150 - REACH, 161 - REACH
    part = follow_flows(field[:, top : 250 + REACH, left : 261 + REACH], (top, left))
    assert whole.any()
    assert_array_equal(part[REACH:-REACH, REACH:-REACH], whole)


def test_values_that_are_not_numbers_give_no_flow_and_no_object():
    predicted = np.array([[[np.nan, np.inf]], [[1, np.nan]], [[1, -np.inf]]])
    assert stored_field(predicted).tolist() == [[[0, 100]], [[0, 0]], [[0, -48]]]


def test_a_resampled_border_lies_where_the_probability_is_a_half():
    marks, probability = np.array([[7, 0]], np.uint16), np.array([[100, 25]], np.int8)
    row = resample_marks(marks, probability, np.array([0]), np.arange(0, 257, 32))
    assert row.tolist() == [[7] * 6 + [0] * 3]  # it crosses 50 two thirds of the way along
