"""Layouts, sample formats and colour spaces of TIFF."""

import tracemalloc

import numpy as np
import pytest
import tifffile
from PIL import Image as Pillow
from PIL import ImageOps

from tests.io.formats.reading import TISSUE, gap, noise, overwrite, pixels, planes, retag, tile_span
from tilegraph.errors import InputError
from tilegraph.io.formats.open import open_source

RGB = TISSUE[:70, :90]
LAYOUTS = [
    {},
    {"tile": (32, 48)},
    {"rowsperstrip": 7, "compression": "lzw"},
    {"tile": (16, 16), "compression": "zlib", "predictor": True, "bigtiff": True},
    {"compression": "zstd", "byteorder": ">"},
    {"byteorder": ">"},
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "Gewebe größe 1.TIF"


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "f2", "f4", "f8"])
def test_values_are_kept(path, layout, dtype):
    image = noise((50, 70), dtype)
    tifffile.imwrite(path, image, **layout)
    assert gap(pixels(path), planes(image)) == 0


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("channels", [3, 5, 40])
def test_every_channel_is_kept(path, layout, planar, channels):
    image = noise((40, 50, channels), "u2")
    tifffile.imwrite(
        path,
        np.moveaxis(image, 2, 0) if planar else image,
        photometric="rgb" if channels == 3 else "minisblack",
        planarconfig="separate" if planar else "contig",
        **layout,
    )
    source = open_source(path)
    assert gap(pixels(source), planes(image)) == 0
    assert (source.meta.rgb, source.meta.alpha) == (channels == 3, False)


def test_one_pixel(path):
    tifffile.imwrite(path, np.array([[7]], "u1"))
    assert pixels(path).tolist() == [[[[7]]]]


@pytest.mark.parametrize("mode", ["1", "L", "P", "LA", "RGBA", "CMYK", "YCbCr"])
@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
def test_colour_spaces_agree_with_pillow(path, mode, compression):
    picture = Pillow.fromarray(np.dstack([RGB, noise(RGB.shape[:2])]))
    picture = (picture if "A" in mode else picture.convert("RGB")).convert(mode)
    picture.save(path, "TIFF", compression=compression)
    shown = {"1": "L", "P": "RGB", "CMYK": "RGB", "YCbCr": "RGB"}.get(mode, mode)
    source = open_source(path)
    assert gap(pixels(source), planes(picture.convert(shown))) <= (mode == "YCbCr")
    assert (source.meta.rgb, source.meta.alpha) == ("RGB" in shown, "A" in shown)
    if mode == "P":
        assert gap(pixels(path, indexed=True), planes(picture)) == 0


def test_black_ink_darkens(path):
    inks = noise((20, 30, 4))
    tifffile.imwrite(path, inks, photometric="separated")
    assert gap(pixels(path), planes(Pillow.open(path).convert("RGB"))) <= 1


def test_white_is_zero(path):
    tifffile.imwrite(path, RGB[..., 0], photometric="miniswhite")
    assert gap(pixels(path), planes(Pillow.open(path))) == 0
    assert gap(pixels(path), planes(255 - RGB[..., 0])) == 0


def test_premultiplied_colour_is_restored(path):
    opacity = np.full((*RGB.shape[:2], 1), 128, "u1")
    stored = np.dstack([np.rint(RGB * (128 / 255)).astype("u1"), opacity])
    tifffile.imwrite(path, stored, photometric="rgb", extrasamples=["assocalpha"])
    assert gap(pixels(path), planes(np.dstack([RGB, opacity]))) <= 1


def test_four_unnamed_planes_are_not_colour_and_opacity(path):
    tifffile.imwrite(path, noise((4, 20, 30), "u2"), photometric="rgb", planarconfig="separate")
    meta = open_source(path).meta
    assert (meta.channels, meta.rgb, meta.alpha) == (4, False, False)


def test_a_lookup_table_in_imagej_is_only_for_display(path):
    tifffile.imwrite(path, RGB[..., 0], imagej=True, colormap=noise((3, 256), "u2"))
    assert gap(pixels(path), planes(RGB[..., 0])) == 0


@pytest.mark.parametrize(
    "options",
    [
        {"bitspersample": 12},
        {"extratags": [(281, "H", 1, 4095)]},
        {"ome": True, "metadata": {"SignificantBits": 12}},
    ],
)
def test_twelve_bits_in_sixteen(path, options):
    image = noise((20, 30), "u2", 4095)
    tifffile.imwrite(path, image, **options)
    assert open_source(path).meta.white == 4095
    assert gap(pixels(path), planes(image)) == 0


