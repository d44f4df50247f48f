"""Whole-slide formats, against OpenSlide and tifffile."""

import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openslide
import pytest
import tifffile
from PIL import Image as Pillow

from tests.io.formats import vendors
from tests.io.formats.reading import TISSUE, by_openslide, gap, pixels, planes
from tilegraph.errors import InputError
from tilegraph.io.formats.open import open_source
from tilegraph.io.formats.readers import Reading
from tilegraph.io.formats.vendor_slides import open_slide
from tilegraph.io.storage.files import InputFile
from tilegraph.region import Region

ODD = TISSUE[:331, :459]  # so that no level shrinks by a whole number


@pytest.mark.parametrize(("compression", "loss"), [(7, 16), (33003, 3), (33005, 0)])
def test_aperio_colours_and_levels(tmp_path, compression, loss):
    path = tmp_path / "slide.bin"
    vendors.aperio(path, ODD, compression)
    source = open_source(path)
    assert source.reader == "tifffile (Aperio SVS)" and not source.meta.warnings
    assert [level.shape for level in source.levels] == [(1, 331, 459), (1, 82, 114), (1, 20, 28)]
    assert gap(pixels(source), planes(ODD)) <= loss
    for level in range(3):
        assert gap(pixels(source, level), by_openslide(path, level)[:3]) <= (compression == 33003)


def test_bioformats_uses_the_code_of_ycbcr_for_rgb(tmp_path):
    options = {"compression": 33003, "compressionargs": {"reversible": True}, "tile": (64, 64)}
    tifffile.imwrite(tmp_path / "a.ome.tif", ODD[:64, :99], **options)
    assert gap(pixels(tmp_path / "a.ome.tif"), planes(ODD[:64, :99])) == 0


@pytest.mark.parametrize("subsampling", [(1, 1), (2, 1), (2, 2)])
def test_ycbcr_jpeg_tiles(tmp_path, subsampling):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, ODD, tile=(64, 64), compression="jpeg", subsampling=subsampling)
    assert gap(pixels(path), by_openslide(path)[:3]) == 0


@pytest.mark.parametrize(
    ("fields", "mpp"),
    [("MPP = 0,4990", 0.499), ("MPP = 0.25|Left = 3", 0.25), ("Left = 3", None), ("MPP = 0", None)],
)
def test_aperio_pixel_size(tmp_path, fields, mpp):
    vendors.aperio(tmp_path / "a.svs", ODD[:64, :64], fields=fields, factors=())
    assert open_source(tmp_path / "a.svs").meta.mpp == (mpp and (mpp, mpp))


@pytest.mark.parametrize(
    ("resolution", "unit", "mpp"),
    [
        ((72, 72), "inch", None),
        ((300, 300), "inch", None),
        ((28.35, 28.35), "centimeter", None),
        ((40000, 40000), "none", None),
        ((50800, 50800), "inch", (0.5, 0.5)),
        ((40000, 20000), "centimeter", (0.5, 0.25)),
    ],
)
def test_pixel_size_from_resolution(tmp_path, resolution, unit, mpp):
    tifffile.imwrite(tmp_path / "a.tif", ODD[:9, :9], resolution=resolution, resolutionunit=unit)
    assert open_source(tmp_path / "a.tif").meta.mpp == mpp


def test_a_plain_pyramid_with_uneven_steps_and_pictures_that_are_not_levels(tmp_path):
    path, options = tmp_path / "a.tif", {"metadata": None, "tile": (64, 64)}
    with tifffile.TiffWriter(path) as writer:
        writer.write(ODD, **options)
        writer.write(255 - vendors.shrunk(ODD, 2), description="Label", **options)
        writer.write(255 - vendors.shrunk(ODD, 3), metadata=None)
        writer.write(ODD[:100, :100], subfiletype=1, **options)
        for factor in 4, 10:
            writer.write(vendors.shrunk(ODD, factor), subfiletype=1, **options)
    source = open_source(path)
    assert len(source.levels) == 3
    assert gap(pixels(source, 2), planes(vendors.shrunk(ODD, 10))) == 0


