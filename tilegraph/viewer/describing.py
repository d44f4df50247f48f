"""All that the page needs to know of a view, as plain data."""

import math
from typing import Any

from tilegraph.viewer.pixels.channels import describe_channels
from tilegraph.viewer.pixels.layers import Layer
from tilegraph.viewer.pixels.levels import TILE
from tilegraph.viewer.tiles import FINEST_LEVEL
from tilegraph.viewer.view import View

_ALIKE = 4  # windows whose widths are within this factor show the same quantity


def describe(view: View) -> dict[str, Any]:
    first = view.layers[0]
    summary = view.output.record.get("summary", {})
    layers = [_layer(view, layer) for layer in view.layers]
    for layer, about in zip(view.layers[1:], layers[1:], strict=True):
        about["sharesContrast"] = _alike(first, layers[0], layer, about)
    _choose_shown(layers)
    return {
        "title": first.name,
        "result": view.output.path.name if view.output.path.name != first.name else None,
        "width": first.meta.width,
        "height": first.meta.height,
        "frames": max(layer.meta.frames for layer in view.layers),
        "slices": max(layer.meta.slices for layer in view.layers),
        "mpp": first.meta.mpp[1] if first.meta.mpp else None,
        "fps": first.meta.fps,
        "origin": view.origin,
        "tile": TILE,
        "layers": layers,
        "figures": figures_of(summary),
        "notices": [*view.notices, *summary.get("warnings", ())],
        "report": view.output.document("report.html") is not None,
    }


def figures_of(summary: dict[str, Any]) -> dict[str, Any]:
    """Its single numbers and words."""
    return {
        key: value
        for key, value in summary.items()
        if isinstance(value, str) or (isinstance(value, int | float) and math.isfinite(value))
    }


def _layer(view: View, layer: Layer) -> dict[str, Any]:
    about: dict[str, Any] = {
        "name": layer.name,
        "kind": layer.kind,
        "width": layer.meta.width,
        "height": layer.meta.height,
        "scale": {"y": layer.scale[0], "x": layer.scale[1]},
        "finest": 0 if layer.kind == "image" else FINEST_LEVEL,
        "coarsest": len(layer.levels) - 1,
        "hasOverview": layer.has_overview,
    }
    if layer.kind == "image":
        return about | {"rgb": layer.meta.rgb, "channels": describe_channels(layer)}
    return about | {"colourings": list(view.colourings(layer).items())}


def _alike(first: Layer, about_first: dict[str, Any], layer: Layer, about: dict[str, Any]) -> bool:
    """Whether a result must have its input's contrast, as a fair look at a filter needs."""
    if first.kind != "image" or first.kind != layer.kind:
        return False
    if (first.meta.channels, first.meta.dtype) != (layer.meta.channels, layer.meta.dtype):
        return False
    widths = [
        max(channel["high"] - channel["low"] for channel in each["channels"])
        for each in (about_first, about)
    ]
    return max(widths) <= _ALIKE * min(widths)


def _choose_shown(layers: list[dict[str, Any]]) -> None:
    """Classes begin hidden where there are objects, whose outlines can take their colours."""
    in_use = {
        key for layer in layers if layer["kind"] == "objects" for key, _ in layer["colourings"]
    }
    for number, layer in enumerate(layers):
        layer["shown"] = f"layer:{number}" not in in_use
