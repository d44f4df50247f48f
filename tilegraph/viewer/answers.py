"""What the server answers. Requests name things by number, and never by path."""

import base64
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from tilegraph.viewer.catalogue import Batch, Catalogue
from tilegraph.viewer.describing import describe
from tilegraph.viewer.picking import Click, pick
from tilegraph.viewer.pixels.channels import Window
from tilegraph.viewer.shapes import annotations_of
from tilegraph.viewer.tiles import Place, image_tile, label_tile
from tilegraph.viewer.view import View

Answer = tuple[bytes, str]
"""A body and its media type."""
Query = Mapping[str, str]

HTML = "text/html; charset=utf-8"
REPORT = "report.html"
_TYPES = {".html": HTML, ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_STATIC = {
    path.name: path
    for path in (Path(__file__).parent / "static").iterdir()
    if path.suffix in _TYPES
}


def answer(catalogue: Catalogue, name: str, query: Query) -> Answer:
    """Raises LookupError for what is not there, and ValueError for a malformed query."""
    if not name:
        listed = isinstance(catalogue, Batch) and "slide" not in query
        name = "slides.html" if listed else "view.html"
    if name in _STATIC:
        return _STATIC[name].read_bytes(), _TYPES[_STATIC[name].suffix]
    if name == "slides":
        return _json(catalogue.listing())
    slide = int(query.get("slide", 0))
    if name == "thumbnail" and isinstance(catalogue, Batch):
        return base64.b64decode(catalogue.thumbnail(slide).partition(",")[2]), "image/jpeg"
    return _OF_A_VIEW[name](catalogue.view(slide), query)


def _tile(view: View, query: Query) -> Answer:
    layer = view.layers[int(query["layer"])]
    plane = layer.plane(int(query.get("t", 0)), int(query.get("z", 0)))
    place = Place(int(query["level"]), plane, int(query["row"]), int(query["column"]))
    if layer.kind == "image":
        windows = [Window.parse(text) for text in _listed(query, "windows")]
        return image_tile(layer, place, windows, lossless="lossless" in query)
    colouring = view.colouring(layer, query["colouring"])
    hidden = set(map(int, _listed(query, "hidden")))
    return label_tile(layer, place, colouring, filled="filled" in query, hidden=hidden)


def _legend(view: View, query: Query) -> Answer:
    return _json(view.colouring(view.layers[int(query["layer"])], query["colouring"]).legend())


def _pick(view: View, query: Query) -> Answer:
    click = Click(
        float(query["x"]),
        float(query["y"]),
        int(query.get("t", 0)),
        int(query.get("z", 0)),
        float(query.get("slack", 0)),
    )
    return _json(pick(view, click))


def _report(view: View, query: Query) -> Answer:
    path = view.output.document(REPORT)
    if path is None:
        raise LookupError("no report")
    return path.read_bytes(), HTML


def _listed(query: Query, name: str) -> list[str]:
    return query[name].split(",") if query.get(name) else []


def _json(data: Any) -> Answer:
    return json.dumps(data, separators=(",", ":")).encode(), "application/json"


_OF_A_VIEW: dict[str, Callable[[View, Query], Answer]] = {
    "view": lambda view, query: _json(describe(view)),
    "annotations": lambda view, query: _json(annotations_of(view)),
    "tile": _tile,
    "legend": _legend,
    "pick": _pick,
    REPORT: _report,
}
