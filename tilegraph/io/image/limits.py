"""The largest input that is opened. A header past these is damaged or hostile, not a real image."""

import math

from tilegraph.errors import InputError
from tilegraph.io.image import Meta

MAX_SIDE = 2**22  # pixels along y or x: a metre of slide at 0.25 micrometres
MAX_CHANNELS = 1024
MAX_PLANES = 2**24  # frames times slices
MAX_PAGES = 2**22  # planes times channels in an OME-TIFF, whose index is held in memory
MAX_BYTES = 2**44  # the whole image, decoded
MAX_PIECE = 2**31  # bytes that must be decoded in one piece: a tile, a chunk, a whole JPEG


def check_size(name: str, meta: Meta) -> None:
    size = " x ".join(f"{n} ({axis})" for axis, n in meta.sizes.items())
    if min(meta.height, meta.width, meta.channels, meta.frames, meta.slices) < 1:
        raise InputError(f"{name}: the image is empty: one of its axes has length 0")
    decoded = math.prod(meta.shape) * meta.channels * meta.dtype.itemsize
    for value, most, what in (
        (max(meta.height, meta.width), MAX_SIDE, f"{MAX_SIDE:,} pixels a side"),
        (meta.channels, MAX_CHANNELS, f"{MAX_CHANNELS:,} channels"),
        (meta.shape[0], MAX_PLANES, f"{MAX_PLANES:,} planes"),
        (decoded, MAX_BYTES, f"{MAX_BYTES >> 40} TiB decoded"),
    ):
        if value > most:
            raise InputError(f"{name}: too large: {size} is past the limit of {what}")


def check_piece(name: str, size: int, piece: str) -> None:
    """Refuse a `piece` of `size` bytes, as in "a tile", that cannot be decoded in parts."""
    if size > MAX_PIECE:
        raise InputError(
            f"{name}: too large: {piece} takes {size / 2**30:,.1f} GiB to decode in one piece, "
            f"past the limit of {MAX_PIECE >> 30} GiB. Save the image in smaller tiles."
        )
