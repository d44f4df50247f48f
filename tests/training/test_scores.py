from dataclasses import astuple

import numpy as np
import pytest

from tilegraph.training.scores import score

TRUTH = np.array([[1, 1, 1, 1, 0, 9, 9, 0]])


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        ([5, 5, 5, 5, 0, 2, 2, 0], (1, 1, 1, 0)),
        ([0, 0, 0, 0, 0, 0, 0, 0], (0, 0, 0, 1)),
        ([1, 1, 1, 2, 0, 3, 3, 0], (1, 5 / 7, 1.75 / 2.5, 0.5)),  # one is cut in two
        ([1, 1, 1, 1, 1, 1, 1, 0], (12 / 13, 6 / 14, 4 / 7 / 1.5, 0.5)),  # both are joined
        ([1, 1, 1, 1, 0, 0, 0, 2], (8 / 11, 4 / 7, 0.5, 0)),  # one is missed, and one is false
    ],
)
def test_scores_worked_out_by_hand(found, expected):
    assert astuple(score(TRUTH, np.array([found]))) == pytest.approx(expected)