def test_a_stated_depth_that_the_values_exceed_is_ignored(path):
    tifffile.imwrite(path, noise((20, 30), "u2"), ome=True, metadata={"SignificantBits": 12})
    assert open_source(path).meta.white == 65535


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(path, orientation):
    tifffile.imwrite(path, RGB, tile=(32, 32), extratags=[(274, "H", 1, orientation)])
    picture = Pillow.fromarray(RGB)
    picture.getexif()[274] = orientation
    assert gap(pixels(path), planes(ImageOps.exif_transpose(picture))) == 0


@pytest.mark.parametrize("order", ["TZCYX", "CZTYX", "ZTCYX"])
def test_ome_axes_names_and_units(path, order):
    image = noise((2, 3, 4, 20, 30), "u2")  # t, z, c
    names = ["DAPI", "CD8 <µ>", "Ki-67", "PanCK"]
    fields = {"axes": order, "Channel": {"Name": names}, "PhysicalSizeZ": 2, "PhysicalSizeY": 0.5}
    fields |= {"PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm"}
    fields |= {"TimeIncrement": 40, "TimeIncrementUnit": "ms"}
    stored = image.transpose(["TZCYX".index(axis) for axis in order])
    tifffile.imwrite(path, stored, ome=True, photometric="minisblack", metadata=fields)
    source = open_source(path)
    meta = source.meta
    assert gap(pixels(source), np.moveaxis(image, 2, 0).reshape(4, 6, 20, 30)) == 0
    assert (meta.frames, meta.slices, meta.mpp, meta.slice_um) == (2, 3, (0.5, 0.25), 2)
    assert (meta.fps, meta.channel_names, meta.warnings) == (25, tuple(names), ())


@pytest.mark.parametrize("truncate", [False, True])  # as ImageJ saves a stack over 4 GB
def test_imagej_hyperstack(path, truncate):
    image = noise((5, 2, 20, 30), "u2")
    fields = {"axes": "ZCYX", "unit": "micron", "spacing": 1.5, "Labels": ["DNA", "actin"] * 5}
    options = {"resolution": (4, 2), "truncate": truncate, "byteorder": ">"}
    tifffile.imwrite(path, image, imagej=True, metadata=fields, **options)
    meta = open_source(path).meta
    assert (meta.mpp, meta.slice_um, meta.channel_names) == ((0.5, 0.25), 1.5, ("DNA", "actin"))
    assert gap(pixels(path), image.swapaxes(0, 1)) == 0


@pytest.mark.parametrize("metadata", [None, {}])
def test_a_stack_written_page_by_page_says_what_was_assumed(path, metadata):
    stack = noise((6, 20, 30))
    with tifffile.TiffWriter(path) as writer:
        for page in stack:
            writer.write(page, metadata=metadata)
    meta = open_source(path).meta
    assert meta.axes == "zyx" and "--axes" in meta.warnings[0]
    assert gap(pixels(path), stack[None]) == 0
    told = open_source(path, axes="cyx")
    assert not told.meta.warnings and gap(pixels(told), stack[:, None]) == 0
    assert open_source(path, axes="tyx").meta.frames == 6


def test_an_array_saved_with_its_channels_last(path):
    image = noise((40, 50, 7), "u2")
    tifffile.imwrite(path, image)
    assert gap(pixels(path), planes(image)) == 0
    assert gap(pixels(path, axes="zyx"), image[None]) == 0


def test_tiles_with_depth(path):
    volume = noise((20, 40, 50))
    tifffile.imwrite(path, volume, tile=(16, 16, 16), volumetric=True, photometric="minisblack")
    assert gap(pixels(path), volume[None]) == 0


def test_an_ome_tiff_in_two_files(tmp_path):
    image = noise((2, 20, 30))
    links = "".join(
        f'<TiffData FirstC="{c}" IFD="0"><UUID FileName="{c}.tif">urn:uuid:{c}</UUID></TiffData>'
        for c in range(2)
    )
    sizes = 'SizeX="30" SizeY="20" SizeC="2" SizeZ="1" SizeT="1" DimensionOrder="XYCZT"'

    def save(c):
        xml = f'<OME UUID="urn:uuid:{c}"><Image><Pixels {sizes}>{links}</Pixels></Image></OME>'
        tifffile.imwrite(tmp_path / f"{c}.tif", image[c], description=xml, metadata=None)

    save(0)
    with pytest.raises(InputError, match=r"0\.tif: incomplete.*1\.tif"):
        open_source(tmp_path / "0.tif")
    save(1)
    before = open_source(tmp_path / "0.tif")
    assert gap(pixels(before), image[:, None]) == 0
    image[1] //= 2
    save(1)
    assert open_source(tmp_path / "0.tif").fingerprint != before.fingerprint
    assert gap(pixels(tmp_path / "0.tif"), image[:, None]) == 0


