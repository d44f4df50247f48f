"""PNG, read a band at a time and at its full depth: Pillow cuts 16-bit colour to 8.

libpng decodes only whole files, so each band is handed to it as a small PNG of its own, headed by
the row above, on which its filters draw. pyvips would take half the time, but it turns a palette's
indices into colours, and seeds and labels are those indices (scripts/bench_libraries.py).
"""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO

import imagecodecs
import numpy as np

from tilegraph.errors import InputError
from tilegraph.io.formats.embedded_record import noted_place, parse_note
from tilegraph.io.formats.readers import Reading
from tilegraph.io.image import Meta, Source, calibration
from tilegraph.io.image.limits import check_piece, check_size
from tilegraph.io.image.pixels import upright, upright_meta
from tilegraph.io.image.streams import Bands, Inflater, Streamed, band_rows, whole_bands
from tilegraph.io.storage import fingerprint
from tilegraph.io.storage.files import InputFile, blamed_on
from tilegraph.region import Region

SIGNATURE, NOTE = b"\x89PNG\r\n\x1a\n", b"tilegraph\0"
PALETTE, COLOUR_TYPES = 3, {1: 0, 2: 4, 3: 2, 4: 6}  # by the number of samples
MAX_SIDE = 10**6  # libpng's own limit
_SAMPLES = {kind: samples for samples, kind in COLOUR_TYPES.items()} | {PALETTE: 1}
# Adam7: the first row and column of each pass, and its steps.
_PASSES = (
    (0, 0, 8, 8),
    (0, 4, 8, 8),
    (4, 0, 8, 4),
    (0, 2, 4, 4),
    (2, 0, 4, 2),
    (0, 1, 2, 2),
    (1, 0, 2, 1),
)
_MOST_PACKED = 1032  # deflate cannot shrink anything by more


def chunk(kind: bytes, data: bytes) -> bytes:
    checksum = zlib.crc32(data, zlib.crc32(kind))
    return b"".join((struct.pack(">I", len(data)), kind, data, struct.pack(">I", checksum)))


def start(width: int, height: int, depth: int, kind: int) -> bytes:
    return SIGNATURE + chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, depth, kind, 0, 0, 0))


@dataclass(frozen=True)
class _Png:
    file: InputFile
    width: int
    height: int
    depth: int
    samples: int
    interlaced: bool
    orientation: int
    table: np.ndarray | None  # (value, channel): what a palette's or a packed grey's values show
    clear: tuple[int, ...] | None  # the one colour that is transparent

    def shown(self, samples: np.ndarray) -> np.ndarray:
        """From (y, x, sample) to (channel, 1, y, x)."""
        shown = samples if self.table is None else self.table[samples[..., 0]]
        if self.clear:
            solid = (samples != self.clear).any(axis=-1, keepdims=True)
            opacity = solid.astype(shown.dtype) * np.iinfo(shown.dtype).max
            shown = np.concatenate([shown, opacity], axis=-1)
        return np.ascontiguousarray(shown.transpose(2, 0, 1)[:, None])


def open_png(file: InputFile, reading: Reading) -> Source | None:
    """None for an animation."""
    with blamed_on(file.name, "a truncated or damaged PNG"), file.open() as handle:
        tags = header_chunks(handle)
        width, height, depth, kind, _, _, interlaced = struct.unpack(">IIBBBBB", tags[b"IHDR"])
        if b"acTL" in tags and struct.unpack(">II", tags[b"acTL"])[0] > 1:
            return None
        samples, classes = _SAMPLES[kind], parse_note(tags.get(NOTE)).get("classes")
        plain = reading.indexed or classes is not None
        table = None if plain else _table(kind, depth, tags)
        keyed = b"tRNS" in tags and kind in (0, 2) and not plain
        clear = struct.unpack(f">{samples}H", tags[b"tRNS"]) if keyed else None
        channels = (samples if table is None else table.shape[1]) + keyed
        x, y, metric = struct.unpack(">IIB", tags.get(b"pHYs", bytes(9)))
        mpp = calibration.from_density(y, x, "m") if metric else None
        dtype = np.dtype(np.uint16 if depth == 16 else np.uint8)
        meta = Meta(
            height,
            width,
            dtype,
            channels,
            rgb=channels > 2,
            alpha=channels % 2 == 0,
            mpp=mpp,
            classes=classes,
        )
        check_size(file.name, meta)
        if width > MAX_SIDE:
            raise InputError(f"{file.name}: too large: a PNG may be {MAX_SIDE:,} pixels wide")
        handle.seek(max(file.size - 2**16, 0))
        if (
            b"IEND" not in handle.read()
            or height * width * samples * depth > 8 * _MOST_PACKED * file.size
        ):
            raise ValueError("it ends before its last row")
        png = _Png(
            file, width, height, depth, samples, interlaced, _orientation(tags), table, clear
        )
    if png.interlaced or png.orientation != 1:
        check_piece(
            file.name, height * width * channels * dtype.itemsize, "an interlaced or turned PNG"
        )
    meta = upright_meta(meta, png.orientation)
    bands, mark = partial(_bands, png, meta), fingerprint.of_file(file)
    made_at = noted_place(tags.get(NOTE))
    return Streamed(file.name, "libpng (PNG)", meta, bands=bands, fingerprint=mark, made_at=made_at)


