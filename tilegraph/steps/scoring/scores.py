"""Grade each cell, write nuclei.csv, and count the cells of each grade by piece and by region."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from tilegraph.engine import Engine, Shelf
from tilegraph.io.documents.csv_rows import Texts, csv_lines
from tilegraph.io.documents.tables import write_csv
from tilegraph.io.image import Meta
from tilegraph.solvers.objects.components import AREA
from tilegraph.solvers.scoring.grades import GRADES, grade_cells, mean_dab
from tilegraph.steps.scoring.lattice import Lattice
from tilegraph.steps.scoring.nucleus_table import (
    PLANE,
    SHAPE_DIGITS,
    Rows,
    Table,
    centres,
    depth_columns,
    mean_columns,
    shape_columns,
)
from tilegraph.steps.scoring.regions import Regions

Compartment = Literal["nucleus", "ring", "cell"]
HISTOGRAM_STEP = 0.01  # optical density
_HISTOGRAM_BINS = 300  # the last holds all that is darker


@dataclass(frozen=True)
class Scorer:
    """From rows of the table to grades, and to the columns of nuclei.csv. Tasks may hold it."""

    table: Table
    regions: Regions | None
    thresholds: tuple[float, ...] | None  # as the user gave them
    compartment: Compartment
    mpp: float | None  # if it is known
    meta: Meta

    @property
    def graded(self) -> bool:
        return self.table.quantities.has_dab

    @property
    def digits(self) -> dict[str, int]:
        """The decimals of each column that has any."""
        quantities = self.table.quantities
        means = [*quantities.names, *map(_in_ring, quantities.names)]
        return SHAPE_DIGITS | dict.fromkeys(means, quantities.digits)

    def judged(self, rows: Rows) -> np.ndarray:
        """The sums over the compartment in which DAB is judged."""
        if self.compartment == "cell":
            return rows.nucleus + rows.ring
        return rows.ring if self.compartment == "ring" else rows.nucleus

    def grades(self, rows: Rows) -> np.ndarray:
        if not self.graded:
            return np.zeros(len(rows.ids), np.uint8)
        return grade_cells(self.judged(rows), self.thresholds)

    def columns(self, rows: Rows, region: np.ndarray | None = None) -> dict[str, Any]:
        """`region` is each nucleus's smallest region, if it has one."""
        quantities = self.table.quantities
        grades = self.grades(rows)
        region = np.full(len(grades), -1) if region is None else region
        names, classes = self.region_texts()
        ring = mean_columns(rows.ring, quantities)
        return {
            "id": rows.ids,
            **shape_columns(rows.shapes, self.meta, self.mpp),
            **mean_columns(rows.nucleus, quantities),
            "class": np.where(grades, "positive", "negative" if self.graded else "nucleus"),
            "piece": rows.pieces,
            "region": Texts(names, region),
            "region_class": Texts(classes, region),
            "grade": grades if self.graded else np.full(len(grades), np.nan),
            "ring_area": rows.ring[:, 0],
            **{_in_ring(name): means for name, means in ring.items()},
            **depth_columns(rows.shapes, self.meta, self.mpp),
        }

    def region_texts(self) -> tuple[list[str], list[str]]:
        """Each region's name and class. Both lists end in an empty text, for the region -1."""
        if not self.regions:
            return [""], [""]
        classes = [self.regions.classes[position].name for position in self.regions.class_of]
        return [*self.regions.names, ""], [*classes, ""]


def _in_ring(name: str) -> str:
    return f"ring_{name}"


@dataclass(frozen=True)
class Grades:
    """The grade of every nucleus, in storage. Tasks may hold it."""

    shelf: Shelf
    strips: dict[int, int]  # as in `Table`

    def of(self, ids: np.ndarray) -> np.ndarray:
        """For ids that lie near one another, since every strip between them is read."""
        if not len(ids):
            return np.zeros(0, np.uint8)
        first_ids = list(self.strips.values())
        start, stop = np.searchsorted(first_ids, [ids.min(), ids.max()], side="right")
        parts = [self.shelf.get(strip) for strip in list(self.strips)[start - 1 : stop]]
        return np.concatenate(parts)[ids - first_ids[start - 1]]