@pytest.mark.parametrize("ome", [True, False])
def test_subifd_pyramid(tmp_path, ome):
    stack = np.moveaxis(ODD, 2, 0)[:2]
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=ome, bigtiff=True) as writer:
        writer.write(stack, subifds=2, tile=(64, 64), metadata={"axes": "CYX"})
        for step in 2, 4:
            options = {"subfiletype": 1, "tile": (64, 64), "metadata": {"axes": "CYX"}}
            writer.write(stack[:, ::step, ::step], **options)
    assert gap(pixels(tmp_path / "a.tif", 2), stack[:, None, ::4, ::4]) == 0


def test_philips(tmp_path):
    path = tmp_path / "a.tiff"
    vendors.philips(path, TISSUE[:320, :448])
    source = open_source(path)
    assert (source.reader, source.meta.mpp) == ("OpenSlide (philips)", (0.25, 0.25))
    assert source.levels[1].shape == (1, 160, 224)  # without its padding
    assert gap(pixels(source), planes(tifffile.imread(path, key=0))) == 0
    assert gap(pixels(source, 1), planes(tifffile.imread(path, key=1)[:160, :224])) == 0


def test_leica_is_white_where_nothing_was_scanned(tmp_path):
    vendors.leica(tmp_path / "a.scn", TISSUE, 40)
    source = open_source(tmp_path / "a.scn")
    assert (source.reader, source.meta.mpp) == ("OpenSlide (leica)", (0.5, 0.5))
    expected = np.pad(TISSUE, [(40, 40), (40, 40), (0, 0)], constant_values=255)
    assert gap(pixels(source), planes(expected)) == 0


def test_a_fluorescence_mirax_is_not_taken_for_colour_in_silence(tmp_path):
    vendors.mirax(tmp_path / "a.mrxs", TISSUE[:128, :192], skipped=1)
    assert not open_source(tmp_path / "a.mrxs").meta.warnings
    index = tmp_path / "a" / "Slidedat.ini"
    kind = "[GENERAL]\nSLIDE_TYPE=SLIDE_TYPE_FLUORESCENCE"
    index.write_text(index.read_text().replace("[GENERAL]", kind))
    assert "fluorescence" in open_source(tmp_path / "a.mrxs").meta.warnings[0]


def test_mirax(tmp_path):
    path, image = tmp_path / "a.mrxs", TISSUE[:128, :192].copy()
    vendors.mirax(path, image, skipped=1)
    image[:64, 64:128] = 255
    for given in path, tmp_path / "a":
        source = open_source(given)
        assert (source.reader, source.meta.mpp) == ("OpenSlide (mirax)", (0.25, 0.24))
        assert gap(pixels(source), planes(image)) == 0
    (tmp_path / "a" / "Data0000.dat").write_bytes(
        b"lost" + (tmp_path / "a" / "Data0000.dat").read_bytes()[4:]
    )
    assert open_source(path).fingerprint != source.fingerprint
    with pytest.raises(InputError, match=r"a\.mrxs: level 0 is damaged at x 0-192"):
        pixels(path)
    shutil.rmtree(tmp_path / "a")
    with pytest.raises(InputError, match="its folder a must be beside it"):
        open_source(path)


def test_openslide_levels_with_a_fractional_factor_stay_in_place(tmp_path):
    path, wide = tmp_path / "a.svs", np.tile(TISSUE[:131], (1, 5, 1))[:, :2507]
    vendors.aperio(path, wide, factors=(4,))
    source = open_slide(InputFile.at(path, "a.svs"), Reading("TIFF"))
    assert source.levels[1].factor != 4
    far = np.s_[..., 520:-1]
    stored, found = pixels(path, 1).astype(int), pixels(source, 1)
    errors = [np.abs(np.roll(stored, shift, 3) - found)[far].mean() for shift in (-1, 0, 1)]
    assert errors[1] < min(errors[0], errors[2]) / 4


