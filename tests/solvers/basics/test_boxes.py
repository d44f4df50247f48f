import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.measure import label

from tilegraph.solvers.basics.boxes import boxes, covering_boxes
from tilegraph.solvers.objects.components import Objects
from tilegraph.solvers.segmentation.band import border_band

shapes, shares = (
    st.tuples(st.integers(1, 400), st.integers(1, 200)),
    st.sampled_from([0, 2e-4, 0.5]),
)


def speckle(shape, share):
    return np.random.default_rng(0).random(shape) < share


@given(shapes, shares, st.integers(1, 12), st.sampled_from([0, 1, 16]))
def test_boxes_hold_each_wanted_pixel_once_with_its_margin(shape, share, margin, beyond):
    wanted, held = speckle(shape, share), np.zeros(shape, int)
    for box in boxes(wanted, margin, beyond):
        held[box.outer][box.crop] += 1
        assert held[box.inner].all()
        assert held[box.outer].shape == tuple(n + 2 * margin for n in held[box.inner].shape)
    assert held.max() <= 1
    near = ndimage.maximum_filter(wanted, 2 * beyond + 1, mode="constant")
    assert (held >= near)[margin:-margin, margin:-margin].all()


@given(shapes, shares)
def test_covering_boxes_hold_each_wanted_pixel_once_and_start_in_step(shape, share):
    wanted, held = speckle(shape, share), np.zeros(shape, int)
    for rows, columns in covering_boxes(wanted, 8, 16):
        held[rows, columns] += 1
        assert wanted[rows, columns].any()
        assert rows.start % 8 == columns.start % 8 == 0
        assert rows.stop <= shape[0] and columns.stop <= shape[1]
    assert held.max() <= 1
    assert (held >= wanted).all()


def test_a_cut_is_made_only_if_it_saves_more_than_its_margins():
    wanted = np.zeros((200, 200), bool)
    wanted[:, :16] = wanted[:, 184:] = True
    assert [box[1] for box in covering_boxes(wanted, 8, 16)] == [slice(0, 16), slice(184, 200)]
    assert covering_boxes(wanted, 8, 100) == [(slice(0, 200), slice(0, 200))]


@given(shapes, shares, st.integers(1, 9))
def test_the_band_is_where_a_square_holds_two_labels(shape, share, radius):
    labels = speckle(shape, share).astype(np.uint8)
    expected = ndimage.morphological_gradient(labels, 2 * radius + 1, mode="nearest") > 0
    np.testing.assert_array_equal(border_band(labels, radius), expected)


@given(shapes, shares)
def test_moments_of_runs_are_the_sums_over_pixels(shape, share):
    mask = speckle(shape, share)
    labels, (y, x) = (
        label(mask, connectivity=1),
        np.indices(shape) + np.reshape([7, 900], (2, 1, 1)),
    )
    expected = [np.bincount(labels.ravel(), v.ravel())[1:] for v in (y, x, y * y, x * x, x * y)]
    np.testing.assert_array_equal(Objects.of(mask).moments((7, 900)).T, expected)
