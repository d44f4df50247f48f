"""A short text that changes when an input does, and is cheap however large the input is.

A small input is hashed whole, so any copy of it has the same fingerprint. Samples of a large one
could miss an edit, so its time of modification counts too: `mv`, `cp -p` and `rsync -t` keep that.
"""

import hashlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, cast

from tilegraph.io.storage.files import InputFile, remote_version
from tilegraph.io.storage.paths import is_local

WHOLE = 2**26  # bytes hashed in about a tenth of a second
_SAMPLES, _SAMPLE = 32, 2**16


def of_file(file: InputFile, contents: bytes = b"") -> str:
    """`contents` may stand in for the time: the lengths of compressed tiles follow their pixels."""
    digest = hashlib.sha256(str(file.size).encode())
    local = is_local(file.path)
    if file.size <= (WHOLE if local else _SAMPLES * _SAMPLE):
        with file.open() as handle:
            while block := handle.read(2**20):
                digest.update(block)
        return digest.hexdigest()[:32]
    count = _SAMPLES if local else 2
    with file.ranges() as fetch:
        for index in range(count):
            digest.update(fetch((file.size - _SAMPLE) * index // (count - 1), _SAMPLE))
    digest.update(contents or file.modified.encode())
    return digest.hexdigest()[:32]


def of_parts(root: Path, parts: Iterable[Path], header: str = "", *, named: bool = True) -> str:
    """Of an input made of several files and folders under `root`, and a `header` already read.

    Unless `named`, the files may be renamed, as long as their order stays.
    """
    found = sorted(entry for part in parts for entry in _walk(part))
    whole = is_local(root) and sum(size + 2**12 for _, size, _ in found) <= WHOLE
    prefix = len(str(root) if is_local(root) else cast(Any, root).path)
    digest = hashlib.sha256(header.encode())
    for place, size, modified in found:
        digest.update(os.fsencode(f"{place[prefix:] * named}\0{size}\0"))
        digest.update(Path(place).read_bytes() if whole else modified.encode())
    return digest.hexdigest()[:32]


def combined(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _walk(path: Path) -> Iterator[tuple[str, int, str]]:
    if not is_local(path):
        remote = cast(Any, path)
        if not remote.protocol.startswith("http"):  # which has no listings
            for place, info in remote.fs.find(remote.path, detail=True).items():
                yield place, info["size"], remote_version(info)
        return
    places = [str(path)] if path.is_file() else []
    for folder, _, names in os.walk(path):
        places += [os.path.join(folder, name) for name in names if not name.startswith(".")]
    for place in places:
        status = os.stat(place)
        yield place, status.st_size, str(status.st_mtime_ns)
