import json

import numpy as np
import pytest
import tifffile
from PIL import Image as Picture
from scipy import ndimage
from skimage import data as samples

from tests.running import assert_identical, engine_on, run
from tests.steps.histology.slides import GLASS, layout, slide
from tilegraph import InputError
from tilegraph.engine import Engine
from tilegraph.io.formats.open import open_source
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.steps.context import Context
from tilegraph.steps.histology.found_tissue import Tissue
from tilegraph.steps.histology.tissue import TissueParams, tissue
from tilegraph.workflow.in_memory import solve_whole
from tilegraph.workflow.opened import read_into_memory
from tilegraph.workflow.recipe import load_recipe

SHAPE = (500, 800)


def found(source, mpp=0.5, level=0):
    opened = open_source(source)
    meta = Meta(**vars(opened.meta) | {"mpp": mpp and (mpp, mpp)})
    _, findings = solve_whole("tissue", Image(meta, opened.levels or (read_into_memory(opened),)))
    return findings.products[Tissue].mask_at(level).read_all()[0, 0] > 0


def overlap(a, b):
    return (a & b).sum() / (a | b).sum()


@pytest.mark.parametrize("tint", [(240, 240, 240), (255, 255, 255), (222, 214, 226), (0, 0, 0)])
def test_glass_alone_gives_nothing(tmp_path, tint):
    light = np.linspace(0.96, 1, 300)[:, None] * np.random.default_rng(0).normal(
        1, 0.01, (300, 300, 3)
    )
    glass = np.clip(light * tint, 0, 255).astype(np.uint8)
    summary = run("slide", glass, tmp_path / "out", mpp=0.5).summary
    assert (summary["tissue_fraction"], summary["nuclei"]) == (0, 0)
    assert summary["warnings"] == ["No tissue was found."]


def test_an_image_of_tissue_alone_gets_no_glass():
    assert found(samples.immunohistochemistry()).all()
    assert found(slide(shape=SHAPE)[150:350, 170:500]).all()


@pytest.mark.parametrize(
    "paint",
    [
        (0, 0, 0),
        (255, 255, 255),
        (30, 60, 170),
        (100, 130, 220),
        (30, 140, 70),
        (25, 25, 30),
        (90, 90, 95),
    ],
    ids=[
        "unscanned",
        "padding",
        "blue pen",
        "pale blue pen",
        "green pen",
        "black pen",
        "grey mark",
    ],
)
def test_what_is_not_stain_is_not_tissue(paint):
    image = slide(shape=SHAPE)
    image[40:, 670:780] = paint
    assert overlap(found(image), layout(SHAPE)[0]) > 0.96


def test_transparent_areas_and_wide_padding_are_not_tissue(tmp_path):
    image = np.pad(slide(), [(200, 200), (200, 200), (0, 0)], constant_values=255)
    image = np.dstack([image, np.full(image.shape[:2], 255, np.uint8)])
    image[:150] = 200, 40, 120, 0
    Picture.fromarray(image).save(tmp_path / "in.png")
    assert overlap(found(tmp_path / "in.png"), np.pad(layout()[0], 200)) > 0.95


@pytest.mark.parametrize("strength", [0.7, 2])
def test_blue_haematoxylin_is_not_pen(strength):
    assert overlap(found(slide("ihc", strength=strength, hue=-0.1)), layout()[0]) > 0.93


@pytest.mark.parametrize(
    "convert", [lambda a: a * np.uint16(16), lambda a: a / 255, lambda a: a[..., 1]]
)
def test_deep_float_and_grey_slides_work(convert):
    assert overlap(found(convert(slide())), layout()[0]) > 0.95


def test_what_cannot_be_a_brightfield_slide_is_refused_as_one(tmp_path):
    glowing = (layout()[1] > 0)[..., None] * np.uint8([0, 20, 200]) + np.uint8(8)
    for image, axes, stain in [
        (glowing, "yxc", "he"),
        (np.stack([slide()] * 2), "zyxc", "auto"),
        (np.zeros((5, 9, 9)), "cyx", "ihc"),
    ]:
        with pytest.raises(InputError, match="tilegraph kmeans"):
            run("slide", image, tmp_path / "out", axes=axes, stain=stain)
        assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("kind", ["small picture", "geojson"])
