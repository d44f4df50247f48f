"""The parameter that holds a user's function: the function itself, or `MODULE:NAME`."""

import importlib
import sys
import traceback
from collections.abc import Callable
from functools import cached_property, reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from tilegraph.errors import InputError
from tilegraph.steps.base import Code
from tilegraph.steps.custom.fingerprint import Fingerprint
from tilegraph.steps.custom.shipping import Shipped


class Function(Code):
    """Nothing is imported until the function is first needed."""

    def __init__(self, source: Any) -> None:
        if isinstance(source, str):
            module, _, member = source.rpartition(":")
            if not module or not all(part.isidentifier() for part in member.split(".")):
                raise ValueError("should be MODULE:NAME or FILE.py:NAME")
        elif not callable(source):
            raise ValueError("should be a function, or text of the form MODULE:NAME")
        self.source = source
        own_name = getattr(source, "__name__", type(source).__name__)
        self.name = source if isinstance(source, str) else own_name

    @property
    def fingerprint(self) -> str:
        return self._fingerprint.digest

    def shipped(self) -> Shipped:
        return Shipped(self._function, self._fingerprint, self.name)

    @cached_property
    def _fingerprint(self) -> Fingerprint:
        try:
            return Fingerprint(self._function)
        except RecursionError as error:
            raise InputError(
                f"{self.name}: refers to an object nested too deeply to tell if it has changed. "
                "Create that object inside a function marked @functools.cache."
            ) from error

    @cached_property
    def _function(self) -> Callable[..., Any]:
        if not isinstance(self.source, str):
            return self.source
        place, _, member = self.source.rpartition(":")
        module = self._import(place)
        try:
            function = reduce(getattr, member.split("."), module)
        except AttributeError as error:
            raise InputError(f"{self.name}: {place} has nothing named {member}") from error
        if not callable(function):
            raise InputError(f"{self.name}: is a {type(function).__name__}, not a function")
        return function

    def _import(self, place: str) -> ModuleType:
        """A module is looked for as `python -m` would; a file's folder is searched as a script's is."""
        file = Path(place).expanduser().resolve() if place.endswith(".py") else None
        if file and not file.is_file():
            raise InputError(f"{self.name}: no such file")
        folder = str(file.parent if file else Path.cwd())
        name = file.stem if file else place
        if folder not in sys.path:
            sys.path.insert(0, folder)
        importlib.invalidate_caches()
        try:
            module = importlib.import_module(name)
        except (Exception, SystemExit) as error:
            if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
                raise InputError(
                    f"{self.name}: no module {name} is installed or lies in {folder}"
                ) from None
            raise InputError(f"{self.name}: cannot be imported:\n{own_traceback(error)}") from None
        if file and Path(getattr(module, "__file__", None) or "").resolve() != file:
            raise InputError(f"{self.name}: another module is named {name}; rename the file")
        return module


def own_traceback(error: BaseException) -> str:
    """The traceback as Python would print it, without the frames that led into the user's code."""
    report = traceback.TracebackException.from_exception(error)
    leading = str(Path(__file__).parent), str(Path(importlib.__file__).parent), "<frozen importlib"
    while report.stack and report.stack[0].filename.startswith(leading):
        del report.stack[0]
    return "".join(report.format()).rstrip()
