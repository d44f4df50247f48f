"""`tilegraph segment`: the recipe `slide`, with its everyday parameters as options."""

from typing import Any

from tilegraph.cli.flags import given, options_of
from tilegraph.cli.processing import SET, ProcessingCommand, in_and_out, process, recipe_from
from tilegraph.steps import load_step

_OPTIONS = {"stain": "nuclei", "mask": "tissue", "outlines": "measure"}


def _segment(source: str, out: str, **values: Any) -> None:
    process(recipe_from("slide", values, given(values, _OPTIONS)), source, out, values)


command = ProcessingCommand(
    "segment",
    _segment,
    *in_and_out(folder=True),
    *(options_of(load_step(step).params, [key])[0] for key, step in _OPTIONS.items()),
    SET,
)