def header_chunks(handle: IO[bytes]) -> dict[bytes, bytes]:
    """Those before the pixels, by kind; our own text is under `NOTE`."""
    tags = {}
    for kind, data in _chunks(handle):
        if kind == b"IDAT":
            break
        ours = kind == b"tEXt" and data.startswith(NOTE)
        tags[NOTE if ours else kind] = data[len(NOTE) :] if ours else data
    return tags


def _chunks(handle: IO[bytes]) -> Iterator[tuple[bytes, bytes]]:
    """Pixel data comes in pieces of bounded size."""
    handle.seek(len(SIGNATURE))
    kind = b""
    while kind != b"IEND":
        length, kind = struct.unpack(">I4s", handle.read(8))
        checksum, step = zlib.crc32(kind), 2**20 if kind == b"IDAT" else 2**26
        for at in range(0, length, step):
            data = handle.read(min(step, length - at))
            checksum = zlib.crc32(data, checksum)
            yield kind, data
        if handle.read(4) != struct.pack(">I", checksum) and kind[:1].isupper():
            raise ValueError(f"a wrong checksum at byte {handle.tell()}")


def _table(kind: int, depth: int, tags: dict[bytes, bytes]) -> np.ndarray | None:
    if kind != PALETTE:
        return np.linspace(0, 255, 2**depth).astype(np.uint8)[:, None] if depth < 8 else None
    table = np.frombuffer(tags[b"PLTE"].ljust(768, b"\0"), np.uint8).reshape(256, 3)
    table = table[:, :1] if (table == table[:, :1]).all() else table
    opacity = np.frombuffer(tags.get(b"tRNS", b"").ljust(256, b"\xff"), np.uint8)
    return table if opacity.min() == 255 else np.column_stack([table, opacity])


def _orientation(tags: dict[bytes, bytes]) -> int:
    if b"eXIf" not in tags:
        return 1
    from PIL.Image import Exif

    exif = Exif()
    exif.load(tags[b"eXIf"])
    return exif.get(0x0112, 1)


def _bands(png: _Png, meta: Meta) -> Bands:
    with blamed_on(png.file.name, "a truncated or damaged PNG"), png.file.open() as handle:
        inflater = Inflater(data for kind, data in _chunks(handle) if kind == b"IDAT")
        step = band_rows(meta)
        if png.interlaced or png.orientation != 1:
            whole = np.empty((png.height, png.width, png.samples), meta.dtype)
            for top, left, down, across in _PASSES if png.interlaced else [(0, 0, 1, 1)]:
                part = whole[top::down, left::across]
                for y, rows in _rows(png, inflater, len(part), part.shape[1], step):
                    part[y : y + len(rows)] = rows
            yield from whole_bands(upright(png.shown(whole), png.orientation), meta)
        else:
            for y, rows in _rows(png, inflater, png.height, png.width, step):
                yield Region((0, y, 0), (1, y + len(rows), png.width)), png.shown(rows)
        inflater.finish()


def _rows(
    png: _Png, inflater: Inflater, height: int, width: int, step: int
) -> Iterator[tuple[int, np.ndarray]]:
    """The stored samples, as (y, x, sample), `step` rows at a time."""
    length, depth = -(-width * png.samples * png.depth // 8), max(png.depth, 8)
    across, above = length if png.depth < 8 else width, bytes(length)
    for top in range(0, height if width else 0, step):
        count = min(step, height - top)
        lines = zlib.compress(b"\0" + above + inflater.read(count * (length + 1)), 0)
        band = start(across, count + 1, depth, COLOUR_TYPES[png.samples])
        band += chunk(b"IDAT", lines) + chunk(b"IEND", b"")
        rows = imagecodecs.png_decode(band)[1:].reshape(count, across, png.samples)
        above = rows[-1].astype(f">u{depth // 8}").tobytes()
        if png.depth < 8:
            shifts = np.arange(8 - png.depth, -1, -png.depth, dtype=np.uint8)
            rows = (rows >> shifts & 2**png.depth - 1).reshape(count, -1, 1)[:, :width]
        yield top, rows
