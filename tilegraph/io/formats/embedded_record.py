"""The JSON text that our PNG and TIFF files carry: how they were made, and any label classes."""

import json
from collections.abc import Mapping
from typing import Any

from tilegraph.io.image import LabelClass, Meta
from tilegraph.io.image.place import Place

_VERSION = 1


def note(meta: Meta, provenance: Mapping[str, Any]) -> str:
    fields: dict[str, Any] = {"version": _VERSION, "tilegraph": dict(provenance)}
    if meta.classes is not None:
        fields["classes"] = [[int(v), c.name, list(c.color)] for v, c in meta.classes.items()]
    if meta.place.whole:
        fields["place"] = meta.place.plain()
    return json.dumps(fields)


def parse_note(text: str | bytes | None) -> dict[str, Any]:
    """Empty unless `text` is a note; else `tilegraph`, the provenance, `classes` and `place`."""
    try:
        fields = json.loads(text or "")
        listed = fields.get("classes")
        classes = {value: LabelClass(name, (r, g, b)) for value, name, (r, g, b) in listed or ()}
        return {
            "tilegraph": fields["tilegraph"],
            "classes": None if listed is None else classes,
            "place": Place.from_plain(fields.get("place")),
        }
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError):
        return {}


def noted_place(text: str | bytes | None) -> Place:
    """Where the crop lay that a file was made from."""
    return parse_note(text).get("place", Place())
