"""The one way kernels are compiled: serial, without the GIL, in exact order, and cached."""

import logging
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])
Single = Any  # a numpy float32: a Python float would turn a kernel's arithmetic to double

# No fastmath: reassociation would make a sum depend on where a row starts.
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def kernel(function: F) -> F:
    """Compile `function` on first use, and keep the machine code wherever it can be written."""
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the install nor the home is writable
        if _cache_in_temporary_folder():
            return kernel(function)
        return cast(F, numba.njit(**_OPTIONS)(function))


def inline(function: F) -> F:
    """Compile a small helper into the kernels that call it, so that their loops vectorise."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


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
