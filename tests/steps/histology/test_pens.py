import numpy as np
import pytest
from PIL import Image as Picture
from scipy import ndimage

from tests.running import assert_identical, engine_on
from tests.steps.histology.test_tissue import found
from tilegraph.engine import Engine
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.steps.context import Context
from tilegraph.steps.histology.found_tissue import Tissue
from tilegraph.steps.histology.tissue import TissueParams, tissue

MPP = 8
Y, X = np.indices((260, 340))
TISSUE = np.hypot(Y - 130, X - 120) < 105
STROKE = (abs(Y - 100) < 20) & (X > 90)
PINK, BLOOD = (0.17, 0.36, 0.21), (0.08, 0.68, 0.48)  # optical densities


def overview(pen=None, blood=None):
    """Synthetic: grainy tissue, and a soft stroke that runs from it out over the glass."""
    grain = 1 + 0.25 * np.random.default_rng(0).normal(size=(*TISSUE.shape, 1)).clip(-2, 2)
    density = TISSUE[..., None] * grain * PINK
    if blood is not None:
        density[blood] = (grain * BLOOD)[blood]
    if pen:
        thickness = ndimage.gaussian_filter(STROKE * (0.8 + 0.2 * np.sin(X / 9)), 2)
        density += thickness[..., None] * np.log10(242 / np.array(pen))
    return np.uint8(242 * 10**-density)


def stage(image, engine):
    raster = ArrayRaster(np.ascontiguousarray(image.transpose(2, 0, 1)[:, None]))
    context = Context(engine, Image(Meta(*TISSUE.shape, image.dtype, 3, mpp=(MPP, MPP)), (raster,)))
    tissue(context, TissueParams())
    return context.findings.products[Tissue], context.summary


@pytest.mark.parametrize(
    "pen",
    [(215, 25, 50), (105, 35, 165), (240, 125, 20), (25, 60, 175), (20, 130, 85), (30, 28, 30)],
    ids=["red", "violet", "orange", "blue", "green", "black"],
)
def test_a_stroke_is_ink_over_glass_and_over_tissue(pen):
    product, summary = stage(overview(pen), Engine())
    mask = product.mask.read_all()[0, 0] > 0
    assert mask[STROKE].mean() < 0.02
    assert mask[TISSUE & (abs(Y - 100) > 45)].mean() > 0.98
    assert 0.95 < summary["ink_mm2"] / (STROKE.sum() * MPP**2 / 1e6) < 1.5  # with its soft edges


def test_violet_pen_round_a_small_biopsy_is_ink_though_it_is_most_of_the_colour():
    biopsy = np.hypot(Y - 130, X - 170) < 25
    ring = abs(np.hypot(Y - 130, X - 170) - 90) < 22
    grain = 1 + 0.25 * np.random.default_rng(0).normal(size=(*ring.shape, 1)).clip(-2, 2)
    thickness = ndimage.gaussian_filter(ring * (0.7 + 0.3 * np.sin(X / 9)), 2)
    density = biopsy[..., None] * grain * (0.36, 0.7, 0.2)  # of nearly the pen's hue
    density += thickness[..., None] * np.log10(242 / np.array((105, 35, 165)))
    mask = stage(np.uint8(242 * 10**-density), Engine())[0].mask.read_all()[0, 0] > 0
    assert mask[ring].mean() < 0.02
    assert mask[biopsy].mean() > 0.98


def test_blood_is_tissue_even_as_a_clot_on_bare_glass():
    blood = (np.hypot(Y - 200, X - 290) < 30) | (np.hypot(Y - 130, X - 120) < 40)
    product, summary = stage(overview(blood=blood), Engine())
    assert product.mask.read_all()[0, 0][blood].mean() > 0.98
    assert summary["ink_mm2"] == 0


def test_strokes_ignore_the_tiling(tmp_path):
    image = overview((215, 25, 50))
    tiled, tiled_summary = stage(image, engine_on(tmp_path, (1, 96, 96)))
    whole, summary = stage(image, Engine())
    assert_identical(tiled.mask.read_all(), whole.mask.read_all())
    assert_identical(tiled.ink.read_all(), whole.ink.read_all())
    assert tiled_summary == summary


@pytest.mark.parametrize("name", ["black_pen", "coverslip_he", "red_pen"])
def test_real_marks_are_not_tissue(data, name):
    file = data / f"tissue/marks/images/{name}.jpg"
    mark = np.asarray(Picture.open(data / f"tissue/marks/labels/{name}.png")) > 0
    mask = found(file, 25)
    assert mask[mark].mean() < 0.1
    red, green, blue = np.asarray(Picture.open(file)).astype(int).transpose(2, 0, 1)
    purple = (np.minimum(red, blue) - green > 25) & ~ndimage.maximum_filter(mark, 21)
    assert not purple.any() or mask[purple].mean() > 0.97


def test_a_lymph_node_is_not_violet_pen(data):
    assert found(data / "slides/dicom_camelyon_jpeg", 25)[350:550, 130:220].mean() > 0.97
