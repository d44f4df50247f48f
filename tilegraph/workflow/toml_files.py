"""TOML files that users write, or that ship with tilegraph and go by name."""

import tomllib
from pathlib import Path
from typing import Any

from tilegraph.errors import InputError
from tilegraph.io.documents.text import read_text

_PACKAGE = Path(__file__).parents[1]


def shipped(folder: str) -> dict[str, Path]:
    """The wheel carries the folder inside the package; a checkout keeps it beside."""
    inside = _PACKAGE / f"_{folder}"
    files = (inside if inside.is_dir() else _PACKAGE.parent / folder).glob("*.toml")
    return {file.stem: file for file in sorted(files)}


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from error
