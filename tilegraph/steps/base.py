"""What a step is. It declares its parameters once; its command and recipe entry come from that."""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Generic, Literal, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ByteSize,
    ConfigDict,
    ValidationInfo,
    field_validator,
)
from pydantic_core import core_schema

from tilegraph.errors import InputError
from tilegraph.io.storage.paths import as_path

if TYPE_CHECKING:
    from tilegraph.engine.sizing import Needs
    from tilegraph.io.image import Image, Meta, Source
    from tilegraph.steps.context import Context

_HASHED_WHOLE = 64 << 20  # bytes; anything larger is an image, with a cheaper fingerprint
# The widest range of any number; a parameter's own bounds are usually far narrower.
LARGEST_FLOAT = 1e30  # from here on a pixel counts as no data
SMALLEST_FLOAT = 1e-30  # but for 0
LARGEST_INT = 2**24  # the most planes that an image may have, and more than its widest side
LARGEST_BYTES = 10**18


class Params(BaseModel):
    """Subclass with one `Field(default, ge=..., le=..., description=...)` for each parameter."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, ser_json_inf_nan="strings"
    )
    earlier_defaults: ClassVar[Mapping[str, Mapping[str, Any]]] = {}
    """By release, each default that was not today's; for a newer key, the value that gives that
    release's behaviour. With it, an output of that release still counts as done."""

    def implied(self) -> Mapping[str, Mapping[str, Any]]:
        """Defaults that these parameters call for in other steps of the recipe, by step."""
        return {}

    @field_validator("*")
    @classmethod
    def _within_the_widest_range(cls, value: Any, info: ValidationInfo) -> Any:
        """Holds every number, in a list too, so that no step meets one that overflows."""
        rules = cls.model_fields[info.field_name or ""].metadata
        bounded = any(hasattr(rule, "le") or hasattr(rule, "lt") for rule in rules)
        for number in value if isinstance(value, tuple | list) else [value]:
            if isinstance(number, float):
                if 0 < abs(number) < SMALLEST_FLOAT or LARGEST_FLOAT < abs(number) < math.inf:
                    raise ValueError("is out of range: should be from 1e-30 to 1e30 in size")
            elif isinstance(number, int) and not bounded:
                most = LARGEST_BYTES if isinstance(number, ByteSize) else LARGEST_INT
                if abs(number) > most:
                    raise ValueError(f"is out of range: should be at most {most:,} in size")
        return value


def _norm_name(value: Any) -> str:
    return str(value).removesuffix(".0").replace("infinity", "inf")


Norm = Annotated[Literal["1", "2", "inf"], BeforeValidator(_norm_name)]
"""The type of a parameter q; `float` gives its value."""


class Fingerprinted:
    """The type of a parameter that outputs record by a digest of its content."""

    def __init__(self, source: Any) -> None:
        self.source = source

    @property
    def fingerprint(self) -> str:
        raise NotImplementedError

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(
            lambda value: value if isinstance(value, cls) else cls(value)
        )


class Code(Fingerprinted):
    """A parameter that is code to run. A recipe or a manifest may set it only with permission."""


class InputFile(Fingerprinted):
    """The type of a parameter that names a second input: a path, a URL or, from Python, an array.

    Outputs record its content, not its name, so a changed mask is a changed parameter.
    """

    def __init__(self, source: Any) -> None:
        named = isinstance(source, str | os.PathLike) or hasattr(source, "storage_options")
        if not named and not hasattr(source, "shape"):
            raise ValueError("should be a path, a URL or an array")
        self.source = source
        self.name = str(source) if named else "the array"
        self.path = as_path(source) if named else None

    @cached_property
    def fingerprint(self) -> str:
        from tilegraph.io.formats.open import open_source

        try:
            if self.path and self.path.is_file():
                is_model = self.path.suffix.lower() == ".onnx"
                if is_model or self.path.stat().st_size <= _HASHED_WHOLE:
                    return hashlib.sha256(self.path.read_bytes()).hexdigest()[:32]
        except OSError as error:
            raise InputError(f"{self.name}: {error.strerror or error}") from error
        return open_source(self.source).fingerprint


P = TypeVar("P", bound=Params)


@dataclass(frozen=True)
class Step(Generic[P]):
    params: type[P]
    run: Callable[[Context, P], Image | None]
    """Returns the image for the next step or the output; None leaves the image as it was."""
    needs: Callable[[Meta, P], Needs]
    """Sizes the tiles and the dry run. Raise `InputError` here for an input that cannot work."""
    kind: Literal["filter", "analysis", "copy", "raw"] = "filter"
    """A filter gets the channels without alpha, which is put back on its result. An analysis gets
    the image laid on white. A copy gets it as it is. So does a raw step, whose result is of a
    type of its own."""
    folder: bool = False
    """Its output is a folder of named files, not one image."""
    table: bool = False
    """As a recipe's last step it may instead write one table, to `context.file("")`."""
    flags: tuple[str, ...] | None = None
    """The parameters that its command offers, if the others make sense only in a recipe."""
    choose: Callable[[P, Sequence[str]], Step] | None = None
    """The step to run in its place, from its parameters and the steps before it in the recipe."""
    leading: str | None = None
    """A parameter that the command takes before IN, as in `morph dilate IN OUT`."""
    opener: Callable[[Any], Source] | None = None
    """Opens the input, if that is not an image."""
    prepare: Callable[[Context, P], bool] | None = None
    """Runs ahead of the step before this one, to narrow its work. True skips that step."""
    gil_bound: bool = False
    """Its tasks are many short calls, between which threads would queue for the GIL."""
