"""The folder that holds an image's wavelet maxima.

maxima.json                      the format's version, the number of scales, the image's `Meta`
maxima/PLANE/ROW.COLUMN.npz      one block of 512 x 512 pixels:
    positions       (scale, y, x) bits, packed: where the maxima are
    details         (n, 2, channel) float16, in the order of the set bits: along y, then x
    unit            what the details are to be multiplied by
    approximation   (channel, rows, columns) float32: the coarsest approximation, by cell
"""

import io
import json
import math
import zipfile
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tilegraph.errors import InputError
from tilegraph.io.image import Meta, Source
from tilegraph.io.image.place import Place
from tilegraph.io.image.raster import Raster
from tilegraph.io.storage.fingerprint import of_parts
from tilegraph.io.storage.paths import as_path
from tilegraph.region import Region, Triple

FORMAT = 1
HEADER, BLOCKS = "maxima.json", "maxima"
BLOCK: Triple = (1, 512, 512)


def header(meta: Meta, scales: int, strongest: bool) -> str:
    image = asdict(meta) | {
        "dtype": meta.dtype.name,
        "classes": None,
        "video": None,
        "warnings": [],
    }
    del image["place"]
    if place := meta.place.plain():
        image["place"] = place
    about = {"format": FORMAT, "scales": scales, "strongest": strongest, "image": image}
    return json.dumps(about, indent=2)


def block_file(folder: Path, block: Region) -> Path:
    plane, row, column = (at // n for at, n in zip(block.start, BLOCK, strict=True))
    return folder / str(plane) / f"{row}.{column}.npz"


def encode_block(kept: np.ndarray, details: np.ndarray, approximation: np.ndarray) -> bytes:
    """`kept` is (scale, y, x), and `details` (scale, 2, channel, y, x)."""
    values = np.moveaxis(details, (1, 2), (3, 4))[kept]
    unit = 2.0 ** (math.frexp(np.abs(values).max(initial=0))[1] - 14)
    file = io.BytesIO()
    halves = (values / np.float64(unit)).astype(np.float16)
    np.savez_compressed(
        file, positions=np.packbits(kept), details=halves, unit=unit, approximation=approximation
    )
    return file.getvalue()


@dataclass
class StoredMaxima(Raster):
    """As a raster: for each scale its details along y and x, zero off the maxima; the approximation;
    and last a plane with one bit for each scale, set at its maxima."""

    folder: Path
    shape: Triple
    colours: int
    scales: int
    strongest: bool

    def __post_init__(self) -> None:
        self.channels, self.dtype = (2 * self.scales + 1) * self.colours + 1, np.dtype(np.float32)

    def split(self, planes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Views of the details, the approximation and the bits in something read."""
        details = planes[: -1 - self.colours]
        shape = (self.scales, 2, self.colours, *planes.shape[1:])
        return details.reshape(shape), planes[-1 - self.colours : -1], planes[-1]

    def read(self, region: Region) -> np.ndarray:
        out = np.zeros((self.channels, *region.shape), np.float32)
        details, approximation, bits = self.split(out)
        side = 2 ** (self.scales - 1)
        for part in region.pieces(BLOCK):
            _, top, left = (at % n for at, n in zip(part.start, BLOCK, strict=True))
            (d, ys, xs), (_, height, width) = part.within(region), part.shape
            kept, values, cells = self._load(part)
            wanted = np.zeros(kept.shape[1:], bool)
            wanted[top : top + height, left : left + width] = True
            values = values[np.broadcast_to(wanted, kept.shape)[kept]]
            kept = kept[:, top : top + height, left : left + width]
            np.moveaxis(details[..., d.start, ys, xs], (1, 2), (3, 4))[kept] = values
            bits[d.start, ys, xs] = np.packbits(kept, 0, bitorder="little")[0]
            rows, columns = np.ogrid[top : top + height, left : left + width]
            approximation[:, d.start, ys, xs] = cells[:, rows // side, columns // side]
        return out

    def _load(self, part: Region) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        file = block_file(self.folder, part)
        sizes = (
            min(BLOCK[a], self.shape[a] - part.start[a] // BLOCK[a] * BLOCK[a]) for a in (1, 2)
        )
        shape = (self.scales, *sizes)
        try:
            with np.load(io.BytesIO(file.read_bytes())) as arrays:
                kept = np.unpackbits(arrays["positions"])[: math.prod(shape)].reshape(shape) > 0
                values = arrays["details"].reshape(kept.sum(), 2, self.colours)
                return kept, values * np.float64(arrays["unit"]), arrays["approximation"]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"{file}: this block of maxima is missing or damaged") from error


def open_maxima(source: Any) -> Source:
    """The source's `meta` is that of the image, and its one level is a `StoredMaxima`."""
    folder = as_path(source)
    if not (folder / "summary.json").exists() or not (folder / HEADER).exists():
        raise InputError(f"{source}: not a folder that `tilegraph maxima` has finished")
    try:
        text = (folder / HEADER).read_text()
        about = json.loads(text)
        if about["format"] != FORMAT:
            raise InputError(
                f"{source}: has format {about['format']}; upgrade tilegraph to read it"
            )
        fields: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in about["image"].items()}
        fields |= {
            "dtype": np.dtype(fields["dtype"]),
            "place": Place.from_plain(fields.get("place")),
        }
        meta = Meta(**fields)
        stored = StoredMaxima(
            folder / BLOCKS, meta.shape, meta.channels, about["scales"], about["strongest"]
        )
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
        raise InputError(f"{folder / HEADER}: damaged ({error})") from error
    fingerprint = of_parts(folder, [folder / BLOCKS], text)
    return Source(str(source), "wavelet maxima", meta, (stored,), fingerprint=fingerprint)
