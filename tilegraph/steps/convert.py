"""`convert`: the image as it is, for the workflow to write in another format."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from tilegraph.engine import Engine, Out
from tilegraph.engine.ingest import ingest
from tilegraph.engine.sizing import Needs
from tilegraph.errors import InputError
from tilegraph.io.formats.open import open_source
from tilegraph.io.formats.zarr.ngff import (
    level_count,
    read_provenance,
    write_group,
    write_label_list,
)
from tilegraph.io.formats.zarr.tile_array import TileArray
from tilegraph.io.image import Image, Meta, Source
from tilegraph.io.image.views import Halved
from tilegraph.io.storage.fingerprint import combined
from tilegraph.steps.base import InputFile, Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.label_images import integer_ids
from tilegraph.steps.inputs.placing import laid_on, pixel_for_pixel

_SUFFIX = ".ome.zarr"


class _Labels(InputFile):
    """The folder of a finished `segment` run, an OME-Zarr that holds labels, or one label image."""

    @classmethod
    def of(cls, value: Any) -> _Labels | None:
        return value if value is None or isinstance(value, cls) else cls(value)

    @cached_property
    def sources(self) -> dict[str, Source]:
        if self.path and self.path.is_dir() and (self.path / "labels").is_dir():
            inside = sorted(path for path in (self.path / "labels").iterdir() if path.is_dir())
            return {path.name: open_source(path) for path in inside}
        if not (self.path and (self.path / "summary.json").exists()):
            stem = self.path.name.partition(".")[0] if self.path else ""
            return {stem or "labels": open_source(self.source, indexed=True)}
        # Finished ones only, since this command's own output may be growing among them.
        paths = sorted(filter(read_provenance, self.path.glob(f"*{_SUFFIX}")))
        found = {path.name.removesuffix(_SUFFIX): open_source(path) for path in paths}
        found = {name: source for name, source in found.items() if source.meta.classes is not None}
        if not found:
            raise InputError(f"--labels {self.name}: holds no label image")
        return found

    @cached_property
    def fingerprint(self) -> str:
        return combined([(name, source.fingerprint) for name, source in self.sources.items()])


class ConvertParams(Params):
    labels: Annotated[InputFile | None, BeforeValidator(_Labels.of)] = Field(
        None,
        description="Labels to store in the OME-Zarr: a segment run's, another's, or an image.",
    )
    as_labels: bool = Field(
        False, description="The input holds ids, which the pyramid must sample and not average."
    )


def convert(context: Context, params: ConvertParams) -> Image:
    if params.as_labels:
        context = replace(context, image=_as_labels(context))
    for what in context.meta.unread:
        if not (params.labels and "--labels" in what):
            context.warn(f"The copy does not keep {what}.")
    if isinstance(params.labels, _Labels):
        out = context.out(context.meta)
        if out.path is None:
            raise InputError("--labels: only an output that ends in .zarr can hold labels")
        group = context.file("") / "labels"
        for name, source in params.labels.sources.items():
            place = replace(out, path=group / name, pyramid=None)
            _store_labels(context.engine.scoped(f"labels-{name}"), source, context.meta, place)
        write_label_list(group, list(params.labels.sources), out.layout)
    return context.image


def _as_labels(context: Context) -> Image:
    """Without the input's own pyramid, which may hold means of ids."""
    ids = integer_ids(context.engine, context.raster, context.findings.input_name)
    classes = context.meta.classes or {}
    return Image(replace(context.meta, dtype=ids.dtype, bits=None, classes=classes), (ids,))


def _store_labels(engine: Engine, source: Source, image: Meta, place: Out) -> None:
    """Viewers match labels to their image level by level, so they take its scale and pyramid."""
    assert place.path
    laid = laid_on(image, ingest(engine, source), source.made_at, source.name)
    raster = integer_ids(engine, laid.levels[0], f"--labels {source.name}")
    meta = Meta(
        image.height,
        image.width,
        raster.dtype,
        frames=image.frames,
        slices=image.slices,
        mpp=image.mpp,
        slice_um=image.slice_um,
        fps=image.fps,
        classes=source.meta.classes or {},
        place=image.place,
    )
    for level in range(level_count(meta)):
        sizes = replace(meta, height=raster.shape[1], width=raster.shape[2]).sizes
        out = Out(meta.dtype, 1, place.path / str(level), sizes, place.layout)
        stored = engine.map(f"level-{level}", lambda _, b: b, [raster], out, where=raster.touches)
        assert isinstance(stored.array, TileArray)
        stored.array.commit(place.path / str(level))
        raster = Halved(stored, labels=True)
    made = {"input": source.fingerprint}
    write_group(place.path, meta, level_count(meta), place.layout, made, nested=True)


def _not_one_channel(meta: Meta) -> str:
    return f"labels are one channel of whole numbers, and this has {meta.channels} channels"


def needs(meta: Meta, params: ConvertParams) -> Needs:
    if params.as_labels and meta.channels > 1:
        raise InputError(f"--as-labels: {_not_one_channel(meta)}")
    sources = params.labels.sources.values() if isinstance(params.labels, _Labels) else ()
    for source in sources:
        if source.meta.channels > 1:
            raise InputError(f"--labels {source.name}: {_not_one_channel(source.meta)}")
        if not pixel_for_pixel(meta, source):
            found, wanted = (
                " x ".join(map(str, m.shape[m.shape[0] == 1 :])) for m in (source.meta, meta)
            )
            raise InputError(f"--labels {source.name}: is {found} pixels, the image {wanted}")
    pixel = meta.channels * meta.dtype.itemsize
    labels = [source.meta.dtype.itemsize for source in sources]
    return Needs(memory=4 * max([pixel, *labels]), output=pixel + sum(labels))


STEP = Step(ConvertParams, convert, needs, kind="copy")
