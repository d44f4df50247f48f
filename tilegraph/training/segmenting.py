"""The nuclei that `segment` finds in a labelled image, from its own steps run in memory."""

from pathlib import Path

import numpy as np

from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.solvers.objects.components import AREA, Objects
from tilegraph.steps.histology.found_nuclei import Nuclei
from tilegraph.training.labelled import Labelled
from tilegraph.workflow.in_memory import solve_whole


def segment(area: Labelled, model: Path) -> np.ndarray:
    """Labels in the shape of the area's own."""
    pixels = area.pixels[None] if area.fluorescence else area.pixels[:, None]
    channels, slices, height, width = pixels.shape
    meta = Meta(
        height,
        width,
        pixels.dtype,
        channels,
        slices=slices,
        rgb=not area.fluorescence,
        mpp=(area.mpp, area.mpp),
        slice_um=area.slice_um or area.mpp,
    )
    image = Image(meta, (ArrayRaster(pixels),))
    stain = "fluorescence" if area.fluorescence else "auto"
    _, findings = solve_whole("slide", image, until="nuclei", stain=stain, model=model)
    return numbered(findings.products[Nuclei]).reshape(area.labels.shape)


def numbered(nuclei: Nuclei) -> np.ndarray:
    """Labels (depth, y, x) for the nuclei that `measure` would count."""
    assert nuclei.marks is not None  # a coarser image is refused when it is read
    marks = nuclei.marks.read_all()[0]
    found = Objects.of(marks if len(marks) > 1 else marks[0])
    large = found.table()[:, AREA] >= nuclei.least_area
    return found.paint(np.arange(1, found.count + 1) * large).reshape(marks.shape)