def test_a_mask_replaces_detection(tmp_path, kind):
    mask = tmp_path / ("mask.geojson" if kind == "geojson" else "mask.png")
    rings = [[[0, 0], [200, 0], [200, 320], [0, 320]], [[40, 40], [80, 40], [80, 80], [40, 80]]]
    expected = np.zeros((320, 400), bool)
    expected[:, :200], expected[40:80, 40:80] = True, False
    if kind == "geojson":
        mask.write_text(json.dumps({"type": "Polygon", "coordinates": rings}), "utf-16")
    else:
        Picture.fromarray(expected[::8, ::8]).save(mask)
    result = run("slide", slide(), tmp_path / "out", mpp=0.5, mask=mask, tile=128)
    np.testing.assert_array_equal(result.array("classes") > 0, expected)
    assert 0 < result.summary["nuclei"] < layout()[1].max()


def test_a_mask_of_another_shape_is_refused(tmp_path):
    with pytest.raises(InputError, match="not the shape of the image"):
        run("slide", slide(), tmp_path / "out", mask=np.ones((100, 50), np.uint8))


def test_glass_is_never_decoded_at_a_fine_level():
    class Watched(ArrayRaster):
        def read(self, region):
            self.seen[region.slices] = True
            return super().read(region)

    full = np.full((3, 1, 6144, 6144), GLASS, np.uint8)
    full[:, 0, 100:420, 100:500] = slide().transpose(2, 0, 1)
    levels = [Watched(full[..., ::n, ::n]) for n in (1, 4, 8)]
    for level in levels:
        level.seen = np.zeros(level.shape, bool)
    image = Image(Meta(6144, 6144, full.dtype, 3, mpp=(0.5, 0.5)), tuple(levels))
    context = Context(Engine(tile=(1, 2048, 2048)), image)
    tissue(Context(context.engine.scoped("tissue"), image, context.findings), TissueParams())
    (stage,) = load_recipe("nuclei").stages
    stage.step.run(context, stage.params)
    assert levels[0].seen[0, 260, 270]
    assert levels[0].seen.sum() <= 512**2
    assert levels[1].seen.sum() <= 256**2


def test_the_cmu_slide(data):
    image = tifffile.imread(data / "slides/CMU-1-Small-Region.svs")
    mask, stained = found(data / "slides/CMU-1-Small-Region.svs"), np.ptp(image, axis=2) > 30
    assert mask[stained].mean() > 0.97
    assert (
        mask[
            ndimage.distance_transform_edt(~stained[::4, ::4]).repeat(4, 0).repeat(4, 1)[:-1] > 25
        ].mean()
        < 0.005
    )


def test_pale_fragments_and_fat_are_kept(data):
    pale = tifffile.imread(data / "slides/1065626.svs", level=1).astype(int)
    mask = found(data / "slides/1065626.svs", level=2)[: len(pale)]
    assert mask[np.ptp(pale, axis=2) > 20].mean() > 0.95
    assert mask.mean() < 0.015
    assert found(data / "tissue/ki67_region.png", None).mean() > 0.95


@pytest.mark.parametrize("mpp", [15.5, None])
def test_printed_marks_and_coverslip_edges_are_not_tissue(data, mpp):
    image = np.asarray(Picture.open(data / "tissue/overview_with_marks.jpg")).astype(int)
    mask = found(data / "tissue/overview_with_marks.jpg", mpp)
    assert mask[image[..., 0] - image[..., 1] > 25].mean() > 0.97
    assert not mask[210:370, 120:250].any()  # the crosses
    mask[240:260, 1255:1272] = False  # a speck of eosin-stained debris lies beside the second
    assert not mask[200:360, 1220:1380].any()
    assert mask[:230, 750:].mean() < 0.002  # the slide's end
    assert mask[1000:, :60].mean() < 0.01  # the coverslip's edge


