"""Find the image that an output was made from, and make sure that it is that image."""

import shlex
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tilegraph.errors import InputError
from tilegraph.io.formats.open import open_source
from tilegraph.io.image import Source
from tilegraph.io.storage.paths import is_local
from tilegraph.viewer.outputs import Output
from tilegraph.workflow.output.whereabouts import likely_places

_DEMO_SLIDE = "synthetic-demo-slide.tif"
_NO_IMAGE_BEHIND = ({"convert"}, {"reconstruct"})  # a copy; and one made from stored maxima
_drafts: list[tempfile.TemporaryDirectory[str]] = []  # removed when the process ends


@dataclass(frozen=True)
class Found:
    image: Source | None
    notice: str | None = None


def given_image(output: Output, image: str | Path, *, check: bool) -> Found:
    """The image that the user names. Outlines over another patient's slide would mislead."""
    source = reopen_input(image, output.record.get("options", {}))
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
    places = list(dict.fromkeys([*hints, *likely_places(output.record, output.path)]))
    cause = f"is no longer at {places[0]}" if places else "is not recorded in it"
    for place in _existing(places):
        try:
            source = reopen_input(place, output.record["options"])
        except InputError as error:
            cause = f"cannot be opened ({error})"
            continue
        if source.fingerprint == output.record["input"]:
            return Found(source)
        cause = f"is not the one that is now at {place}"
    command = f"tilegraph view {shlex.quote(str(output.path))} --image IN"
    return Found(None, f"The image of this result {cause}. To see both, run: {command}")


def reopen_input(image: str | Path, options: dict[str, Any]) -> Source:
    source = open_source(image, axes=options.get("axes"))
    if mpp := options.get("mpp"):
        source.meta = replace(source.meta, mpp=(mpp, mpp))
    return source


def _existing(places: Sequence[Path]) -> Iterator[Path]:
    """A record may be anyone's, so a URL in it is not followed."""
    for place in filter(is_local, places):
        if place.exists():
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
