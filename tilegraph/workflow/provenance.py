"""What an output was made from, and whether that is what is being asked for again."""

import json
from collections.abc import Mapping
from typing import Any

from tilegraph._version import __version__
from tilegraph.workflow.options import Options
from tilegraph.workflow.recipe import Recipe

FORMAT = 1
OTHER_INPUT = "from another input, or the input has changed since"


def describe(recipe: Recipe, fingerprint: str, options: Options) -> dict[str, Any]:
    """Nothing here follows the machine, the tiling or the time."""
    provenance = {
        "format": FORMAT,
        "version": __version__,
        "input": fingerprint,
        "options": options.model_dump(include={"mpp", "axes", "ngff"}),
        "parameters": {stage.name: stage.recorded() for stage in recipe.stages},
    }
    return json.loads(json.dumps(provenance))


def difference(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str | None:
    """How `stored` differs, in words; None if it is the same work.

    A key that the stored output lacks came with a later release, and is not held against it.
    """
    if stored.get("format") != FORMAT:
        return f"by tilegraph {stored.get('version')}, in a newer format"
    steps = list(stored["parameters"])
    if steps != list(wanted["parameters"]):
        return f"by other steps ({', '.join(steps)})"
    groups = [("", stored["options"], wanted["options"])]
    groups += [(f"{s}.", stored["parameters"][s], wanted["parameters"][s]) for s in steps]
    changes = [
        f"{prefix}{key} was {json.dumps(value)}, not {json.dumps(new.get(key))}"
        for prefix, old, new in groups
        for key, value in old.items()
        if value != new.get(key)
    ]
    if changes:
        return f"with other parameters ({'; '.join(changes)})"
    return OTHER_INPUT if stored["input"] != wanted["input"] else None
