"""A digest of what a function computes, which is the same in every process.

It covers the function's bytecode, constants, defaults and closure, the globals that it names, and
the same again for every function, class and module of the user's own that those lead to. Names of
files, line numbers, comments and docstrings are left out. A library counts by name alone.
"""

import copyreg
import dis
import hashlib
import importlib
import importlib.util
import inspect
import os
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

CACHED_FUNCTION: Any = type(cache(len))  # what functools.cache returns
_PLAIN = (type(None), bool, int, float, complex, type(...), range)
# A string that names such a file stands for the file's content: a model that the function loads.
_WEIGHTS = (".onnx", ".pt", ".pth", ".ckpt", ".safetensors", ".h5", ".keras", ".joblib", ".pkl")
# What Python keeps in a class for itself. Some of it appears only once the class has been pickled.
_BOOKKEEPING = {
    "__dict__", "__doc__", "__firstlineno__", "__module__", "__slotnames__", "__weakref__",
    "__annotations__", "__dataclass_fields__", "__dataclass_params__", "_abc_impl",
}  # fmt: skip


def is_own(module_name: str | None) -> bool:
    """Whether a module is the user's, as opposed to Python's, ours, or an installed package's."""
    if module_name in (None, "__main__") or module_name not in sys.modules:
        return True
    module = sys.modules[module_name]
    places = [
        getattr(module, "__file__", None),
        *getattr(module, "__dict__", {}).get("__path__", ()),
    ]
    return any(_is_own_place(place) for place in places if isinstance(place, str))


def _is_own_place(place: str) -> bool:
    path = Path(place).resolve()
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return not installed and not any(map(path.is_relative_to, _library_folders()))


@cache
def _library_folders() -> list[Path]:
    ours = str(Path(__file__).parents[2])
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), ours]
    return [Path(folder).resolve() for folder in folders]