def test_of_several_images_the_largest_is_read_and_the_rest_are_mentioned(path):
    with tifffile.TiffWriter(path, ome=True) as writer:
        writer.write(RGB[:20, :20], metadata={"PhysicalSizeX": 9})
        writer.write(RGB, metadata={"PhysicalSizeX": 0.5})
        writer.write(TISSUE, metadata={"Name": "macro image"})
    source = open_source(path)
    assert gap(pixels(source), planes(RGB)) == 0
    assert source.meta.mpp == (0.5, 0.5) and "2 images" in source.meta.warnings[0]


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "zlib"},
        {"compression": "zlib", "predictor": True, "byteorder": ">"},
        {"compression": "lzw", "predictor": True},
    ],
)
@pytest.mark.parametrize("planar", ["contig", "separate"])
def test_one_huge_strip(path, options, planar, monkeypatch):
    monkeypatch.setattr("tilegraph.io.image.streams.BAND_BYTES", 2**18)
    image = np.tile(TISSUE[:50, :50].astype("u2") * 200, (22, 21, 1))
    stored = image if planar == "contig" else np.moveaxis(image, 2, 0)
    tifffile.imwrite(
        path, stored, photometric="rgb", planarconfig=planar, rowsperstrip=1100, **options
    )
    source = open_source(path)
    assert not source.levels and gap(pixels(source), planes(image)) == 0
    if options["compression"] == "zlib":
        tracemalloc.start()
        assert sum(1 for _ in source.stream()) > 20
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < image.nbytes / 2


def test_one_huge_uncompressed_strip_is_read_in_place(path):
    image = noise((1500, 2000))
    tifffile.imwrite(path, image, rowsperstrip=1500)
    assert open_source(path).levels and gap(pixels(path), planes(image)) == 0


@pytest.mark.parametrize(
    ("image", "blank"),
    [(RGB, [255] * 3), (RGB[..., 0], [0]), (np.dstack([RGB, RGB[..., 0]]), [255, 255, 255, 0])],
)
def test_a_missing_tile_is_background(path, image, blank):
    tifffile.imwrite(path, image, tile=(32, 32), compression="zlib")
    retag(path, TileByteCounts=[tile_span(path, k)[1] * (k != 1) for k in range(9)])
    expected = planes(image).copy()
    expected[:, 0, :32, 32:64] = np.reshape(blank, (-1, 1, 1))
    assert gap(pixels(path), expected) == 0


@pytest.mark.parametrize("compression", ["jpeg", "zlib", "jpeg2000"])
def test_a_damaged_tile_is_named(path, compression):
    tifffile.imwrite(path, TISSUE, tile=(128, 128), compression=compression)
    start, length = tile_span(path, 6)
    at = 0 if compression == "jpeg2000" else length // 2  # whose pixel data has no redundancy
    overwrite(path, start + at, bytes(length - at))
    with pytest.raises(InputError, match=r"größe 1\.TIF: the tile at x 256, y 128 .* damaged"):
        pixels(path)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"imagej": True},
        {"imagej": True, "truncate": True},
        {"truncate": True},
        {"ome": True},
        {"tile": (16, 16)},
    ],
)
@pytest.mark.parametrize("kept", [0.001, 0.1, 0.25, 0.5, 0.9])
def test_a_truncated_stack_is_refused_not_shortened(path, options, kept):
    tifffile.imwrite(path, noise((6, 40, 50)), **options)
    content = path.read_bytes()
    path.write_bytes(content[: int(len(content) * kept)])
    with pytest.raises(InputError, match=r"TIF: .*truncated"):
        open_source(path)


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
def test_a_slice_that_kept_the_description_of_its_stack(path, compression):
    description = "ImageJ=1.54\nimages=9\nslices=9\n"
    Pillow.fromarray(RGB[..., 0]).save(path, compression=compression, description=description)
    assert gap(pixels(path), planes(RGB[..., 0])) == 0


def test_a_pyramid_with_only_its_first_page_described(path):
    with tifffile.TiffWriter(path) as writer:
        writer.write(RGB, tile=(16, 16))
        writer.write(RGB[::2, ::2], tile=(16, 16), subfiletype=1, metadata=None)
    assert gap(pixels(path, 1), planes(RGB[::2, ::2])) == 0


