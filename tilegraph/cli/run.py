"""`tilegraph run`."""

from typing import Any

import click

from tilegraph.cli.processing import (
    ALLOW_CODE,
    SET,
    ProcessingCommand,
    in_and_out,
    process,
    recipe_from,
)
from tilegraph.workflow.recipe import shipped_recipes


def _run(recipe: str, source: str, out: str, **values: Any) -> None:
    process(recipe_from(recipe, values), source, out, values)


command = ProcessingCommand(
    "run", _run, click.Argument(["recipe"]), *in_and_out(folder=False), SET, ALLOW_CODE
)
command.epilog = f"RECIPE is a TOML file, a command's name, or: {', '.join(shipped_recipes())}."
