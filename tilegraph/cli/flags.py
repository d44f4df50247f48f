"""Command-line options from a pydantic model, which alone checks their values."""

from collections.abc import Iterable
from typing import Any, Literal, get_args, get_origin

import click
from pydantic import BaseModel, ByteSize
from pydantic.fields import FieldInfo

from tilegraph.steps.base import InputFile
from tilegraph.workflow.checking import flag

_METAVARS = {int: "N", float: "X", InputFile: "FILE", ByteSize: "SIZE"}


def options_of(model: type[BaseModel], keys: Iterable[str] | None = None) -> list[click.Parameter]:
    """An option that is not given has the value None, so the recipe's own value stands."""
    fields = model.model_fields
    return [_option(key, fields[key]) for key in (fields if keys is None else keys)]


def choices_of(field: FieldInfo) -> list[str]:
    literals = (kind for kind in _kinds(field) if get_origin(kind) is Literal)
    return [str(choice) for literal in literals for choice in get_args(literal)]


def given(values: dict[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    return {key: values[key] for key in keys if values.get(key) is not None}


def _kinds(field: FieldInfo) -> tuple[Any, ...]:
    return field.annotation, *get_args(field.annotation)


def _option(key: str, field: FieldInfo) -> click.Option:
    about = field.description or ""
    if field.annotation is bool:
        names = f"{flag(key)}/{flag('no_' + key)}" if field.default else flag(key)
        return click.Option([names, key], is_flag=True, default=None, help=about)
    metavar = "|".join(choices_of(field)) or next(
        (name for kind, name in _METAVARS.items() if kind in _kinds(field)), "TEXT"
    )
    if not field.is_required() and field.default is not None:
        about += f" Default: {field.default}."
    return click.Option([flag(key), key], metavar=metavar, required=field.is_required(), help=about)
