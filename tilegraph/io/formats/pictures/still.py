"""JPEG and the other picture formats, each picture of which is decoded whole."""

import warnings
from functools import partial
from typing import IO, Any

import numpy as np
from PIL import Image as Pillow
from PIL import ImageSequence

from tilegraph.io.formats.pictures.jpeg import decode_jpeg
from tilegraph.io.formats.readers import Reading
from tilegraph.io.image import Meta, Source, calibration
from tilegraph.io.image.limits import check_piece, check_size
from tilegraph.io.image.pixels import upright, upright_meta
from tilegraph.io.image.streams import Bands, Streamed, whole_bands
from tilegraph.io.storage import fingerprint
from tilegraph.io.storage.files import InputFile, blamed_on
from tilegraph.region import Region

_DTYPES = {"I;16": "u2", "I": "u2", "F": "f4"}


def open_still(file: InputFile, reading: Reading) -> Source:
    kind = reading.kind  # the table of readers uses Pillow's names
    with blamed_on(file.name, f"a truncated or damaged {kind} file"), file.open() as handle:
        picture = _header(handle, kind)
        if kind in ("GIF", "PNG", "WEBP") and picture.is_animated:
            return _animation(file, kind, picture)
        (width, height), mode = picture.size, _mode(picture, reading.indexed)
        dtype, bits = np.dtype(_DTYPES.get(mode, "u1")), None
        if kind == "JPEG2000":
            dtype, bits = _jpeg2000_depth(handle)
        if top := _deep_maximum(picture):
            dtype, bits = np.dtype("u2"), top.bit_length() if top < 2**15 else None
        channels = Pillow.getmodebands(mode)
        across, down = picture.info.get("dpi", (0, 0))
        mpp = calibration.from_density(float(down), float(across), "inch")
        meta = Meta(
            height, width, dtype, channels, rgb="RGB" in mode, alpha="A" in mode, bits=bits, mpp=mpp
        )
        check_size(file.name, meta)
        check_piece(file.name, height * width * channels * dtype.itemsize, f"the {kind} image")
        if kind == "JPEG" and b"\xff\xd9" not in handle.read():  # from the start of its pixels
            raise ValueError("it ends before its last row")
        with warnings.catch_warnings(action="ignore"):  # of damaged EXIF fields
            orientation = picture.getexif().get(0x0112, 1)
    meta = upright_meta(meta, orientation)
    bands, mark = partial(_bands, file, kind, mode, orientation, meta), fingerprint.of_file(file)
    library = "OpenJPEG" if kind == "JPEG2000" else "Pillow"
    return Streamed(file.name, f"{library} ({kind})", meta, bands=bands, fingerprint=mark)


def _animation(file: InputFile, kind: str, picture: Any) -> Source:
    """Frames are composed in colour, whatever palette each one has."""
    (width, height), alpha = picture.size, picture.has_transparency_data
    check_piece(file.name, height * width * 4, f"a frame of the {kind} animation")
    fps = calibration.per_second(picture.info.get("duration"), "ms")
    meta = Meta(
        height, width, np.dtype("u1"), 3 + alpha, picture.n_frames, rgb=True, alpha=alpha, fps=fps
    )

    def bands() -> Bands:
        with blamed_on(file.name, f"a truncated or damaged {kind} file"), file.open() as handle:
            for index, frame in enumerate(ImageSequence.Iterator(_header(handle, kind))):
                block = np.asarray(frame.convert("RGBA" if alpha else "RGB")).transpose(2, 0, 1)
                yield Region((index, 0, 0), (index + 1, height, width)), block[:, None].copy()

    mark = fingerprint.of_file(file)
    return Streamed(file.name, f"Pillow (animated {kind})", meta, bands=bands, fingerprint=mark)


def _header(handle: IO[bytes], kind: str) -> Any:
    """Not `Pillow.open`, whose process-wide limit on pixels refuses real overview images."""
    Pillow.preinit()
    if kind not in Pillow.OPEN:
        Pillow.init()
    return Pillow.OPEN[kind][0](handle, "")


def _mode(picture: Any, indexed: bool) -> str:
    if picture.mode in _DTYPES or (indexed and picture.mode == "P"):
        return picture.mode
    grey = picture.mode in ("1", "L", "LA")
    return ("L" if grey else "RGB") + "A" * picture.has_transparency_data


def _deep_maximum(picture: Any) -> int:
    """Of a PGM or PPM of more than 8 bits that Pillow would rescale; else 0."""
    if picture.format != "PPM":
        return 0
    codec, _, _, arguments = picture.tile[0]
    return arguments[-1] if codec == "ppm" and arguments[-1] > 255 else 0


def _jpeg2000_depth(handle: IO[bytes]) -> tuple[np.dtype, int | None]:
    """From the codestream's own header, since Pillow would cut deep colour to 8 bits."""
    handle.seek(0)
    head = handle.read(2**22)
    signed, depth = divmod(head[head.index(b"\xff\x4f\xff\x51") + 42] + 1, 128)
    size = next(n for n in (1, 2, 4) if depth <= 8 * n)
    return np.dtype(f"{'ui'[signed]}{size}"), depth if depth < 8 * size and not signed else None


def _bands(file: InputFile, kind: str, mode: str, orientation: int, meta: Meta) -> Bands:
    with blamed_on(file.name, f"a truncated or damaged {kind} file"), file.open() as handle:
        pixels = _decoded(handle, kind, mode)
        block = upright(np.atleast_3d(pixels).transpose(2, 0, 1)[:, None], orientation)
        if block.shape != (meta.channels, *meta.shape):
            raise ValueError("its pixels do not match its header")
    return whole_bands(block, meta)


def _decoded(handle: IO[bytes], kind: str, mode: str) -> np.ndarray:
    if kind == "JPEG2000":
        from imagecodecs import jpeg2k_decode

        return jpeg2k_decode(handle.read())
    picture = _header(handle, kind)
    if _deep_maximum(picture):
        handle.seek(picture.tile[0][2])
        shape = picture.height, picture.width, Pillow.getmodebands(mode)
        return np.frombuffer(handle.read(), ">u2", np.prod(shape)).reshape(shape).astype("u2")
    if kind == "JPEG" and picture.mode == mode:
        handle.seek(0)
        if (pixels := decode_jpeg(handle.read(), picture.size, len(mode))) is not None:
            return pixels
    return np.asarray(picture if picture.mode == mode else picture.convert(mode))
