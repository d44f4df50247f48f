"""What the commands that run a recipe share, and the command that each step gets."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import click

from tilegraph.cli import ABOUT
from tilegraph.cli.console import log, watching
from tilegraph.cli.flags import choices_of, given, options_of
from tilegraph.engine.cluster.resources import keep_freed_memory
from tilegraph.errors import InputError
from tilegraph.steps import load_step
from tilegraph.workflow.checking import checked, flag
from tilegraph.workflow.compute import Compute
from tilegraph.workflow.options import Options
from tilegraph.workflow.recipe import Recipe, load_recipe
from tilegraph.workflow.result import Result
from tilegraph.workflow.run import Run

SET = click.Option(
    ["--set", "settings"], multiple=True, metavar="STEP.KEY=VALUE", help="Set a recipe's parameter."
)
ALLOW_CODE = click.Option(
    ["--allow-code"], is_flag=True, help="Let a recipe or a manifest name a function to run."
)
JSON = click.Option(
    ["--json", "as_json"], is_flag=True, help="Print one JSON object as the result."
)
_QUIET = click.Option(["--quiet", "-q"], is_flag=True, help="Show only warnings and errors.")


class ProcessingCommand(click.Command):
    """A command with the options of every processing command, listed apart from its own.

    `sections` are more options, under headings of their own in the help.
    """

    def __init__(
        self,
        name: str,
        callback: Callable[..., Any],
        *own: click.Parameter,
        sections: Mapping[str, list[click.Parameter]] | None = None,
    ) -> None:
        shared = [*options_of(Options), JSON, _QUIET]
        self._sections = {**(sections or {}), "Options of every processing command": shared}
        params = [*own, *(option for options in self._sections.values() for option in options)]
        super().__init__(name, callback=callback, params=params, help=ABOUT[name])

    def invoke(self, ctx: click.Context) -> Any:
        keep_freed_memory()
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        listed = [option for options in self._sections.values() for option in options]
        unlisted = (p for p in self.get_params(ctx) if p not in listed)
        own: list[click.Parameter] = [p for p in unlisted if isinstance(p, click.Option)]
        for title, options in [("Options", own), *self._sections.items()]:
            if rows := [row for option in options if (row := option.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(rows)


def in_and_out(*, folder: bool) -> list[click.Parameter]:
    return [
        click.Argument(["source"], metavar="IN"),
        click.Argument(["out"], metavar="OUTDIR" if folder else "OUT"),
    ]


def options_from(values: dict[str, Any]) -> Options:
    return checked(Options, given(values, Options.model_fields), flag)


def settings_from(values: dict[str, Any]) -> dict[str, str]:
    settings = {}
    for setting in values.get("settings", ()):
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set {setting}: write it as step.key=value")
        settings[key.strip()] = value.strip()
    return settings


def recipe_from(
    name: str, values: dict[str, Any], flags: Mapping[str, Any] | None = None
) -> Recipe:
    """The recipe with the command's own `flags` and each `--set` applied."""
    settings = {**(flags or {}), **settings_from(values)}
    return load_recipe(
        name,
        settings,
        label=lambda key: flag(key) if key in (flags or {}) else f"--set {key}",
        allow_code=values.get("allow_code", False),
    )


def process(recipe: Recipe, source: Any, out: Any, values: dict[str, Any]) -> Result:
    options = options_from(values)
    with watching(quiet=values["quiet"]) as watcher, Compute(options, as_command=True) as compute:
        result = Run(recipe, options, compute, watcher)(source, out)
        if not options.dry_run:
            log.info(_outcome(result))
    if values["as_json"]:
        tiles = {"tiles": result.tiles} if result.tiles else {}
        click.echo(json.dumps({"output": str(result.path), **result.summary, **tiles}))
    elif options.dry_run:
        click.echo(_plan(result.summary))
    return result


def step_command(name: str) -> click.Command:
    step = load_step(name)
    fields = step.params.model_fields

    def callback(source: str, out: str, **values: Any) -> None:
        process(recipe_from(name, values, given(values, fields)), source, out, values)

    leading = []
    if step.leading:
        choices = click.Choice(choices_of(fields[step.leading]))
        leading = [click.Argument([step.leading], type=choices)]
    own = options_of(step.params, [key for key in step.flags or fields if key != step.leading])
    paths = in_and_out(folder=step.folder and not step.table)
    return ProcessingCommand(name, callback, *leading, *paths, *own)


def _outcome(result: Result) -> str:
    figures = [
        f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}"
        for key, value in result.summary.items()
        if isinstance(value, int | float | str)
    ]
    verb = "Already complete:" if result.unchanged else "Wrote"
    return f"{verb} {result.path}" + (f" ({', '.join(figures)})" if figures else "")


def _plan(plan: Mapping[str, Any]) -> str:
    from dask.utils import format_bytes

    def sizes(triple: list[int]) -> str:
        return " x ".join(map(str, triple))

    lines = [
        f"{step['step']}: {step['tiles']} tiles of {sizes(step['tile'])} (depth, y, x), "
        f"halo {sizes(step['halo'])}, {format_bytes(step['task_memory'])} for each task"
        for step in plan["steps"]
    ]
    lines.append(f"memory: about {format_bytes(plan['memory'])} with {plan['workers']} workers")
    lines.append(f"disk: at most {format_bytes(plan['disk'])}, in about {plan['files']} files")
    return "\n".join(lines)
