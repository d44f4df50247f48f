"""Check values against a pydantic model, and say what is wrong in the user's own terms."""

import difflib
import reprlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ByteSize, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from tilegraph.errors import InputError

M = TypeVar("M", bound=BaseModel)
_BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
_OUT_OF_BOUNDS = "greater_than_equal", "greater_than", "less_than_equal", "less_than"


def flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def suggestion(word: str, known: Iterable[str]) -> str:
    """What the user may have meant, or else all that there is."""
    known = list(known)
    close = difflib.get_close_matches(word.lower(), known, 1)
    if close:
        return f"did you mean '{close[0]}'?"
    return f"choose from {', '.join(known)}" if known else "there are none"


def checked(model: type[M], values: Mapping[str, Any], where: Callable[[str], str]) -> M:
    """`where(key)` names the place that the user wrote a key: a flag, or a file and its table."""
    try:
        return model.model_validate(dict(values))
    except ValidationError as error:
        problems: dict[str, str] = {}
        for problem in error.errors():
            key = str(problem["loc"][0]) if problem["loc"] else ""
            cause = _cause(model, key, problem)
            problems.setdefault(key, f"{where(key)}: {cause}" if key else cause)
        raise InputError("\n".join(problems.values())) from None


def _cause(model: type[BaseModel], key: str, problem: ErrorDetails) -> str:
    if problem["type"] == "extra_forbidden":
        return f"unknown key; {suggestion(key, model.model_fields)}"
    if problem["type"] == "missing":
        return "is required"
    cause = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    field = model.model_fields.get(key)
    if problem["type"] in _OUT_OF_BOUNDS and field and (allowed := _range(field)):
        cause = f"should be {allowed}"
    return f"{cause}, not {_shown(problem['input'])}" if key else cause


def _range(field: FieldInfo) -> str:
    """A number's bounds in words, as in "above 0 and at most 10"."""
    is_size = ByteSize in (field.annotation, *get_args(field.annotation))
    bounds = (
        (words, getattr(rule, name))
        for name, words in _BOUNDS.items()
        for rule in field.metadata
        if hasattr(rule, name)
    )
    return " and ".join(
        f"{words} {bound / 1e6:,.0f}MB" if is_size else f"{words} {bound:,.10g}"
        for words, bound in bounds
    )


def _shown(value: Any) -> str:
    """A value short enough for one line of a message."""
    if isinstance(value, int) and value.bit_length() > 128:
        return "a number of that length"
    return repr(value)[:200] if isinstance(value, str) else reprlib.repr(value)
