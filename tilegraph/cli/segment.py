"""`tilegraph segment`: the recipe `slide`, with each of its parameters as an option."""

from collections import Counter
from typing import Any

import click

from tilegraph.cli.flags import given, options_of
from tilegraph.cli.processing import SET, ProcessingCommand, in_and_out, process, recipe_from
from tilegraph.workflow.options import Options
from tilegraph.workflow.recipe import steps_of

_RECIPE = "slide"
_NOT_FOR_SLIDES = {"labels", "pixels"}  # `measure` takes these only for a label image


def _options_by_step() -> dict[str, list[click.Parameter]]:
    """Under their headings in the help. A key that two steps share is left to `--set`."""
    models = {name: step.params for name, step in steps_of(_RECIPE).items()}
    uses = Counter(key for model in models.values() for key in model.model_fields)
    uses.update(list(Options.model_fields))
    sections = {}
    for name, model in models.items():
        keys = [key for key in model.model_fields if uses[key] == 1 and key not in _NOT_FOR_SLIDES]
        sections[f"Options of the step [{name}]"] = options_of(model, keys)
    return sections


def _segment(source: str, out: str, **values: Any) -> None:
    keys = [str(option.name) for options in _SECTIONS.values() for option in options]
    process(recipe_from(_RECIPE, values, given(values, keys)), source, out, values)


_SECTIONS = _options_by_step()
command = ProcessingCommand("segment", _segment, *in_and_out(folder=True), SET, sections=_SECTIONS)
