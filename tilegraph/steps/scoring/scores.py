"""Judge each nucleus, write nuclei.csv, and count the nuclei by piece and by place."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tilegraph.engine import Engine, Shelf
from tilegraph.io.documents.tables import csv_lines, write_csv
from tilegraph.io.image import Meta
from tilegraph.solvers.histology.stains import Stains
from tilegraph.solvers.objects.components import FIRST
from tilegraph.steps.scoring.intensities import Table
from tilegraph.steps.scoring.nucleus_table import (
    MEAN_DIGITS,
    SHAPE_DIGITS,
    Rows,
    mean_columns,
    shape_columns,
)

_DENSITY_CELLS = 160  # the most cells across the map of density
_DENSITY_UM = 50  # the least side of a cell: several nuclei wide


@dataclass(frozen=True)
class Scorer:
    """From rows of the table to the columns of nuclei.csv. Tasks may hold it."""

    table: Table
    stains: Stains
    mpp: float | None  # if it is known

    def positive(self, rows: Rows) -> np.ndarray:
        return self.stains.positive(rows.sums[:, 1:].T, rows.sums[:, 0])

    def columns(self, rows: Rows) -> dict[str, np.ndarray]:
        quantities = self.table.quantities
        negative = "negative" if quantities.has_dab else "nucleus"
        return {
            "id": rows.ids,
            **shape_columns(rows.shapes, self.mpp),
            **mean_columns(rows.sums, quantities),
            "class": np.where(self.positive(rows), "positive", negative),
            "piece": rows.pieces,
        }

    @property
    def digits(self) -> dict[str, int]:
        return SHAPE_DIGITS | dict.fromkeys(self.table.quantities.names, MEAN_DIGITS)


@dataclass(frozen=True)
class Verdicts:
    """Whether each nucleus is positive, in storage. Tasks may hold it."""

    shelf: Shelf
    strips: dict[int, int]  # as in `Table`

    def of(self, ids: np.ndarray) -> np.ndarray:
        first_ids = list(self.strips.values())
        start, stop = np.searchsorted(first_ids, [ids.min(), ids.max()], side="right")
        parts = [self.shelf.get(strip) for strip in list(self.strips)[start - 1 : stop]]
        return np.concatenate(parts)[ids - first_ids[start - 1]]


@dataclass(frozen=True)
class Scores:
    verdicts: Verdicts
    by_piece: np.ndarray  # (piece, 2): negative and positive nuclei; row 0 is off the tissue
    density: np.ndarray  # nuclei in each square cell
    cell: int  # its side in pixels


def score_nuclei(
    engine: Engine, scorer: Scorer, meta: Meta, mpp: float, piece_count: int, path: Path
) -> Scores:
    """Write nuclei.csv at `path`. Workers make its text, which the driver only copies."""
    table = scorer.table
    cell = math.ceil(max(max(meta.shape) / _DENSITY_CELLS, _DENSITY_UM / mpp))
    scores = Scores(
        Verdicts(engine.shelf("verdicts"), table.strips),
        np.zeros((piece_count + 1, 2), int),
        np.zeros((math.ceil(meta.height / cell), math.ceil(meta.width / cell)), int),
        cell,
    )
    texts = engine.shelf("csv")
    task = _StripScorer(scorer, texts, scores.verdicts.shelf, meta.width, cell)
    for keys, counts in engine.each("scores", task, list(table.strips)):
        piece, positive, row, column = keys.T
        np.add.at(scores.by_piece, (piece, positive), counts)
        np.add.at(scores.density, (row, column), counts)
    header = scorer.columns(Rows.empty(table.quantities))
    write_csv(path, header, map(texts.get, table.strips))
    return scores


@dataclass(frozen=True)
class _StripScorer:
    scorer: Scorer
    texts: Shelf
    verdicts: Shelf
    width: int
    cell: int

    def __call__(self, strip: int) -> Any:
        rows = self.scorer.table.rows(strip)
        positive = self.scorer.positive(rows)
        self.verdicts.put(strip, positive)
        self.texts.put(strip, csv_lines(self.scorer.columns(rows), self.scorer.digits))
        y, x = np.divmod(rows.shapes[:, FIRST], self.width)
        keys = np.stack([rows.pieces, positive, y // self.cell, x // self.cell], 1)
        return np.unique(keys, axis=0, return_counts=True)
