"""Text files as people save them: the one place that decodes them and limits their size."""

import codecs
import logging
import re
from pathlib import Path

import numpy as np

from tilegraph.errors import InputError

MAX_BYTES = 64 << 20  # of a text file, unless its kind has a limit of its own
MAX_NESTING = 32  # brackets within brackets; GeoJSON needs about 10
CODE_PAGE = "cp1252"
GUESSED = "is not UTF-8, and was read as Western Windows text; if that is wrong, save it as UTF-8"

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
log = logging.getLogger("tilegraph")


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """UTF-8, UTF-16 or UTF-32, else the Western Windows code page; any line ending."""
    return decode_text(path, max_bytes)[0]


def decode_text(path: Path, max_bytes: int = MAX_BYTES) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess. No file says which code page it is in."""
    data = read_limited(path, max_bytes)
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            guessed = encoding == CODE_PAGE
            if guessed:
                log.warning("%s: %s", path, GUESSED)
            return _with_newlines(text.lstrip("\ufeff").rstrip("\x1a")), guessed
    raise InputError(f"{path}: not a text file; save it as UTF-8")


def read_limited(path: Path, max_bytes: int = MAX_BYTES) -> bytes:
    """The file's bytes. No more than the limit is read, since a pipe or device tells no size."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or 'no such file'}") from error
    if len(data) > max_bytes:
        raise InputError(f"{path}: too large: the limit for such a file is {max_bytes >> 20} MiB")
    return data


def check_nesting(path: Path, syntax: str) -> None:
    """Refuse brackets that would overflow a parser's stack. `syntax` has no strings or comments."""
    brackets = np.frombuffer(syntax.encode().translate(None, _NOT_BRACKETS), np.uint8)
    opening = (brackets == ord("[")) | (brackets == ord("{"))
    depths = np.cumsum(np.where(opening, np.int8(1), np.int8(-1)), dtype=np.int32)
    if depths.max(initial=0) > MAX_NESTING:
        raise InputError(f"{path}: nested too deeply: the limit is {MAX_NESTING} levels")


def _encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return (encoding,)
    if b"\0" in data[:2]:  # UTF-16 without its mark, starting with a Latin letter
        return ("utf-16-be",) if data[0] == 0 else ("utf-16-le",)
    return "utf-8", CODE_PAGE


def _with_newlines(text: str) -> str:
    """A file that was converted twice ends its lines with several returns and one line feed."""
    if "\r" not in text:
        return text
    return re.sub(r"(?<!\r)\r++\n", "\n", text).replace("\r", "\n")
