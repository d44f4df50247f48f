"""Find the image that an output was made from, and make sure that it is that image."""

import os
import shlex
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from tilegraph.errors import InputError
from tilegraph.io.formats.open import open_source
from tilegraph.io.image import Image, Meta, Source
from tilegraph.steps.base import InputFile
from tilegraph.steps.inputs.placing import laid_on
from tilegraph.viewer.outputs import MEASURED, Output
from tilegraph.viewer.pixels.spool import Spooled
from tilegraph.workflow.options import RESULT_OPTIONS, Options
from tilegraph.workflow.output.whereabouts import INPUT, likely_places
from tilegraph.workflow.recipe import load_recipe
from tilegraph.workflow.source import open_input

_DEMO_SLIDE = "synthetic-demo-slide.tif"
_NO_IMAGE_BEHIND = ({"convert"}, {"reconstruct"})  # a copy; and one made from stored maxima
_drafts: list[tempfile.TemporaryDirectory[str]] = []  # removed when the process ends


@dataclass(frozen=True)
class Found:
    image: Source | None
    notice: str | None = None


def given_image(output: Output, image: str | Path, *, check: bool) -> Found:
    """The image that the user names. Outlines over another patient's slide would mislead."""
    source = _open_as_run(image, output)
    if not output.record or output.steps[0] == "reconstruct":
        return Found(source)
    if source.fingerprint == output.record["input"]:
        return Found(source)
    mismatch = f"{image}: is not the image that {output.path} was made from, or has changed since."
    if check:
        raise InputError(f"{mismatch} If it is a copy, or you want it anyway, add --any-image.")
    return Found(source, mismatch)


def remembered_image(output: Output, hints: Sequence[Path] = ()) -> Found:
    """The first of the `hints`, or of the places in the record, that has the right fingerprint."""
    if not output.record or set(output.steps) in _NO_IMAGE_BEHIND:
        return Found(None)
    recorded = filter(None, [*map(str, hints), output.whereabouts.get(INPUT)])
    places = list(dict.fromkeys(p for path in recorded for p in likely_places(path, output.path)))
    cause = f"is no longer at {places[0]}" if places else "is not recorded in it"
    for place in _existing(places):
        try:
            source = _open_as_run(place, output)
        except InputError as error:
            cause = f"cannot be opened ({error})"
            continue
        if source.fingerprint == output.record["input"]:
            return Found(source)
        cause = f"is not the one that is now at {place}"
    command = f"tilegraph view {shlex.quote(str(output.path))} --image IN"
    return Found(None, f"The image of this result {cause}. To see both, run: {command}")


def measured_labels(output: Output, meta: Meta) -> Found:
    """The label image that `measure` was given, laid on the image as that step laid it."""
    stages = output.record.get("parameters", {}).values()
    marks = [stage.get(MEASURED) for stage in stages if stage.get("use") == "measure"]
    if not any(marks):
        return Found(None)
    recorded = output.whereabouts.get(MEASURED)
    for place in _existing(list(likely_places(recorded, output.path)) if recorded else []):
        with suppress(InputError):
            if InputFile(place).fingerprint in marks:
                return Found(_laid_as_labels(place, meta))
    return Found(None, "The label image that was measured has moved or changed, so it is left out.")


def _laid_as_labels(path: Path, meta: Meta) -> Source:
    source = open_source(path, indexed=True)
    if source.meta.channels > 1:  # a plain array, whose few planes were taken for channels
        whole = meta.place.whole or meta.extent
        source = open_source(path, axes="t" * (whole.t > 1) + "z" * (whole.z > 1) + "yx")
    image = Image(source.meta, source.levels or (Spooled(source),))
    if image.meta.shape != meta.shape:
        image = laid_on(meta, image, source.made_at, source.name)
    return Source(source.name, source.reader, replace(image.meta, classes={}), image.levels)


def _open_as_run(image: str | Path, output: Output) -> Source:
    """The scene, the crop and the channels that the output was made from."""
    recorded = output.record.get("options", {})
    options = Options(**{key: recorded[key] for key in RESULT_OPTIONS & set(recorded)})
    return open_input(image, load_recipe("convert", {}), options)  # any recipe that reads an image


def _existing(places: Sequence[Path]) -> Iterator[Path]:
    for place in places:
        if os.path.exists(place):  # unlike Path.exists, false in a folder that is closed to us
            yield place
        elif place.name == _DEMO_SLIDE:
            yield _demo_slide()
            return


def _demo_slide() -> Path:
    """`demo` does not keep its slide, but the slide can be made again."""
    from tilegraph.workflow.demo import write_demo_slide

    _drafts.append(tempfile.TemporaryDirectory())
    path = Path(_drafts[-1].name, _DEMO_SLIDE)
    write_demo_slide(path)
    return path
