"""An output's annotations, as rings of points for the page to draw."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tilegraph.errors import InputError
from tilegraph.viewer.view import View

_DETECTION = b'"objectType":"detection"'


def annotations_of(view: View) -> list[dict[str, Any]]:
    """Each with its name, class, colour and measurements. A ring is a list of x, y, x, y, ..."""
    path = view.output.document(".geojson")
    if path is None:
        return []
    origin = (view.origin["x"], view.origin["y"])
    # They were traced on the result, which is larger than the input if a recipe enlarged it.
    scale = view.layers[-1].scale[::-1]
    shapes = []
    for feature in _features(path):
        about = feature["properties"]
        rings = [(np.array(ring)[:, :2] - origin) * scale for ring in _rings(feature["geometry"])]
        shapes.append(
            {
                "name": about.get("name"),
                "class": about.get("classification", {}).get("name"),
                "color": about.get("classification", {}).get("color"),
                "measurements": about.get("measurements", {}),
                "rings": [ring.round(2).ravel().tolist() for ring in rings],
            }
        )
    return [shape for shape in shapes if shape["rings"]]


def _features(path: Path) -> Iterator[dict[str, Any]]:
    """Our files have a feature on each line, and the detections last. Those may take gigabytes,
    and are not read: the label image shows the same outlines."""
    with path.open("rb") as file:
        for line in file:
            if _DETECTION in line:
                return
            if line.startswith(b'{"type":"Feature",'):
                try:
                    yield json.loads(line.rstrip(b",\r\n"))
                except ValueError as error:
                    raise InputError(f"{path}: not valid JSON: {error}") from error


def _rings(geometry: dict[str, Any]) -> list[list[list[float]]]:
    if geometry["type"] == "GeometryCollection":
        return [ring for part in geometry["geometries"] for ring in _rings(part)]
    if geometry["type"] == "MultiPolygon":
        return [ring for polygon in geometry["coordinates"] for ring in polygon]
    return geometry["coordinates"] if geometry["type"] == "Polygon" else []
