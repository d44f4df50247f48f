"""Denoise and segment images too large for memory, with solvers on weighted graphs."""

import importlib
from typing import TYPE_CHECKING, Any

from tilegraph._version import __version__
from tilegraph.errors import InputError, TilegraphError

if TYPE_CHECKING:
    from tilegraph import graphs, solvers
    from tilegraph.api import apply, denoise, open, run

__all__ = [
    "InputError",
    "TilegraphError",
    "__version__",
    "apply",
    "denoise",
    "graphs",
    "open",
    "run",
    "solvers",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `tilegraph --help` waits for neither numba nor dask.
    if name in ("graphs", "solvers"):
        return importlib.import_module(f"tilegraph.{name}")
    if name in __all__:
        return getattr(importlib.import_module("tilegraph.api"), name)
    raise AttributeError(f"module 'tilegraph' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
