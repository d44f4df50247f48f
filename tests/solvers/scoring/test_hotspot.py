import numpy as np
import pytest

from tilegraph.solvers.scoring.hotspot import find_hotspot


def smallest_field(nuclei, y, x, least):
    for side in range(1, 2 * max(nuclei.shape) + 1):
        top, left = y - (side - 1) // 2, x - (side - 1) // 2
        box = slice(max(top, 0), top + side), slice(max(left, 0), left + side)
        if nuclei[box].sum() >= least:
            return box
    raise AssertionError


@pytest.mark.parametrize("seed", range(4))
def test_no_field_is_more_positive_than_the_hotspot(seed):
    rng = np.random.default_rng(seed)
    nuclei = rng.poisson(rng.uniform(0, 2, (1, 23)), (17, 23))
    positive = rng.binomial(nuclei, 0.3)
    fields = [smallest_field(nuclei, y, x, 40) for y, x in np.argwhere(nuclei)]
    best = max(positive[box].sum() / nuclei[box].sum() for box in fields)
    found = find_hotspot(nuclei, positive, 40)
    box = slice(found.top, found.bottom), slice(found.left, found.right)
    assert (found.nuclei, found.positive) == (nuclei[box].sum(), positive[box].sum())
    assert found.nuclei >= 40
    assert found.positive / found.nuclei == best


def test_it_takes_every_nucleus_if_there_are_just_enough_and_none_if_fewer():
    nuclei = np.zeros((9, 30), int)
    nuclei[0, 0] = nuclei[8, 29] = 3
    assert find_hotspot(nuclei, nuclei // 3, 6) == (0, 0, 9, 30, 6, 2)
    assert find_hotspot(nuclei, nuclei // 3, 7) is None
