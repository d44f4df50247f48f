"""A run's input, opened as its options say."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from tilegraph.errors import InputError
from tilegraph.io.formats.open import open_source
from tilegraph.io.image import Source
from tilegraph.io.image.selection import Selection
from tilegraph.workflow.checking import flag
from tilegraph.workflow.options import Options
from tilegraph.workflow.recipe import Recipe

_PART_OPTIONS = ("scene", "crop", "channels")


def open_input(source: Any, recipe: Recipe, options: Options) -> Source:
    """The scene, crop and channels that the options name, with the sizes that they state."""
    if opener := recipe.stages[0].step.opener:
        refuse_parts(source, options)
        opened = opener(source)
    else:
        opened = open_source(source, axes=options.axes, scene=options.scene)
    if options.mpp:
        opened.meta = replace(opened.meta, mpp=(options.mpp, options.mpp))
    if options.slice_um:
        opened.meta = replace(opened.meta, slice_um=options.slice_um)
    return Selection(options.crop, options.channels).of(opened)


def refuse_parts(source: Any, options: Options) -> None:
    """For an input that is not an image, such as a mesh, and so is taken whole."""
    for key in _PART_OPTIONS:
        if getattr(options, key) is not None:
            raise InputError(f"{flag(key)}: applies to images only, and {source} is not one")


def outdated(source: Source, summary: Mapping[str, Any]) -> list[str]:
    """Warnings for a finished output of `source` whose summary shows that it ignored the bounds."""
    if source.meta.place.bounds is None or "bounds" in summary:
        return []
    return [
        "An earlier release made this output, counting from the corner of the glass and not of the "
        "slide's bounds as QuPath does. If it used or wrote annotations, give --overwrite."
    ]


def recorded(source: Source) -> dict[str, Any]:
    """What a run's summary says of where its input lies; nothing for the whole of a plain image."""
    meta = source.meta
    summary: dict[str, Any] = {}
    if len(source.scenes.every) > 1:
        summary["scene"] = source.scenes.name
    if meta.place.whole:
        spans = zip("tzyx", meta.place.start, meta.extent, meta.place.whole, strict=True)
        summary["crop"] = {
            axis: [start, start + size]
            for axis, start, size, whole in spans
            if whole > 1 or axis in "yx"
        }
    if meta.place.bounds:
        summary["bounds"] = meta.place.bounds._asdict()
    return summary
