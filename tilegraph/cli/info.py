"""`tilegraph info`."""

import json
from typing import Any

import click

from tilegraph.cli import ABOUT
from tilegraph.io.image import Source
from tilegraph.io.open import open_source


def describe(source: Source) -> dict[str, Any]:
    meta = source.meta
    shape = list(meta.sizes.values())
    return {
        "reader": source.reader,
        "axes": meta.axes,
        "shape": shape,
        "dtype": meta.dtype.name,
        "levels": max(1, len(source.levels)),
        "level_shapes": [[*shape[:-2], *level.shape[1:]] for level in source.levels] or [shape],
        "mpp": meta.mpp[1] if meta.mpp else None,
        "fps": meta.fps,
        "channel_names": list(meta.channel_names),
        "warnings": list(meta.warnings),
    }


@click.command("info", help=ABOUT["info"])
@click.argument("source", metavar="IN")
@click.option("--axes", help="The input's axes, as in zyx or tcyx, over the file's own.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(source: str, axes: str | None, as_json: bool) -> None:
    facts = describe(open_source(source, axes=axes))
    if as_json:
        click.echo(json.dumps(facts))
        return
    for key, value in facts.items():
        if value:
            click.echo(f"{key}: {value}")
