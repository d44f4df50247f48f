"""PNG, JPEG and the other formats that hold one picture."""

import struct
import tracemalloc
import zlib

import imagecodecs
import numpy as np
import pytest
from PIL import Image as Pillow
from PIL import ImageOps

from tests.io.formats.reading import TISSUE, gap, noise, overwrite, pixels, planes
from tilegraph.errors import InputError
from tilegraph.io.formats.open import open_source
from tilegraph.io.formats.pictures import png_read

RGB = TISSUE[:61, :83]


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr("tilegraph.io.image.streams.BAND_BYTES", 2000)  # many bands
    return tmp_path / "picture.dat"


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_png_at_full_depth(path, dtype, channels):
    image = np.dstack([RGB, RGB[::-1, :, 0]])[..., :channels].astype(dtype)
    image = image * (np.iinfo(dtype).max // 256 or 1) + noise(image.shape, dtype, 1)
    path.write_bytes(imagecodecs.png_encode(image.squeeze()))
    meta = open_source(path).meta
    assert (meta.rgb, meta.alpha) == (channels > 2, channels in (2, 4))
    assert gap(pixels(path), planes(image)) == 0


@pytest.mark.parametrize("colours", [2, 4, 16, 200])
@pytest.mark.parametrize("options", [{}, {"transparency": 1}])
def test_palette_png_by_colour_and_by_index(path, colours, options):
    Pillow.fromarray(RGB).quantize(colours).save(path, "PNG", **options)
    picture = Pillow.open(path)
    assert gap(pixels(path), planes(picture.convert("RGBA" if options else "RGB"))) == 0
    assert gap(pixels(path, indexed=True), planes(picture)) == 0


def test_png_with_one_bit_or_one_transparent_colour(path):
    Pillow.fromarray(RGB[..., 0] > 150).save(path, "PNG")
    assert gap(pixels(path), planes((RGB[..., 0] > 150) * 255)) == 0
    Pillow.fromarray(RGB).save(path, "PNG", transparency=tuple(RGB[5, 5].tolist()))
    assert gap(pixels(path), planes(Pillow.open(path).convert("RGBA"))) == 0


@pytest.mark.parametrize("size", [(1, 1), (3, 2), (61, 83)])
def test_interlaced_png(path, size):
    image = RGB[: size[0], : size[1]]
    passes = (image[y::down, x::across] for y, x, down, across in png_read._PASSES)
    lines = b"".join(b"\0" + row.tobytes() for part in passes for row in part if row.size)
    header = struct.pack(">IIBBBBB", *size[::-1], 8, 2, 0, 0, 1)
    chunks = (b"IHDR", header), (b"IDAT", zlib.compress(lines)), (b"IEND", b"")
    path.write_bytes(png_read.SIGNATURE + b"".join(png_read.chunk(*each) for each in chunks))
    assert gap(pixels(path), planes(Pillow.open(path))) == 0


def test_a_large_png_is_read_in_bounded_memory(path, monkeypatch):
    monkeypatch.setattr("tilegraph.io.image.streams.BAND_BYTES", 2**18)
    Pillow.new("L", (4000, 4000), 9).save(path, "PNG", compress_level=1)
    source = open_source(path)
    tracemalloc.start()
    total = sum(int(block.sum()) for _, block in source.stream())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 9 * 4000**2 and peak < 4000**2 / 4


@pytest.mark.parametrize(
    ("kind", "mode"),
    [
        *(("JPEG", mode) for mode in ("L", "RGB", "CMYK")),
        *(("BMP", mode) for mode in ("1", "P", "RGB")),
        *(("PPM", mode) for mode in ("L", "RGB")),
        ("GIF", "P"),
        ("WEBP", "RGB"),
        ("JPEG2000", "RGB"),
    ],
)
def test_other_formats_agree_with_pillow(path, kind, mode):
    Pillow.fromarray(RGB).convert(mode).save(path, kind)
    expected = Pillow.open(path).convert("L" if mode in "1L" else "RGB")
    assert gap(pixels(path), planes(expected)) == 0


def test_deep_jpeg2000_is_not_cut_to_eight_bits(path):
    image = noise((20, 30, 3), "u2", 4095)
    path.write_bytes(imagecodecs.jpeg2k_encode(image, reversible=True, bitspersample=12))
    assert open_source(path).meta.bits == 12 and gap(pixels(path), planes(image)) == 0


@pytest.mark.parametrize("kind", ["JPEG", "PNG"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation(path, kind, orientation):
    exif = Pillow.Exif()
    exif[274] = orientation
    Pillow.fromarray(RGB).save(path, kind, exif=exif, dpi=(50800, 25400))
    assert gap(pixels(path), planes(ImageOps.exif_transpose(Pillow.open(path)))) == 0
    assert open_source(path).meta.mpp == ((0.5, 1) if orientation > 4 else (1, 0.5))


@pytest.mark.parametrize("kind", ["JPEG", "PNG"])
def test_72_dpi_is_no_pixel_size(path, kind):
    Pillow.fromarray(RGB).save(path, kind, dpi=(72, 72))
    assert open_source(path).meta.mpp is None


@pytest.mark.parametrize("kind", ["JPEG", "PNG"])
@pytest.mark.parametrize("kept", [0.01, 0.5, 0.99])
def test_truncated(path, kind, kept):
    Pillow.fromarray(RGB).save(path, kind)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * kept)])
    with pytest.raises(InputError, match=r"picture\.dat: a truncated"):
        open_source(path)


@pytest.mark.parametrize("kind", ["JPEG", "PNG"])
def test_overwritten(path, kind):
    Pillow.fromarray(TISSUE).save(path, kind)
    overwrite(path, path.stat().st_size // 2, bytes(1000))
    with pytest.raises(InputError, match=r"picture\.dat: .* damaged"):
        pixels(path)


@pytest.mark.parametrize(("side", "cause"), [(2**30, "too large"), (10**5, "ends before")])
def test_a_png_header_that_promises_too_much(path, side, cause):
    rest = png_read.chunk(b"IDAT", zlib.compress(bytes(99))) + png_read.chunk(b"IEND", b"")
    path.write_bytes(png_read.start(side, side, 8, 2) + rest)
    with pytest.raises(InputError, match=cause):
        open_source(path)


def test_a_jpeg_header_that_promises_too_much(path):
    Pillow.fromarray(RGB).save(path, "JPEG")
    overwrite(path, path.read_bytes().index(b"\xff\xc0") + 5, struct.pack(">HH", 65000, 65000))
    with pytest.raises(InputError, match="too large"):
        open_source(path)


@pytest.mark.parametrize(("magic", "channels", "top"), [(5, 1, 4095), (6, 3, 1023), (6, 3, 65535)])
def test_deep_pgm_and_ppm_keep_their_values(tmp_path, magic, channels, top):
    values = noise((9, 7, channels), "u2", top)
    (tmp_path / "a").write_bytes(
        f"P{magic}\n7 9\n{top}\n".encode() + values.astype(">u2").tobytes()
    )
    np.testing.assert_array_equal(pixels(tmp_path / "a"), planes(values))
    assert open_source(tmp_path / "a").meta.white == top