def test_threads_and_pickling(tmp_path):
    vendors.aperio(tmp_path / "a.svs", ODD)
    sent = pickle.dumps(open_source(tmp_path / "a.svs").levels[0])
    raster, whole = pickle.loads(sent), by_openslide(tmp_path / "a.svs")[:3]
    pieces = list(Region.of(raster.shape).pieces((1, 50, 70)))
    with ThreadPoolExecutor(4) as pool:
        for piece, block in zip(pieces, pool.map(raster.read, pieces), strict=True):
            assert gap(block, whole[:, *piece.slices]) == 0
    assert len(sent) < 1000


@pytest.mark.parametrize(
    ("name", "levels", "mpp"),
    [
        ("CMU-1-Small-Region.svs", 1, 0.499),
        ("1065626.svs", 2, 0.5026),
        ("test3-DAPI.ndpi", 4, 0.2282),
        ("synthetic_boxes.tiff", 4, None),
    ],
)
def test_real_slides_agree_with_openslide(data, tmp_path, name, levels, mpp):
    path = data / "slides" / name
    source = open_source(shutil.copy(path, tmp_path / "no suffix"))
    assert len(source.levels) == levels and source.meta.rgb and not source.meta.warnings
    assert source.meta.mpp == (mpp and pytest.approx((mpp, mpp), abs=1e-4))
    with openslide.OpenSlide(path) as slide:
        for number, level in enumerate(source.levels):
            assert level.shape[:0:-1] == slide.level_dimensions[number]
            size = [min(n, 1200) for n in level.shape[1:]]
            y, x = (0, 0) if number else np.subtract(level.shape[1:], size) // 2
            expected = planes(slide.read_region((x, y), number, size[::-1]))[:3]
            found = level.read(Region((0, y, x), (1, y + size[0], x + size[1])))
            assert gap(found, expected) <= (name == "1065626.svs")


@pytest.mark.parametrize(
    ("name", "names"),
    [
        ("small_vectra.qptiff", ("DAPI", "FITC", "Cy3")),
        ("jp2k_1chnl.tif", ("Alexa Fluor 488",)),
    ],
)
def test_real_fluorescence(data, name, names):
    source = open_source(data / "slides" / name)
    assert (source.meta.channel_names, source.meta.rgb) == (names, False)
    found = pixels(source)
    assert gap(found.squeeze(), tifffile.imread(data / "slides" / name)) == 0
    assert found.max() <= source.meta.white
    if len(names) == 3:
        assert gap(found[:1], planes(Pillow.open(data / "slides" / name))) == 0


def test_real_dicom_from_its_folder_or_any_file(data, tmp_path):
    folder = data / "slides" / "dicom_CMU-1-Small-Region"
    sources = [open_source(path) for path in (folder, *folder.iterdir())]
    assert len({(s.reader, s.meta, s.fingerprint) for s in sources}) == 1
    assert sources[0].meta.mpp == (0.499, 0.499)
    original = open_source(data / "slides" / "CMU-1-Small-Region.svs").levels[0]
    difference = sources[0].levels[0].read_all().astype("i2") - original.read_all()
    assert np.abs(difference).mean() < 5  # it was compressed a second time
    other = data / "slides" / "dicom_camelyon_jpeg" / "camelyon_jpeg.dcm"
    assert gap(pixels(other.parent), by_openslide(other)[:3]) == 0
    for path in other, *folder.iterdir():
        shutil.copyfile(path, tmp_path / path.name)
    with pytest.raises(InputError, match="more than one DICOM slide"):
        open_source(tmp_path)
    assert open_source(tmp_path / other.name).fingerprint == open_source(other).fingerprint


@pytest.mark.parametrize(
    "name",
    [
        "CMU-1-Small-Region.svs",
        "test3-DAPI.ndpi",
        "small_vectra.qptiff",
        "dicom_camelyon_jpeg/camelyon_jpeg.dcm",
    ],
)
@pytest.mark.parametrize("kept", [0.01, 0.5, 0.9, 0.99])
def test_real_slides_cut_short(data, tmp_path, name, kept):
    content = (data / "slides" / name).read_bytes()
    cut = tmp_path / f"cut.{name.rpartition('.')[2]}"
    cut.write_bytes(content[: int(len(content) * kept)])
    with pytest.raises(InputError, match=r"cut\.\w+: .*(truncated|incomplete)"):
        open_source(cut)
