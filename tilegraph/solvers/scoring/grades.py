"""A grade from 0 to 3 for each cell, by its DAB, and the H-score of a group of cells."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from tilegraph.solvers.histology.stains import UNIT

GRADES = 4
# Mean optical densities of DAB. The upper two are the usual starting points for 2+ and 3+.
USUAL_THRESHOLDS = 0.15, 0.4, 0.6
_DARKEST = 3  # no 8-bit image holds a higher density


def checked_thresholds(given: Any) -> tuple[float, ...] | None:
    """One threshold or three, from a number, a list or text. Raises ValueError for anything else.

    >>> checked_thresholds("0.2, 0.4, 0.6")
    (0.2, 0.4, 0.6)
    """
    if given is None:
        return None
    parts = given.strip("[]() ").split(",") if isinstance(given, str) else np.ravel(given).tolist()
    try:
        thresholds = tuple(map(float, parts))
    except (ValueError, TypeError, OverflowError):
        thresholds = ()
    if len(thresholds) not in (1, 3):
        raise ValueError("should be one optical density or three, as in 0.2 or 0.2,0.4,0.6")
    if not all(0 < threshold <= _DARKEST for threshold in thresholds):
        raise ValueError(f"should be optical densities above 0 and at most {_DARKEST}")
    if any(low >= high for low, high in itertools.pairwise(thresholds)):
        raise ValueError("should rise from the first to the third")
    return thresholds


def thresholds_for(given: Sequence[float] | None) -> tuple[float, ...]:
    """Where 1+, 2+ and 3+ begin. A single threshold moves the first, and any that lie below it.

    >>> thresholds_for([0.5])
    (0.5, 0.5, 0.6)
    """
    if given is None:
        return USUAL_THRESHOLDS
    if len(given) == 1:
        return given[0], *(max(given[0], usual) for usual in USUAL_THRESHOLDS[1:])
    return tuple(given)


def mean_dab(sums: np.ndarray) -> np.ndarray:
    """Optical density, rounded as the table prints it; NaN for a cell without pixels."""
    pixels, _, dab = sums.T
    return (dab / np.where(pixels > 0, pixels, np.nan) / UNIT).round(3)


def grade_cells(sums: np.ndarray, given: Sequence[float] | None) -> np.ndarray:
    """uint8 grades, from (cell, 3) integers: pixels, then summed haematoxylin and DAB in 1 / UNIT.

    With no thresholds given, a positive cell must also have over half as much DAB as haematoxylin,
    since some of a dark haematoxylin always unmixes as DAB.

    >>> grade_cells(np.array([[10, 9000, 2000], [10, 0, 2000], [10, 0, 7000]]), None).tolist()
    [0, 1, 3]
    """
    reached = mean_dab(sums)[:, None] >= thresholds_for(given)
    if given is None:
        pixels, haematoxylin, dab = sums.T
        reached[:, 0] = (dab > USUAL_THRESHOLDS[0] * UNIT * pixels) & (2 * dab > haematoxylin)
    return (reached[:, 0] * reached.sum(1)).astype(np.uint8)


def h_score(counts: np.ndarray) -> float:
    """From the number of cells of each grade: the percentages, weighted by grade. 0 to 300.

    >>> h_score(np.array([5, 2, 2, 1]))
    90.0
    """
    return 100 * int(counts @ np.arange(GRADES)) / int(counts.sum())