def test_planes_that_were_never_written(path):
    tifffile.imwrite(path, RGB[..., 0], ome=True)
    xml = tifffile.tiffcomment(path)
    tifffile.tiffcomment(path, xml.replace('SizeT="1"', 'SizeT="3"'))
    assert "2 of its 3 planes" in open_source(path).meta.warnings[0]
    assert gap(pixels(path)[0], np.multiply.outer([1, 0, 0], RGB[..., 0])) == 0
    tifffile.tiffcomment(path, xml.replace('SizeT="1"', 'SizeT="2000000000"'))
    with pytest.raises(InputError, match="too large"):
        open_source(path)


@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        ({"ImageWidth": 2**31, "ImageLength": 2**31}, "too large"),
        ({"ImageWidth": 2**20, "ImageLength": 2**20}, "too few tiles"),
        ({"TileWidth": 2**20, "TileLength": 2**20}, "too large"),
        ({"SamplesPerPixel": 60000}, "too large"),
        ({"ImageWidth": 0}, "empty|damaged"),
        ({"Compression": 9}, "compression"),
        ({"PhotometricInterpretation": 8}, "CIELAB"),
    ],
)
def test_an_impossible_header_is_refused_at_once(path, tags, cause):
    tifffile.imwrite(path, RGB[..., 0], tile=(32, 32), compression="zlib", metadata=None)
    retag(path, **tags)
    tracemalloc.start()
    with pytest.raises(InputError, match=cause):
        open_source(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


def test_imagej_s_signed_values_and_unwritten_spacing(tmp_path):
    values = noise((3, 20, 30), "i2")
    about = {"axes": "ZYX", "unit": "um", "cf": 0, "c0": -32768.0, "c1": 1.0}
    stored = (values.astype(int) + 32768).astype("u2")
    tifffile.imwrite(tmp_path / "a.tif", stored, imagej=True, resolution=(4, 4), metadata=about)
    np.testing.assert_array_equal(pixels(tmp_path / "a.tif")[0], values)
    assert open_source(tmp_path / "a.tif").meta.slice_um == 1


@pytest.mark.parametrize(
    ("channel", "names"),
    [
        ({"Name": ["405", "488", "561"]}, ("405", "488", "561")),
        ({"Name": ["Ch1", "Ch2", "Ch3"], "Fluor": ["DAPI", "GFP", "RFP"]}, ("DAPI", "GFP", "RFP")),
    ],
)
def test_three_named_channels_are_not_taken_for_colour(tmp_path, channel, names):
    about = {"axes": "CYX", "Channel": channel}
    tifffile.imwrite(
        tmp_path / "a.ome.tif", noise((3, 20, 30)), photometric="minisblack", metadata=about
    )
    meta = open_source(tmp_path / "a.ome.tif").meta
    assert (meta.rgb, meta.channel_names) == (False, names)


def test_the_image_is_not_a_larger_reduced_page_nor_passed_over_for_its_name(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(RGB, metadata=None)
        tiff.write(TISSUE, subfiletype=1, metadata=None)
    np.testing.assert_array_equal(pixels(tmp_path / "a.tif"), planes(RGB))
    with tifffile.TiffWriter(tmp_path / "b.ome.tif") as tiff:
        tiff.write(RGB, metadata={"Name": "preview"})
        tiff.write(TISSUE, metadata={"Name": "Label-free scan"})
    np.testing.assert_array_equal(pixels(tmp_path / "b.ome.tif"), planes(TISSUE))


def test_an_ome_tiff_described_by_a_companion_file(tmp_path):
    stack, uuid = noise((3, 20, 30), "u2"), "urn:uuid:00000000-0000-4000-8000-000000000001"
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    head = f'<?xml version="1.0"?><OME xmlns="{schema}" UUID="{uuid}">'
    pointer = f'{head}<BinaryOnly MetadataFile="a.companion.ome" UUID="{uuid}"/></OME>'
    tifffile.imwrite(
        tmp_path / "a.tif", stack, photometric="minisblack", description=pointer, metadata=None
    )
    with pytest.raises(InputError, match="ome, which describes it"):
        open_source(tmp_path / "a.tif")
    (tmp_path / "a.companion.ome").write_text(
        f'{head}<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" '
        'SizeX="30" SizeY="20" SizeZ="3" SizeC="1" SizeT="1"><Channel ID="Channel:0:0"/>'
        f'<TiffData PlaneCount="3"><UUID FileName="a.tif">{uuid}</UUID></TiffData>'
        "</Pixels></Image></OME>"
    )
    assert open_source(tmp_path / "a.tif").meta.axes == "zyx"
    np.testing.assert_array_equal(pixels(tmp_path / "a.tif")[0], stack)
