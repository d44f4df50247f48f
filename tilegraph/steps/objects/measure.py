"""`measure` for a label image: a row for each object, with its shape and the pixels under it."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import Field

from tilegraph.engine import Engine
from tilegraph.engine.ingest import ingest
from tilegraph.engine.sizing import Needs
from tilegraph.errors import InputError
from tilegraph.io.documents.number_tables import csv_rows, is_parquet, write_csv_rows, write_parquet
from tilegraph.io.formats.open import open_source
from tilegraph.io.image import Image, Meta, Source
from tilegraph.io.image.raster import Raster
from tilegraph.steps.base import InputFile, Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.placing import laid_on, pixel_for_pixel
from tilegraph.steps.objects.columns import Columns
from tilegraph.steps.objects.table import ObjectTable, measure_objects


class ObjectParams(Params):
    labels: InputFile | None = Field(
        None, description="A label image of the input's size, from any tool; 0 is the background."
    )
    pixels: str | None = Field(
        None, description="In a recipe, measure this earlier step's image. Default: the input."
    )


def measure(context: Context, params: ObjectParams) -> None:
    """The table is the output itself, or goes into the output's folder with the labels."""
    engine = context.engine
    # A recipe may measure twice.
    prefix = "" if context.step_name == "measure" else f"{context.step_name}-"
    path = context.file("" if context.final else f"{prefix}objects.csv")
    image = _pixels(context, params.pixels)
    if params.labels:
        labels = _open_labels(engine.scoped("labels"), params.labels, image.meta)
    else:
        labels = _earlier_labels(context, image.meta)
        if not context.final:
            labels = context.save(f"{prefix}labels.ome.zarr", context.image).levels[0]
    name = params.labels.name if params.labels else "the labels"
    table = measure_objects(engine, "sums", labels, image.levels[0], image.meta, name)
    context.summary[f"{prefix}objects"] = _write(engine, path, table)


def _pixels(context: Context, step: str | None) -> Image:
    images = context.findings.images
    if step is not None and (not step or step not in images):
        earlier = ", ".join(filter(None, images)) or "there is none"
        raise InputError(f"pixels: '{step}' is not a step before this one: {earlier}")
    return images.get(step or "", context.image)


def _earlier_labels(context: Context, meta: Meta) -> Raster:
    if context.meta.classes is None:
        raise InputError(
            "recipe: measure needs `labels`, or a [label] step or another that makes labels before it"
        )
    if context.meta.shape != meta.shape:
        raise InputError(
            f"recipe: the labels are {_size(context.meta)} and the pixels to measure are "
            f"{_size(meta)}; set `pixels` to a step whose image has the labels' size"
        )
    return context.raster


def _open_labels(engine: Engine, file: InputFile, meta: Meta) -> Raster:
    source = _labels_source(file, meta)
    image = ingest(engine, source)
    if _covers_just(meta, source):
        return image.levels[0]
    return laid_on(meta, image, source.made_at, file.name).levels[0]


def _labels_source(file: InputFile, meta: Meta) -> Source:
    """A plain array does not say what its axes are, so it may also be taken to have the image's."""
    whole = meta.place.whole or meta.extent
    axes = "t" * (whole.t > 1) + "z" * (whole.z > 1) + "yx"
    problems = []
    for guess in (None, axes):
        try:
            source = open_source(file.source, indexed=True, axes=guess)
        except InputError as error:
            problems.append(error)
            continue
        about = source.meta
        if about.channels > 1:
            cause = f"has {about.channels} channels, and a label image has one"
        elif _covers_just(meta, source) or pixel_for_pixel(meta, source):
            return source
        else:
            cause = f"is {_size(about)}, and the image is {_size(meta)}; labels are never scaled"
        problems.append(InputError(f"{file.name}: {cause}"))
    raise problems[0]


def _covers_just(meta: Meta, labels: Source) -> bool:
    """Whether the labels have the very size of the image or crop, and do not say they lie elsewhere."""
    made_at = labels.made_at
    elsewhere = (
        made_at.whole and made_at.whole == meta.place.whole and made_at.start != meta.place.start
    )
    return labels.meta.shape == meta.shape and not elsewhere


def _size(meta: Meta) -> str:
    planes = f" x {meta.shape[0]}" if meta.shape[0] > 1 else ""
    return f"{meta.width} x {meta.height}{planes} pixels"


def _write(engine: Engine, path: Path, table: ObjectTable) -> int:
    """Returns the number of rows."""
    parquet = is_parquet(path)
    counts = []

    def contents(batches: Iterator[tuple[int, Any]]) -> Iterator[Any]:
        for count, content in batches:
            counts.append(count)
            yield content

    batches = contents(table.stream(engine, "rows", partial(_counted, parquet)))
    if parquet:
        write_parquet(path, table.no_rows, batches)
    else:
        write_csv_rows(path, table.no_rows, batches)
    return sum(counts)


def _counted(parquet: bool, columns: Columns) -> tuple[int, Any]:
    return len(columns["id"]), columns if parquet else csv_rows(columns)


def needs(meta: Meta, params: ObjectParams) -> Needs:
    if params.labels:
        _labels_source(params.labels, meta)
    memory = 56 + 3 * meta.channels * meta.dtype.itemsize
    return Needs(memory=memory, output=1, scratch=2, read_bound=True)


STEP = Step(ObjectParams, measure, needs, kind="raw", folder=True, table=True)
