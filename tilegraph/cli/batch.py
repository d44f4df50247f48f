"""`tilegraph batch`."""

import json
import re
from typing import Any

import click

from tilegraph.cli.console import log, watching
from tilegraph.cli.processing import (
    ALLOW_CODE,
    SET,
    ProcessingCommand,
    options_from,
    settings_from,
)
from tilegraph.errors import InputError
from tilegraph.io.storage.paths import as_path
from tilegraph.workflow.batch.inputs import OUTPUT_SUFFIXES
from tilegraph.workflow.batch.run import Batch
from tilegraph.workflow.compute import Compute


def _shard(text: str) -> tuple[int, int]:
    """Arrays count from 0 or from 1, so shard N is shard 0."""
    found = re.fullmatch(r"(\d+)/([1-9]\d*)", text)
    if not found or int(found[1]) > int(found[2]):
        raise InputError(f"--shard: should be I/N with I from 0 to N, not {text!r}")
    return int(found[1]) % int(found[2]), int(found[2])


def _batch(recipe: str, inputs: str, out: str, shard: str, kind: str, **values: Any) -> int:
    options, part = options_from(values), _shard(shard)
    with watching(quiet=values["quiet"]) as watcher, Compute(options, as_command=True) as compute:
        batch = Batch(
            recipe,
            settings_from(values),
            options,
            compute,
            OUTPUT_SUFFIXES[kind],
            watcher,
            "--set {}".format,
            values["allow_code"],
        )
        outcome = batch(inputs, out, part)
        if not options.dry_run:
            counts = "{ok} done, {unchanged} unchanged, {failed} failed, {later} left for later"
            log.info("%s: see %s", counts.format(**outcome), as_path(out) / "index.html")
    if values["as_json"]:
        click.echo(json.dumps({"output": str(as_path(out)), **outcome}))
    elif options.dry_run:
        click.echo("\n".join(outcome["inputs"]))
    return 1 if outcome.get("failed") else 0


command = ProcessingCommand(
    "batch",
    _batch,
    click.Argument(["recipe"]),
    click.Argument(["inputs"]),
    click.Argument(["out"], metavar="OUTDIR"),
    SET,
    ALLOW_CODE,
    click.Option(
        ["--shard"], default="0/1", metavar="I/N", help="Do every Nth input, for job arrays."
    ),
    click.Option(
        ["--format", "kind"],
        type=click.Choice(list(OUTPUT_SUFFIXES)),
        default="zarr",
        help="Of each output, when the recipe makes one image. Default: zarr.",
    ),
)
