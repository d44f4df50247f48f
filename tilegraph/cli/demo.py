"""`tilegraph demo`."""

import tempfile
from pathlib import Path
from typing import Any

import click

from tilegraph.cli.processing import ProcessingCommand, process, recipe_from

_SETTINGS = {"nuclear_dab": False}  # this DAB lies in the cytoplasm


def _demo(out: str, **values: Any) -> None:
    from tilegraph.workflow.demo import ABOUT, write_demo_slide

    if not values["quiet"]:
        click.echo(ABOUT, err=True)
    with tempfile.TemporaryDirectory() as folder:
        slide = Path(folder, "synthetic-demo-slide.tif")
        write_demo_slide(slide)
        result = process(recipe_from("slide", values, _SETTINGS), slide, out, values)
    if not values["as_json"] and not values["dry_run"]:
        click.echo(f"The report is at {result.path / 'report.html'}")


command = ProcessingCommand(
    "demo", _demo, click.Argument(["out"], metavar="[OUTDIR]", default="demo-out")
)
