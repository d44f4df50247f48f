"""How well found nuclei agree with labelled ones. Both are label images, with 0 for no nucleus."""

from dataclasses import astuple, dataclass

import numpy as np


@dataclass(frozen=True)
class Scores:
    dice: float
    """The overlap of all nuclear area, whatever the splits."""
    aji: float
    """The aggregated Jaccard index of Kumar et al. Objects that match nothing count against it."""
    panoptic: float
    """The panoptic quality of Kirillov et al. Objects match if over half of their union is shared."""
    count_error: float
    """The difference of the counts, without its sign, as a share of the labelled count."""


def score(truth: np.ndarray, found: np.ndarray) -> Scores:
    """Compare two label images of one shape. Two empty images agree perfectly.

    >>> truth = np.array([[1, 1, 2, 2]])
    >>> score(truth, np.array([[7, 7, 0, 0]])).aji
    0.5
    """
    overlap = _overlaps(truth, found)
    true_area = overlap.sum(1)[1:]
    found_area = overlap.sum(0)[1:]
    overlap = overlap[1:, 1:]
    if not overlap.size:
        same = float(len(true_area) == len(found_area))
        return Scores(same, same, same, 1 - same)
    union = true_area[:, None] + found_area - overlap
    jaccard = overlap / union
    rows = np.flatnonzero(overlap.any(1))
    best = jaccard.argmax(1)[rows]
    unmatched = np.delete(true_area, rows).sum() + np.delete(found_area, best).sum()
    return Scores(
        dice=float(2 * overlap.sum() / (true_area.sum() + found_area.sum())),
        aji=float(overlap[rows, best].sum() / (union[rows, best].sum() + unmatched)),
        panoptic=float(2 * jaccard[jaccard > 0.5].sum() / (len(true_area) + len(found_area))),
        count_error=abs(len(found_area) - len(true_area)) / len(true_area),
    )


def f1_score(truth: np.ndarray, found: np.ndarray) -> float:
    """The F1 of finding objects. One is found if it shares over half of its union with a match."""
    overlap = _overlaps(truth, found)
    union = overlap.sum(1, keepdims=True) + overlap.sum(0) - overlap
    matches = np.count_nonzero(2 * overlap[1:, 1:] > union[1:, 1:])
    objects = sum(overlap.shape) - 2
    return 2 * matches / objects if objects else 1.0


def mean_scores(scores: list[Scores]) -> Scores:
    return Scores(*np.mean([astuple(one) for one in scores], 0).tolist())


def _overlaps(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    """The pixels shared by each pair of labels that occur. Row 0 and column 0 are the background."""
    rows, columns = (
        np.searchsorted(np.union1d(labels, [0]), labels.ravel()) for labels in (truth, found)
    )
    shape = rows.max() + 1, columns.max() + 1
    return np.bincount(rows * shape[1] + columns, minlength=np.prod(shape)).reshape(shape)