def streaked(image, colour, rows):
    """With a synthetic stroke of pen: translucent, soft at its edges and uneven along its way."""
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=image.shape[:2]), (3, 12))
    stroke = np.zeros(noise.shape)
    stroke[rows] = 1
    amount = ndimage.gaussian_filter(stroke, 3) * (1 + 0.08 * noise / noise.std())
    return (image * (np.array(colour) / 245) ** amount[..., None]).astype(np.uint8)


@pytest.mark.parametrize("colour", [(30, 60, 170), (60, 60, 140), (40, 130, 160), (10, 10, 35)])
def test_streaky_pen_is_not_tissue(colour):
    image = streaked(
        np.pad(slide(), [(0, 160), (0, 0), (0, 0)], constant_values=GLASS), colour, np.s_[340:450]
    )
    assert overlap(found(image, 2), np.pad(layout()[0], [(0, 160), (0, 0)])) > 0.95


@pytest.mark.parametrize("cast", [(1, 0.95, 0.82), (0.85, 0.95, 1)], ids=["warm", "cold"])
def test_glass_under_a_tinted_lamp_is_glass(cast):
    assert overlap(found((slide() * cast).astype(np.uint8)), layout()[0]) > 0.95


@pytest.mark.parametrize(
    ("stain", "kept"),
    [((1.2, 0.96, 0.32), 0.99), ((1.7, 1, 0.28), 0.9)],
    ids=["blue haematoxylin", "the very colour of blue pen"],
)
def test_dense_blue_tissue_is_kept_on_the_coarsest_level(data, stain, kept):
    image = Picture.fromarray(tifffile.imread(data / "slides/CMU-1-Small-Region.svs")).reduce(16)
    density = np.log10(244 / np.asarray(image)).mean(2).clip(0)
    blue = (244 * 10 ** (-density[..., None] * stain)).astype(np.uint8)
    assert found(blue, 8)[density > 0.1].mean() > kept


@pytest.mark.parametrize("mpp", [2, 8])
def test_the_mask_of_a_marked_slide_ignores_the_tiling(tmp_path, mpp):
    image = streaked(slide("ihc"), (30, 60, 170), np.s_[100:170])
    image[250:, :90] = 0
    raster = ArrayRaster(np.ascontiguousarray(image.transpose(2, 0, 1)[:, None]))
    marked, masks = Image(Meta(320, 400, image.dtype, 3, mpp=(mpp, mpp)), (raster,)), []
    for engine in (engine_on(tmp_path, (1, 96, 96)), Engine()):
        context = Context(engine, marked)
        tissue(context, TissueParams())
        masks.append(context.findings.products[Tissue].mask.read_all())
    assert 0.1 < masks[0].mean() < layout()[0].mean() - 0.05
    assert_identical(*masks)


@pytest.mark.parametrize("padding", [0, 190])
def test_padding_is_no_tissue_and_takes_none_away(padding):
    image = np.full((700, 900, 3), padding, np.uint8)
    image[100:600, 100:400], image[100:600, 400:800] = (
        GLASS,
        samples.immunohistochemistry()[:500, :400],
    )
    expected = np.zeros(image.shape[:2], bool)
    expected[100:600, 400:800] = True
    assert overlap(found(image), expected) > 0.95


def test_masks_as_paint_programs_save_them(tmp_path):
    left = np.indices(slide().shape[:2])[1] < 100
    palette = Picture.fromarray(np.uint8(~left))
    palette.putpalette([255, 255, 255, 0, 0, 0])
    palette.save(tmp_path / "palette.png")
    Picture.fromarray(np.uint8(left[..., None] * [0, 0, 0, 255])).save(tmp_path / "paint.png")
    for name in ("palette", "paint"):
        result = run("slide", slide(), tmp_path / name, mpp=0.5, mask=tmp_path / f"{name}.png")
        assert result.summary["tissue_fraction"] == left.mean()
    (line := tmp_path / "line.geojson").write_text(
        '{"type":"LineString","coordinates":[[0,0],[9,9]]}'
    )
    with pytest.raises(InputError, match="no closed outline"):
        run("slide", slide(), tmp_path / "line", mask=line)
