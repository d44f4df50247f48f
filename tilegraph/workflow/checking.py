"""Check values against a pydantic model, and say what is wrong in the user's own terms."""

import difflib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from tilegraph.errors import InputError

M = TypeVar("M", bound=BaseModel)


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
            cause = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
            if problem["type"] == "extra_forbidden":
                cause = f"unknown key; {suggestion(key, model.model_fields)}"
            elif problem["type"] == "missing":
                cause = "is required"
            elif problem["type"] == "greater_than_equal" and key == "memory":
                cause = f"should be at least {problem['ctx']['ge'] / 1e6:g}MB, not {values[key]!r}"
            elif key:
                cause += f", not {problem['input']!r}"
            problems.setdefault(key, f"{where(key)}: {cause}" if key else cause)
        raise InputError("\n".join(problems.values())) from None
