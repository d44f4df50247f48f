"""The one way kernels are compiled: serial, without the GIL, in exact order, and cached."""

import hashlib
import logging
import os
import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])
Single = Any  # a numpy float32: a Python float would turn a kernel's arithmetic to double

# No fastmath: reassociation would make a sum depend on where a row starts.
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_IMPORT = re.compile(
    rb"^[ \t]*(?:from +([\w.]+) +import +(\([^)]*\)|.*)|import +([\w.]+))", re.MULTILINE
)


def kernel(function: F) -> F:
    """Compile `function` on first use, and keep the machine code wherever it can be written."""
    compiled = numba.njit(**_OPTIONS)(function)
    try:
        compiled._cache = _KernelCache(function)
    except RuntimeError:  # neither the install nor the home is writable
        if _cache_in_temporary_folder():
            return kernel(function)
    return cast(F, compiled)


def inline(function: F) -> F:
    """Compile a small helper into the kernels that call it, so that their loops vectorise."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


class _KernelCache(caching.FunctionCache):
    """numba's cache, with the content of all that a kernel is made from in its files' names.

    numba itself watches only the kernel's own file, and would run stale code after an upgrade
    that changed an inlined function or a constant in another.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        digest = _source_digest(function.__code__.co_filename, function.__module__)
        self._any_line = re.sub(r"-\d+\.py", "-*.py", self._impl.filename_base)
        self._digest = digest
        name = f"{self._impl.filename_base}.{digest}"
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, name, digest)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba would first import all of its compiler, which takes longer than a small run.
        # Machine code needs only the runtime.
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            loaded = self._load_overload(sig, target_context)
            # Two processes that compile a kernel for different types at once can mix up their files.
            return loaded if loaded and tuple(loaded.signature.args) == tuple(sig) else None
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs only the next run's time
            for file in Path(self.cache_path).glob(f"{self._any_line}.*nb[ic]"):
                if self._digest not in file.name:
                    file.unlink(missing_ok=True)
            super().save_overload(sig, data)


@cache
def _source_digest(file: str, module: str) -> str:
    """Of a module, this one, and every module of its package that it imports, however indirectly."""
    root = Path(file).parents[module.count(".") + (Path(file).stem == "__init__")]
    package = module.partition(".")[0]
    digests: dict[Path, bytes] = {}
    waiting = [Path(file), Path(__file__)]
    while waiting:
        path = waiting.pop()
        if path not in digests:
            digests[path], imported = _read_module(path, root, package)
            waiting += imported
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()[:16]


@cache
def _read_module(path: Path, root: Path, package: str) -> tuple[bytes, list[Path]]:
    """A file's digest, and the files that it imports from `package`, which lies in `root`."""
    source = path.read_bytes()
    imported: list[Path] = []
    for origin, members, plain in _IMPORT.findall(source):
        parts = (origin or plain).decode().split(".")
        if parts[0] == package:
            place = root.joinpath(*parts)
            # What is imported from a folder may be a module in it.
            names = re.findall(r"\w+", members.decode()) if place.is_dir() else []
            for module in (place, *(place / name for name in names)):
                imported += filter(
                    Path.is_file, (module.with_suffix(".py"), module / "__init__.py")
                )
    return hashlib.sha256(source).digest(), imported


def _cache_in_temporary_folder() -> bool:
    """Point numba at a private temporary folder; false if that was tried or cannot be had."""
    if not hasattr(os, "getuid"):
        return False
    try:
        folder = Path(tempfile.gettempdir(), f"tilegraph-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return False
    # The cache is code: never load it from a folder that someone else can write.
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        return False
    if str(folder) == numba.config.CACHE_DIR:
        return False
    os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = str(folder)
    return True


class _CompileNotice(event.Listener):
    """Says once why the first run pauses."""

    said = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith("tilegraph."):
            self.said = True
            logging.getLogger("tilegraph").info("Compiling kernels; later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
