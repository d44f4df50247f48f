"""Where an output's input lay, so that `view` can find it.

It is only a hint: the fingerprint says whether a file is that input. It is kept apart from the
images and tables, whose bytes must not depend on where the input lies.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tilegraph.io.storage.paths import as_path, is_local

KEY = "whereabouts"  # in an output's record


def whereabouts(source: Any, output: Path) -> dict[str, Any]:
    """The addition to a record. An array has no path, and a URL may hold a password."""
    if not isinstance(source, str | os.PathLike) or not is_local(output):
        return {}
    path = as_path(source)
    if not is_local(path):
        return {}
    return {KEY: {"input": str(path), "output": str(output)}}


def likely_places(record: Mapping[str, Any], output: Path, key: str = "input") -> list[Path]:
    """Where the input was; where it is if it moved together with the output; and beside that."""
    known = record.get(KEY, {})
    if key not in known or not is_local(output):
        return []
    path = Path(known[key])
    relative = os.path.relpath(path, known["output"])
    return [path, Path(os.path.normpath(output / relative)), output.parent / path.name]
