"""A run's input, opened as its options say."""

from dataclasses import replace
from typing import Any

from tilegraph.io.formats.open import open_source
from tilegraph.io.image import Source
from tilegraph.workflow.options import Options
from tilegraph.workflow.recipe import Recipe


def open_input(source: Any, recipe: Recipe, options: Options) -> Source:
    opener = recipe.stages[0].step.opener
    opened = opener(source) if opener else open_source(source, axes=options.axes)
    if options.mpp:
        opened.meta = replace(opened.meta, mpp=(options.mpp, options.mpp))
    return opened
