"""What an output was made from, and whether that is what is being asked for again."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from tilegraph._version import __version__
from tilegraph.steps.base import Params
from tilegraph.workflow.options import RESULT_OPTIONS, Options
from tilegraph.workflow.recipe import Recipe

FORMAT = 1
OTHER_INPUT = "from another input, or the input has changed since"


@dataclass(frozen=True)
class Request:
    """The work that a run is asked for."""

    recipe: Recipe
    fingerprint: str  # of the input
    options: Options

    @cached_property
    def provenance(self) -> dict[str, Any]:
        """What the output will record. Nothing here follows the machine, the tiling or the time."""
        provenance = {
            "format": FORMAT,
            "version": __version__,
            "input": self.fingerprint,
            "options": self.options.model_dump(include=RESULT_OPTIONS),
            "parameters": {stage.name: stage.recorded() for stage in self.recipe.stages},
        }
        return json.loads(json.dumps(provenance))

    def difference(self, stored: Mapping[str, Any]) -> str | None:
        """How the work recorded in `stored` differs from this, in words; None if it is the same."""
        if stored.get("format") != FORMAT:
            return f"by tilegraph {stored.get('version')}, in a newer format"
        steps = list(stored["parameters"])
        if steps != list(self.provenance["parameters"]):
            return f"by other steps ({', '.join(steps)})"
        release = stored["version"]
        options = self.provenance["options"]
        if stored["input"] == self.fingerprint:  # so it is the same scene, whatever it is called
            options = options | {"scene": stored["options"].get("scene")}
        changes = [*_changes(self.options, options, stored["options"], release)]
        for stage in self.recipe.stages:
            wanted = self.provenance["parameters"][stage.name]
            changed = _changes(stage.params, wanted, stored["parameters"][stage.name], release)
            changes += [f"{stage.name}.{change}" for change in changed]
        if changes:
            return f"with other parameters ({'; '.join(changes)})"
        return OTHER_INPUT if stored["input"] != self.fingerprint else None


def _changes(
    params: Params, wanted: Mapping[str, Any], stored: Mapping[str, Any], release: str
) -> Iterator[str]:
    """The parameters that differ from those which `release` stored.

    The same command must find its output done after an upgrade. So a parameter that the user left
    out also matches the default of that release, and a key that it lacked stands for that default.
    """
    fields = type(params).model_fields
    defaults = {key: field.default for key, field in fields.items()}
    defaults |= params.earlier_defaults.get(release, {})
    for key in {**wanted, **stored}:
        old = stored.get(key, defaults.get(key))
        left_out = key in fields and key not in params.model_fields_set
        if left_out and release != __version__ and old == defaults[key]:
            continue
        if old != wanted.get(key):
            yield f"{key} was {json.dumps(old)}, not {json.dumps(wanted.get(key))}"