class Fingerprint:
    """The `digest` of a function, and the `modules` of the user's own that it draws on.

    >>> Fingerprint(lambda x: x + 1).digest == Fingerprint(lambda x: x + 2).digest
    False
    """

    def __init__(self, function: Any) -> None:
        self.modules: set[str] = set()
        self._hash = hashlib.sha256()
        self._open: dict[int, int] = {}  # the depth of each value that is being described
        self._done: dict[int, tuple[Any, bytes]] = {}  # holds the value, so its id is not reused
        self._names: set[str] = set()  # that the code seen so far uses
        self._own_modules: dict[str, ModuleType] = {}
        self._root = function
        self._hash.update(self._digest(function))
        self._add_module_members()
        self.digest = self._hash.hexdigest()[:32]

    def _add_module_members(self) -> None:
        """Of a module that is used as `helpers.smooth`, the members that any of the code names."""
        added: set[tuple[str, str]] = set()
        while True:
            modules = self._own_modules
            used = {(m, name) for m in modules for name in self._names if name in vars(modules[m])}
            if used <= added:
                return
            for module, name in sorted(used - added):
                if not name.startswith("__"):
                    self._hash.update(self._digest((name, vars(modules[module])[name])))
            added |= used

    def _digest(self, value: Any) -> bytes:
        if type(value) in _PLAIN:
            return f"{hex(value) if type(value) is int else value};".encode()
        if id(value) in self._open:
            return f"cycle {len(self._open) - self._open[id(value)]}".encode()
        if id(value) not in self._done:
            self._open[id(value)] = len(self._open)
            digest = hashlib.sha256(type(value).__name__.encode())
            for part in self._parts(value):
                digest.update(part if isinstance(part, bytes | memoryview) else self._digest(part))
            del self._open[id(value)]
            self._done[id(value)] = value, digest.digest()
        return self._done[id(value)][1]

    def _parts(self, value: Any) -> Iterable[Any]:
        """Raw bytes, and other values, that together describe a value."""
        if isinstance(value, str | os.PathLike):
            return _text_parts(str(value))
        if isinstance(value, bytes | bytearray):
            return [memoryview(value)]
        if type(value) in (list, tuple):
            return map(self._digest, value)
        if type(value) is dict:
            return (self._digest(each) for item in value.items() for each in item)
        if isinstance(value, set | frozenset):
            return sorted(map(self._digest, value))  # their order changes from process to process
        if isinstance(value, np.ndarray | np.generic) and not np.ma.isMaskedArray(value):
            return _array_parts(np.asarray(value))
        if isinstance(value, CodeType):
            return _code_parts(value, doc=None)
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, ModuleType):
            return self._module_parts(value)
        if isinstance(value, type):
            return self._class_parts(value)
        return self._object_parts(value)

    def _function_parts(self, function: FunctionType) -> Iterator[Any]:
        code = function.__code__
        home = function.__globals__.get("__name__")  # a decorator may have changed `__module__`
        own = is_own(home)
        if not own:
            yield f"{home}.{code.co_qualname}"
            if "<locals>" not in code.co_qualname and function is not self._root:
                return
        yield from _code_parts(code, function.__doc__)
        yield function.__defaults__, function.__kwdefaults__
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # the cell is empty
                yield (cell.cell_contents,)
        if own:
            self.modules.add(home or "__main__")
            yield vars(function)
            yield from self._globals_of(function)

    def _globals_of(self, function: FunctionType) -> Iterator[Any]:
        codes = list(_nested(function.__code__))
        self._names.update(name for code in codes for name in code.co_names)
        self._names.update(c for code in codes for c in code.co_consts if isinstance(c, str))
        for code in codes:
            instructions = list(dis.get_instructions(code))
            for at, instruction in enumerate(instructions):
                name = instruction.argval
                if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                    if name in function.__globals__ and not name.startswith("__"):
                        yield name, function.__globals__[name]
                elif instruction.opname == "IMPORT_NAME":
                    level, members = (each.argval for each in instructions[at - 2 : at])
                    package = function.__globals__.get("__package__")
                    yield from _own_imports(name, level, members, package)

    def _module_parts(self, module: ModuleType) -> list[str]:
        if not is_own(module.__name__):
            return [module.__name__]
        self.modules.add(module.__name__)
        self._own_modules[module.__name__] = module
        return []

    def _class_parts(self, kind: type) -> list[Any]:
        if not is_own(kind.__module__):
            return [f"{kind.__module__}.{kind.__qualname__}"]
        self.modules.add(kind.__module__)
        members = [item for item in vars(kind).items() if item[0] not in _BOOKKEEPING]
        return [kind.__name__, kind.__bases__, sorted(members, key=lambda item: item[0])]

    def _object_parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if isinstance(value, property):
            return [value.fget, value.fset]
        if isinstance(value, MappingProxyType):
            return [dict(value)]
        # These wrap a function, and what they have cached or compiled so far does not count.
        if isinstance(value, CACHED_FUNCTION | staticmethod | classmethod):
            return [kind, value.__wrapped__]
        if kind.__module__.startswith("numba.") and hasattr(value, "py_func"):
            return [kind, value.py_func]
        if hasattr(kind, "detach") and hasattr(kind, "numpy"):  # a tensor pickles with its address
            with suppress(Exception):
                return [kind, value.detach().cpu().numpy()]
        try:
            reduce = copyreg.dispatch_table.get(kind)
            recipe = reduce(value) if reduce else value.__reduce_ex__(4)
        except Exception:  # such as a lock, a file or a runtime's session
            return [kind, getattr(value, "__dict__", None)]
        if isinstance(recipe, str):
            return [kind, recipe]
        return [kind, *(list(part) if isinstance(part, Iterator) else part for part in recipe)]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _code_parts(code: CodeType, doc: str | None) -> list[Any]:
    constants = [None if doc and constant is doc else constant for constant in code.co_consts]
    arguments = code.co_argcount, code.co_kwonlyargcount, code.co_flags & ~inspect.CO_NESTED
    return [code.co_code, code.co_exceptiontable, constants, code.co_names, arguments]


def _text_parts(text: str) -> list[bytes]:
    if text.lower().endswith(_WEIGHTS):
        with suppress(OSError, ValueError), open(os.path.expanduser(text), "rb") as file:
            return [hashlib.file_digest(file, "sha256").digest()]
    return [text.encode(errors="surrogatepass")]


def _array_parts(array: np.ndarray) -> list[Any]:
    if array.dtype.names:  # the padding between fields may hold anything
        return [(name, array[name]) for name in array.dtype.names]
    if array.dtype.hasobject:
        return [array.shape, array.tolist()]
    return [
        str(array.dtype),
        array.shape,
        np.ascontiguousarray(array).reshape(-1).view(np.uint8).data,
    ]


def _own_imports(name: str, level: Any, members: Any, package: str | None) -> Iterator[ModuleType]:
    """The user's modules that an import inside a function loads. A library is left unloaded."""
    with suppress(Exception):  # the function itself will say so, if it comes to that line
        name = importlib.util.resolve_name("." * level + name, package)
        spec = importlib.util.find_spec(name.partition(".")[0])
        assert spec
        places = [spec.origin] if spec.has_location else spec.submodule_search_locations or []
        if any(_is_own_place(str(place)) for place in places):
            __import__(name, fromlist=members or ())
            yield sys.modules[name]