@dataclass(frozen=True)
class Counts:
    """Numbers of nuclei. Each array has a column for each grade."""

    by_piece: np.ndarray  # row 0 is for nuclei off the tissue
    by_plane: np.ndarray  # in a volume, by the slice of a nucleus's centre
    by_region: np.ndarray
    by_class: np.ndarray
    by_dab: np.ndarray  # a histogram, in steps of `HISTOGRAM_STEP`


def score_nuclei(
    engine: Engine, scorer: Scorer, lattice: Lattice, piece_count: int
) -> tuple[Grades, Counts, Shelf]:
    """Fill the lattice. The shelf has each strip's lines, for `write_nuclei`."""
    table, regions = scorer.table, scorer.regions
    grades = Grades(engine.shelf("grades"), table.strips)
    counts = Counts(
        by_piece=np.zeros((piece_count + 1, GRADES), np.int64),
        by_plane=np.zeros((scorer.meta.shape[0], GRADES), np.int64),
        by_region=np.zeros((len(regions.names) if regions else 0, GRADES), np.int64),
        by_class=np.zeros((len(regions.classes) if regions else 0, GRADES), np.int64),
        by_dab=np.zeros((_HISTOGRAM_BINS, GRADES), np.int64),
    )
    texts = engine.shelf("csv")
    task = _StripScorer(scorer, lattice, grades.shelf, texts)
    for tallies in engine.each("scores", task, list(table.strips)):
        for name, (entries, numbers) in tallies.items():
            getattr(counts, name).flat[entries] += numbers
    return grades, counts, texts


def write_nuclei(path: Path, scorer: Scorer, texts: Shelf) -> None:
    """Write nuclei.csv. The driver only copies the workers' text."""
    table = scorer.table
    header = scorer.columns(Rows.empty(table.quantities))
    names, classes = scorer.region_texts()
    write_csv(path, header, map(texts.get, table.strips), names + classes)


@dataclass(frozen=True)
class _StripScorer:
    scorer: Scorer
    lattice: Lattice
    grades: Shelf
    texts: Shelf

    def __call__(self, strip: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Shelve the strip's grades and text; returns what it adds to each array of `Counts`."""
        scorer = self.scorer
        rows = scorer.table.rows(strip)
        grades = scorer.grades(rows)
        x, y = centres(rows.shapes)
        planes = (rows.shapes[:, PLANE] / rows.shapes[:, AREA] + 0.5).astype(np.int64)
        tallies = {"by_piece": _tally(rows.pieces, grades), "by_plane": _tally(planes, grades)}
        smallest = None
        if scorer.regions:
            found = scorer.regions.membership(x, y)
            smallest = found.smallest
            tallies["by_region"] = _tally(found.region_pairs[1], grades[found.region_pairs[0]])
            tallies["by_class"] = _tally(found.class_pairs[1], grades[found.class_pairs[0]])
        if scorer.graded:
            tallies["by_dab"] = _tally(_histogram_bins(scorer.judged(rows)), grades)
        self.grades.put(strip, grades)
        self.lattice.put(strip, x, y, grades > 0)
        lines = csv_lines(scorer.columns(rows, smallest), scorer.digits)
        self.texts.put(strip, lines.encode())
        return tallies


def _tally(groups: np.ndarray, grades: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat positions in a (group, grade) array that occur, and how often."""
    entries, numbers = np.unique(groups.astype(np.int64) * GRADES + grades, return_counts=True)
    return entries, numbers


def _histogram_bins(sums: np.ndarray) -> np.ndarray:
    steps = (np.nan_to_num(mean_dab(sums)) / HISTOGRAM_STEP).round(6)  # 0.29 / 0.01 is 28.99...
    return np.minimum(steps, _HISTOGRAM_BINS - 1).astype(np.int64)
