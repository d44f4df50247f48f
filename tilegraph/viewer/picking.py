"""What lies under a click: pixel values, classes, and the object with its row and its outline."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilegraph.io.image.channels import all_names
from tilegraph.region import Region
from tilegraph.viewer.pixels.layers import Layer
from tilegraph.viewer.view import View

_AROUND = 192  # pixels to each side of the click, in which the object is outlined
_MOST_SLACK = 48  # pixels


@dataclass(frozen=True)
class Click:
    """In pixels of the view's first image. An object within `slack` of it counts as hit."""

    x: float
    y: float
    frame: int = 0
    z: int = 0
    slack: float = 0


def pick(view: View, click: Click) -> list[dict[str, Any]]:
    """For each layer under the click, its `fields` as pairs of a name and a text."""
    found = []
    for number, layer in enumerate(view.layers):
        plane = layer.plane(click.frame, click.z)
        y = math.floor(click.y / layer.scale[0])
        x = math.floor(click.x / layer.scale[1])
        pixel = Region((plane, y, x), (plane + 1, y + 1, x + 1))
        if not (pixel & Region.of(layer.meta.shape)).size:
            continue
        if layer.kind == "objects":
            about = _object(view, layer, pixel, click)
        else:
            about = {"fields": _values(layer, pixel)}
        if about:
            found.append({"layer": number, **about})
    return found


def _values(layer: Layer, pixel: Region) -> list[tuple[str, str]]:
    values = layer.read(0, pixel)[:, 0, 0].tolist()
    if classes := layer.meta.classes:
        return [("class", classes[values[0]].name if values[0] in classes else str(values[0]))]
    texts = [f"{value:.6g}" if isinstance(value, float) else str(value) for value in values]
    return list(zip(all_names(layer.meta), texts, strict=True))


def _object(view: View, layer: Layer, pixel: Region, click: Click) -> dict[str, Any] | None:
    around = pixel.grown((0, _AROUND, _AROUND)) & Region.of(layer.meta.shape)
    labels = layer.read(0, around)[0]
    rows, columns = np.nonzero(labels)
    if not len(rows):
        return None
    _, y, x = np.subtract(pixel.start, around.start)
    distances = np.hypot(rows - y, columns - x)
    nearest = distances.argmin()
    if distances[nearest] > min(click.slack / layer.scale[1], _MOST_SLACK):
        return None
    number = int(labels[rows[nearest], columns[nearest]])
    table = view.tables.get(layer)
    row = table.find(number, view.origin["t"] + click.frame) if table else None
    _, top, left = around.start
    edges = (_edges(labels == number) + np.tile((left, top), 2)) * np.tile(layer.scale[::-1], 2)
    fields = row or {"id": str(number)}
    return {"id": number, "fields": list(fields.items()), "edges": edges.tolist()}


def _edges(inside: np.ndarray) -> np.ndarray:
    """The sides of pixels that part inside from outside, as rows of x0, y0, x1, y1."""
    y, x = np.nonzero(inside[1:] != inside[:-1])
    level = np.stack([x, y + 1, x + 1, y + 1], axis=1)
    y, x = np.nonzero(inside[:, 1:] != inside[:, :-1])
    upright = np.stack([x + 1, y, x + 1, y + 1], axis=1)
    return np.concatenate([level, upright])
