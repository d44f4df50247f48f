"""The figures of a group of nuclei: of the slide, each piece of tissue, each region and class."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from tilegraph.engine import Engine
from tilegraph.io.documents.tables import spreadsheet
from tilegraph.io.storage.paths import write_whole
from tilegraph.solvers.scoring.areas import Areas
from tilegraph.solvers.scoring.grades import h_score
from tilegraph.steps.objects.outlines import Corners
from tilegraph.steps.scoring.region_files import Outlined
from tilegraph.steps.scoring.scores import Counts

Figures = dict[str, Any]
_SIGNIFICANT_DIGITS = 7  # in regions.csv


@dataclass(frozen=True)
class Reckoner:
    """Turns counts by grade into figures, with None for each that does not apply."""

    searched: bool  # false if the image is too coarse for nuclei
    graded: bool
    mpp: float | None  # if it is known
    frames: int = 1  # of a time series, whose counts are totals and whose densities are means

    def of_slide(self, counts: Counts, piece_areas: list[int]) -> Figures:
        pieces = [
            {
                "id": piece,
                "area": area,
                "tissue_mm2": self._mm2(area),
                **self._of_nuclei(counts.by_piece[piece]),
            }
            for piece, area in enumerate(piece_areas, 1)
        ]
        return {**self._of_nuclei(counts.by_piece.sum(0)), "pieces": pieces}

    def of_regions(
        self, engine: Engine, counts: Counts, regions: list[Outlined], tissue: Corners
    ) -> list[Figures]:
        """The rows of regions.csv. `tissue` holds the exact outline of each piece."""
        areas = engine.once("region-areas", lambda: _tissue_areas(regions, tissue.polygons()))
        labels = [("annotation", region.name, region.kind.name) for region in regions]
        labels += [("class", name, name) for name in _by_class(regions)]
        by_grade = [*counts.by_region, *counts.by_class]
        return [
            dict(zip(("level", "name", "class"), label, strict=True)) | self._of_area(area, grades)
            for label, area, grades in zip(labels, areas.tolist(), by_grade, strict=True)
        ]

    def _of_area(self, pixels: float, by_grade: np.ndarray) -> Figures:
        mm2 = self._mm2(pixels)
        figures = self._of_nuclei(by_grade)
        nuclei = figures.pop("nuclei")
        density = nuclei / self.frames / mm2 if mm2 and self.searched else None
        return {"tissue_mm2": mm2, "nuclei": nuclei, "nuclei_per_mm2": density, **figures}

    def _of_nuclei(self, by_grade: np.ndarray) -> Figures:
        total = int(by_grade.sum())
        positive = int(by_grade[1:].sum())
        return {
            "nuclei": total if self.searched else None,
            "positive": positive if self.graded and self.searched else None,
            "positive_fraction": positive / total if self.graded and total else None,
            "h_score": h_score(by_grade) if self.graded and total else None,
        }

    def _mm2(self, pixels: float) -> float | None:
        return pixels * self.mpp**2 / 1e6 if self.mpp else None


def write_region_table(path: Path, rows: list[Figures]) -> None:
    cells = ([_rounded(cell) for cell in row.values()] for row in rows)
    write_whole(path, spreadsheet([list(rows[0]), *cells]))


def _rounded(cell: Any) -> Any:
    return float(f"{cell:.{_SIGNIFICANT_DIGITS}g}") if isinstance(cell, float) else cell


def _by_class(regions: list[Outlined]) -> dict[str, list[shapely.Geometry]]:
    """In order of first use, as in `Regions.classes`."""
    members: dict[str, list[shapely.Geometry]] = {}
    for region in regions:
        members.setdefault(region.kind.name, []).append(region.geometry)
    return members


def _tissue_areas(regions: list[Outlined], tissue: np.ndarray) -> np.ndarray:
    """The pixels of tissue in each region, and then in each class."""
    classes = [shapely.union_all(members) for members in _by_class(regions).values()]
    areas = Areas.of([*(region.geometry for region in regions), *classes])
    return areas.overlaps(Areas.of(tissue))
