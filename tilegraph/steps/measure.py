"""`measure`: the nuclei of a slide if an earlier step has found them, and otherwise a label image."""

from collections.abc import Sequence
from dataclasses import replace

from tilegraph.errors import InputError
from tilegraph.steps.base import Step
from tilegraph.steps.objects import measure as objects
from tilegraph.steps.scoring import measure as slide


class MeasureParams(objects.ObjectParams, slide.MeasureParams):
    """The keys of both."""


def _choose(params: MeasureParams, earlier: Sequence[str]) -> Step:
    of_slide = (
        "nuclei" in earlier
        and not params.labels
        and "label" not in earlier[earlier.index("nuclei") :]
    )
    unused = objects.ObjectParams if of_slide else slide.MeasureParams
    for key, field in unused.model_fields.items():
        if getattr(params, key) != field.default:
            purpose = "a label image" if of_slide else "the nuclei that a [nuclei] step has found"
            raise InputError(f"measure: `{key}` is only for measuring {purpose}")
    if of_slide:
        return STEP
    if not params.labels and set(earlier) <= {"tissue"}:
        raise InputError(
            "measure needs --labels FILE. In a recipe, it may instead follow a step that makes "
            "labels, such as [label]; for a slide, it needs a [nuclei] step before it."
        )
    return replace(objects.STEP, params=MeasureParams)


_SLIDE_STEP: Step = slide.STEP
STEP: Step = replace(_SLIDE_STEP, params=MeasureParams, choose=_choose, flags=("labels",))
