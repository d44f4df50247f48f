"""`tilegraph demo`."""

import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import click

from tilegraph.cli.flags import given
from tilegraph.cli.processing import ProcessingCommand, process, recipe_from
from tilegraph.errors import InputError
from tilegraph.workflow.checking import flag
from tilegraph.workflow.options import Options

_SETTINGS = {"nuclear_dab": False}  # this DAB lies in the cytoplasm


def _demo(out: str, samples: str | None, **values: Any) -> None:
    if samples is not None:
        _write_samples(samples, values)
        return
    from tilegraph.workflow.demo import ABOUT, write_demo_slide

    if not values["quiet"]:
        click.echo(ABOUT, err=True)
    with tempfile.TemporaryDirectory() as folder:
        slide = Path(folder, "synthetic-demo-slide.tif")
        write_demo_slide(slide)
        result = process(recipe_from("slide", values, _SETTINGS), slide, out, values)
    if values["as_json"] or values["dry_run"]:
        return
    click.echo(f"The report is at {result.path / 'report.html'}")
    if not values["quiet"]:
        program = _program()
        click.echo(
            f"\nZoom in on every nucleus, in your browser:\n  {program} view {shlex.quote(out)}\n"
            f"Segment a slide of your own:\n  {program} segment case.svs out/\n"
            f"Get the inputs of the tutorials:\n  {program} demo --samples tutorial",
            err=True,
        )


def _write_samples(folder: str, values: dict[str, Any]) -> None:
    from tilegraph.workflow.samples.folder import write_samples

    others = [flag(key) for key in given(values, Options.model_fields)]
    if values["as_json"]:
        others.append("--json")
    source = click.get_current_context().get_parameter_source("out")
    if source is click.core.ParameterSource.COMMANDLINE:
        others.append("OUTDIR")
    if others:
        raise InputError(f"--samples only writes files, so it takes no {others[0]}")
    click.echo(f"The samples are in {write_samples(folder)}; README.txt says what they are.")


def _program() -> str:
    """What starts this tilegraph from a shell. After `make demo` it is not on the path."""
    script = Path(sys.executable).with_name("tilegraph")
    if shutil.which("tilegraph") == str(script):
        return "tilegraph"
    if not script.exists():
        return f"{shlex.quote(sys.executable)} -m tilegraph"
    if script.is_relative_to(Path.cwd()):
        return shlex.quote(f"./{script.relative_to(Path.cwd())}")
    return shlex.quote(str(script))


command = ProcessingCommand(
    "demo",
    _demo,
    click.Argument(["out"], metavar="[OUTDIR]", default="demo-out"),
    click.Option(
        ["--samples"],
        metavar="FOLDER",
        help="Write the inputs of the tutorials into this new folder, and segment nothing.",
    ),
)
