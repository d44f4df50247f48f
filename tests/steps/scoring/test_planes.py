"""Any quantities, in volumes and time series: `measure` and `report` on nuclei that are given."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from tests.running import pixels, run
from tests.steps.scoring.scored import column, rows_of
from tilegraph.engine import Pyramid
from tilegraph.engine.sizing import Needs
from tilegraph.io.image import Image
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.io.image.views import Constant, Mapped
from tilegraph.steps.histology import nuclei, tissue
from tilegraph.steps.histology.found_nuclei import Nuclei
from tilegraph.steps.histology.found_tissue import Tissue
from tilegraph.steps.scoring.readout import Quantities, Readout

MARKS = np.zeros((2, 6, 90, 150), np.uint16)  # t, z, y, x
MARKS[0, 1:5, 58:70, 60:69] = MARKS[0, 0:2, 10:16, 20:28] = MARKS[1, 3:6, 30:40, 120:131] = 1
MARKS[0, 5, 30:40, 120:131] = MARKS[1, 0, 30:40, 120:131] = 1  # they meet only across time
IMAGE = np.random.default_rng(0).integers(0, 4000, MARKS.shape, dtype=np.uint16)


def all_is_tissue(context, params):
    grey = Mapped(context.raster, lambda block: block.repeat(3, 0) >> 4, channels=3, dtype=np.uint8)
    slide = Pyramid(context.engine, Image(context.meta, (grey,)))
    mask = Constant(context.meta.shape, 1, np.uint8)
    context.provide(Tissue(slide, mask, 0, (0, 0, 0), 1.0, True))
    context.summary.update(mpp=1.0, tissue_fraction=1.0, tissue_mm2=0.0135, stain="fluorescence")


def given_nuclei(context, params):
    context.provide(Nuclei(ArrayRaster(MARKS.reshape(1, -1, 90, 150)), None))
    context.provide(Readout(Quantities(("mean_0",), 1), context.raster, lambda values: values))


@pytest.mark.parametrize(("tile", "tile_depth"), [(64, 2), (256, 8)])
def test_volumes_in_time_get_their_places_and_means(tmp_path, monkeypatch, tile, tile_depth):
    for module, step in ((tissue, all_is_tissue), (nuclei, given_nuclei)):
        stand_in = replace(module.STEP, run=step, needs=lambda meta, params: Needs())
        monkeypatch.setattr(module, "STEP", stand_in)
    options = {"axes": "tzyx", "mpp": 1, "slice_um": 2, "tile": tile, "tile_depth": tile_depth}
    result = run("slide", IMAGE, tmp_path / "out", ring_um=3, **options)
    within_a_frame = np.zeros((3, 3, 3, 3), bool)
    within_a_frame[1] = ndimage.generate_binary_structure(3, 1)
    ids, count = ndimage.label(MARKS, within_a_frame)
    assert_array_equal(pixels(result.path / "nuclei.ome.zarr").reshape(ids.shape), ids)
    assert result.summary["nuclei_by_frame"] == [3, 2]
    rows, labels = rows_of(result), np.arange(1, count + 1)
    centres = np.array(ndimage.center_of_mass(MARKS, ids, labels)) + np.array([0, 0.5, 0.5, 0.5])
    assert_allclose(np.transpose([column(rows, axis) for axis in "tzyx"]), centres)
    assert_allclose(column(rows, "volume_um3"), 2 * np.bincount(ids.ravel())[1:])
    assert_allclose(column(rows, "mean_0"), ndimage.mean(IMAGE, ids, labels), atol=1e-3)
    distance = ndimage.distance_transform_edt(ids[0] != 2, (2, 1, 1))
    ring = (distance > 0) & (distance <= 3)
    assert column(rows, "ring_mean_0")[1] == pytest.approx(IMAGE[0][ring].mean(), abs=1e-3)
    assert "the plane with the most nuclei" in (result.path / "report.html").read_text()
