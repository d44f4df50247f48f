"""Which objects are the same in two labellings of one region."""

import numpy as np

from tilegraph.solvers.objects.components import AREA, Objects
from tilegraph.solvers.objects.runs import lengths_of, runs_of, values_of


def overlaps(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of labels that share pixels, and how many each pair shares. Labels are int32.

    >>> [part.tolist() for part in overlaps(np.array([[1, 1, 2]]), np.array([[4, 4, 0]]))]
    [[1], [4], [2]]
    """
    both = (first.astype(np.int64) << 32 | second) * ((first > 0) & (second > 0))
    runs = runs_of(both)
    pairs, pair_of = np.unique(values_of(runs, both), return_inverse=True)
    shared = np.bincount(pair_of, lengths_of(runs), len(pairs)).astype(np.int64)
    return pairs >> 32, pairs & (2**32 - 1), shared


def mostly_within(
    first: np.ndarray, second: np.ndarray, first_areas: np.ndarray, second_areas: np.ndarray
) -> np.ndarray:
    """(2, n) pairs of labels that share over half of the smaller one. Areas are by label from 1."""
    one, other, shared = overlaps(first, second)
    same = 2 * shared > np.minimum(first_areas[one - 1], second_areas[other - 1])
    return np.stack([one[same], other[same]])


def sharing_a_piece(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(2, n) pairs of labels of which two connected pieces share over half of their union.

    This is the test for objects that go on beyond the region, and so show only scattered parts.
    """
    pieces = Objects.of(first), Objects.of(second)
    one, other, shared = overlaps(pieces[0].numbered(), pieces[1].numbered())
    areas = [each.table()[:, AREA] for each in pieces]
    same = 2 * shared > areas[0][one - 1] + areas[1][other - 1] - shared
    return np.stack([_labels(pieces[0], first)[one[same]], _labels(pieces[1], second)[other[same]]])


def _labels(pieces: Objects, labelling: np.ndarray) -> np.ndarray:
    """The label of each piece, by its number."""
    labels = np.zeros(pieces.count + 1, np.int64)
    labels[pieces.labels] = values_of(pieces.runs, labelling)
    return labels
