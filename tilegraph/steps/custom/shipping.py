"""Carry a user's function to the workers, so that each process unpacks it only once.

The user's own code travels by value. So a worker needs no copy of it, a file that is edited during
a run changes nothing, and a model that the function caches stays loaded from pass to pass, and
from one input of a batch to the next.
"""

import functools
import hashlib
import io
import linecache
import marshal
import pickle
import sys
import threading
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import CodeType
from typing import Any

import cloudpickle

from tilegraph.errors import InputError
from tilegraph.steps.custom.fingerprint import CACHED_FUNCTION, Fingerprint, is_own

_KEPT = 4  # functions in a worker that outlives its runs; each may hold a model
_PLAIN_MARSHAL = 2  # later versions give other bytes for the same code, by its reference counts
_NEW_LOCKS = {type(threading.Lock()): threading.Lock, type(threading.RLock()): threading.RLock}

_registering = threading.Lock()
_unpacking = threading.Lock()
_unpacked: OrderedDict[str, "_FirstCallAlone"] = OrderedDict()
_originals: weakref.WeakValueDictionary[str, "_FirstCallAlone"] = weakref.WeakValueDictionary()


class Shipped:
    """Calls the function, in whichever process it finds itself."""

    def __init__(self, function: Callable[..., Any], fingerprint: Fingerprint, name: str) -> None:
        self._name = name
        modules = [sys.modules[module] for module in fingerprint.modules if module in sys.modules]
        self._folders = sorted({folder for module in modules for folder in _import_root(module)})
        self._pickles: list[bytes] = []
        self._obstacle = ""
        # What cannot travel by value may still be imported by the worker, from the same folders.
        for by_value in (modules, []):
            try:
                pickled = _dumps(function, by_value)
                self._pickles += [pickled] * (pickled not in self._pickles)
            except Exception as error:
                self._obstacle = self._obstacle or f"{type(error).__name__}: {error}"
        content = hashlib.sha256(self._pickles[0]) if self._pickles else None
        self._key = fingerprint.digest + (content.hexdigest() if content else uuid.uuid4().hex)
        # Failing both, workers that are threads of this process can share the original.
        self._original = _originals.setdefault(self._key, _FirstCallAlone(function))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_original": None}

    def __call__(self, *arguments: Any) -> Any:
        return self.here()(*arguments)

    def here(self) -> Callable[..., Any]:
        """This process's copy. Raises `InputError` if it cannot have one."""
        with _unpacking:
            if self._key not in _unpacked:
                _unpacked[self._key] = self._unpack()
                if len(_unpacked) > _KEPT:
                    _unpacked.popitem(last=False)
            _unpacked.move_to_end(self._key)
            return _unpacked[self._key]

    def _unpack(self) -> "_FirstCallAlone":
        sys.path += [folder for folder in self._folders if folder not in sys.path]
        obstacle = self._obstacle
        for pickled in self._pickles:
            try:
                return _FirstCallAlone(pickle.loads(pickled))
            except Exception as error:
                obstacle = obstacle or f"{type(error).__name__}: {error}"
        if original := _originals.get(self._key):
            return original
        raise InputError(
            f"{self._name}: cannot be sent to a worker process ({obstacle}). Create such objects "
            "inside a function marked @functools.cache, or use threads alone: --processes 0."
        )


class _FirstCallAlone:
    """Other threads wait for the first call to end, so a model that it loads is loaded once."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._first = threading.Lock()
        self._called = False

    def __call__(self, *arguments: Any) -> Any:
        with self._first:
            if not self._called:
                self._called = True
                return self._function(*arguments)
        return self._function(*arguments)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is CACHED_FUNCTION and is_own(value.__module__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if type(value) in _NEW_LOCKS:  # a process has one copy of all that the lock guards
            return _new_lock, (_NEW_LOCKS[type(value)] is threading.RLock,)
        if isinstance(value, CodeType):  # cloudpickle drops the file's name, which tracebacks need
            return _code, (
                marshal.dumps(value, _PLAIN_MARSHAL),
                linecache.getlines(value.co_filename),
            )
        return super().reducer_override(value)


def _code(marshalled: bytes, source: list[str]) -> CodeType:
    """The source comes along for tracebacks, since a notebook's cell is no file."""
    code = marshal.loads(marshalled)
    if source and not Path(code.co_filename).exists():
        linecache.cache[code.co_filename] = 0, None, source, code.co_filename
    return code


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _new_lock(reentrant: bool) -> Any:
    return threading.RLock() if reentrant else threading.Lock()


def _dumps(function: Any, by_value: list[Any]) -> bytes:
    with _registering:
        already = cloudpickle.list_registry_pickle_by_value()
        added = [module for module in by_value if module.__name__ not in already]
        try:
            for module in added:
                cloudpickle.register_pickle_by_value(module)
            stream = io.BytesIO()
            _Pickler(stream).dump(function)
            return stream.getvalue()
        finally:
            for module in added:
                with suppress(ValueError):
                    cloudpickle.unregister_pickle_by_value(module)


def _import_root(module: Any) -> list[str]:
    """The folder from which a module is imported, if it has a file."""
    if not getattr(module, "__file__", None):
        return []
    file = Path(module.__file__).resolve()
    depth = module.__name__.count(".") + (file.stem == "__init__")
    return [str(folder) for folder in file.parents[depth : depth + 1]]
