"""Plain data to bytes and back: numbers, text, numpy arrays, and tuples, lists and dicts of them.

Not pickle, so that resuming from a folder never runs code found in it.
"""

import zlib
from typing import Any

import imagecodecs
import msgpack
import numpy as np

from tilegraph.io.storage.receipts import checksum
from tilegraph.region import Region

_ARRAY, _TUPLE, _REGION, _LARGE = range(4)
_QUICK = b"B1"  # the start of the quick form, with its version; no zlib stream starts so
_PLAIN = b"P1"  # the same for the quick form of a short value, which is not compressed
_RAW = b"R1"  # and for bytes, such as the text of a table, which Blosc would hardly shrink
_MOST_PLAIN_BYTES = 1024  # below this, Blosc takes longer to start than the bytes take to send
_CHECKSUM_BYTES = 4
_WORD = np.dtype(np.uint32)
_MOST_QUICK_BYTES = 1 << 30  # Blosc takes under 2 GiB


def pack(value: Any) -> bytes:
    """In a form that every release reads."""
    return imagecodecs.zlibng_encode(_encode(value), 1)  # three times as quick as zlib


def pack_quickly(value: Any) -> bytes:
    """For intermediates: several times as quick as `pack`, both ways."""
    if type(value) is bytes and value:
        return b"".join([_RAW, _checksum(value), value])
    encoded = _encode(value)
    if len(encoded) <= _MOST_PLAIN_BYTES:
        return b"".join([_PLAIN, _checksum(encoded), encoded])
    if len(encoded) > _MOST_QUICK_BYTES:
        return pack(value)
    # Most of it is arrays of small integers, which shrink by half once their bytes are shuffled.
    words = np.frombuffer(encoded + bytes(-len(encoded) % _WORD.itemsize), _WORD)
    compressed = imagecodecs.blosc_encode(words, level=1, compressor="lz4", shuffle=1, numthreads=1)
    return b"".join([_QUICK, _checksum(compressed), compressed])


def unpack(data: bytes) -> Any:
    """Of any form. Raises ValueError if `data` is cut short or altered."""
    if data.startswith(_RAW):
        return _checked(data)
    if data.startswith(_PLAIN):
        return _decode(_checked(data))
    if data.startswith(_QUICK):
        try:
            return _decode(imagecodecs.blosc_decode(_checked(data), numthreads=1))
        except msgpack.ExtraData as padded:  # to whole words
            return padded.unpacked
    try:
        return _decode(zlib.decompress(data))
    except zlib.error as error:
        raise ValueError(str(error)) from error


def _checked(data: bytes) -> bytes:
    """What follows the checksum of a quick form."""
    start = len(_QUICK) + _CHECKSUM_BYTES
    content = data[start:]
    if not content or data[len(_QUICK) : start] != _checksum(content):
        raise ValueError("it fails its checksum")
    return content


def _checksum(data: bytes) -> bytes:
    return checksum(data).to_bytes(_CHECKSUM_BYTES, "little")


def _encode(value: Any) -> bytes:
    return msgpack.packb(value, default=_extend, strict_types=True)


def _decode(data: bytes) -> Any:
    return msgpack.unpackb(data, ext_hook=_restore, strict_map_key=False)


def _extend(value: Any) -> Any:
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        descr = np.lib.format.dtype_to_descr(value.dtype)
        return msgpack.ExtType(_ARRAY, _encode([descr, value.shape, value.tobytes()]))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, tuple):
        return msgpack.ExtType(_TUPLE, _encode(list(value)))
    if isinstance(value, Region):
        return msgpack.ExtType(_REGION, _encode([value.start, value.stop]))
    if type(value) is int:  # past 64 bits, as exact sums may be
        return msgpack.ExtType(_LARGE, hex(value).encode())
    raise TypeError(f"a task may return only plain data and arrays, not {type(value).__name__}")


def _restore(code: int, data: bytes) -> Any:
    if code == _LARGE:
        return int(data, 16)
    parts = _decode(data)
    if code == _ARRAY:
        descr, shape, raw = parts
        return np.frombuffer(raw, np.lib.format.descr_to_dtype(descr)).reshape(shape).copy()
    return Region(*parts) if code == _REGION else tuple(parts)
