"""TOML files that users write, or that ship with tilegraph and go by name."""

import re
import tomllib
from pathlib import Path
from typing import Any

from tilegraph.errors import InputError
from tilegraph.io.documents.text import MAX_NESTING, check_nesting, read_text

MAX_TOML_BYTES = 1 << 20

_PACKAGE = Path(__file__).parents[1]
# Closing quotes are optional, so that an unclosed string is passed once and not from every quote.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\.|[^"\\]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:\\.|[^"\\\n])*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*",
    re.DOTALL,
)


def shipped_folder(name: str) -> Path:
    """The wheel carries the folder inside the package; a checkout keeps it beside."""
    inside = _PACKAGE / f"_{name}"
    return inside if inside.is_dir() else _PACKAGE.parent / name


def shipped(folder: str) -> dict[str, Path]:
    return {file.stem: file for file in sorted(shipped_folder(folder).glob("*.toml"))}


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, if it is within the limits of size and nesting."""
    text = read_text(path, MAX_TOML_BYTES)
    syntax = _STRING_OR_COMMENT.sub("", text)
    check_nesting(path, syntax)
    # Each dot of a key is a level too, and the parser's memory grows with their number squared.
    if any(key.count(".") >= MAX_NESTING for key in re.split(r"[=,\n]", syntax)):
        raise InputError(f"{path}: nested too deeply: a key may have {MAX_NESTING} dotted parts")
    try:
        tables = tomllib.loads(text)
        _check_values(tables)
    except ValueError as error:
        # Text pasted from a web page has spaces that look like any other.
        hint = "; it holds a no-break space" if "\xa0" in syntax else ""
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from error
    return tables


def _check_values(value: Any, depth: int = 0) -> None:
    """Brackets and dotted keys multiply, and Python's parser takes integers of any length."""
    if depth > MAX_NESTING:
        raise ValueError(f"nested too deeply: the limit is {MAX_NESTING} levels")
    if isinstance(value, int) and value.bit_length() > 64:
        raise ValueError("a whole number has more than 64 bits")
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check_values(item, depth + 1)
