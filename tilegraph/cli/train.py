"""`tilegraph train`."""

import json
from importlib.util import find_spec
from typing import Any

import click
from pydantic import Field

from tilegraph.cli import ABOUT
from tilegraph.cli.console import watching
from tilegraph.cli.flags import given, options_of
from tilegraph.cli.processing import JSON
from tilegraph.engine.cluster.resources import keep_freed_memory
from tilegraph.errors import InputError, TilegraphError
from tilegraph.io.storage.paths import as_path, is_local
from tilegraph.steps.base import Params
from tilegraph.workflow.checking import checked, flag

_MEASURES = {
    "aji": "AJI",
    "panoptic": "Panoptic quality",
    "dice": "Dice",
    "count_error": "Error of the count",
}


class TrainOptions(Params):
    mpp: float | None = Field(
        None, gt=0, le=100, description="Micrometres per pixel, over the files' own."
    )
    slice_um: float | None = Field(
        None, gt=0, le=1000, description="Micrometres between slices, over the files' own."
    )
    nuclear_channel: str | None = Field(
        None, description="Fluorescence: the channel of the nuclei, by name or index."
    )
    steps: int = Field(
        8000, ge=1, le=10_000_000, description="Steps of training, on eight patches each."
    )
    overwrite: bool = Field(False, description="Replace a model that is already there.")


def _train(images: str, labels: str, out: str, **values: Any) -> None:
    options = checked(TrainOptions, given(values, TrainOptions.model_fields), flag)
    model = as_path(out)
    if model.suffix.lower() != ".onnx" or not is_local(model):
        raise InputError(f"{out}: the model must be a local file whose name ends in .onnx")
    if missing := [name for name in ("torch", "onnx") if not find_spec(name)]:
        raise InputError(f"train needs {' and '.join(missing)}: pip install 'tilegraph[train]'")
    from tilegraph.training.fine_tuning import fine_tune

    keep_freed_memory()
    with watching(quiet=values["quiet"]) as watch:
        try:
            record = fine_tune(
                as_path(images), as_path(labels), model, watch=watch, **dict(options)
            )
        except OSError as error:
            raise TilegraphError(f"{out}: {error.strerror or error}") from error
    if values["as_json"]:
        click.echo(json.dumps({"output": str(model), **record}))
    else:
        click.echo(_report(record, out))


def _report(record: dict[str, Any], out: str) -> str:
    lines = [f"Kept back: {', '.join(record['kept_back'])}", f"{'':20}Before   After"]
    for key, name in _MEASURES.items():
        lines.append(f"{name:20}{record['before'][key]:6.3f}  {record['after'][key]:6.3f}")
    return "\n".join([*lines, f"Use it with: tilegraph segment SLIDE OUTDIR --model {out}"])


command = click.Command(
    "train",
    callback=_train,
    params=[
        click.Argument(["images"]),
        click.Argument(["labels"]),
        click.Argument(["out"], metavar="OUT.onnx"),
        *options_of(TrainOptions),
        JSON,
        click.Option(["--quiet", "-q"], is_flag=True, help="Show only warnings and the scores."),
    ],
    help=f"""{ABOUT["train"]}

    IMAGES and LABELS are folders, paired by file name without its suffix. Labels are label images,
    or annotations such as QuPath's GeoJSON. One image in five is kept back, and scored before and
    after. The same command again resumes.""",
)
