"""Run `segment` on the synthetic slides, and read what it wrote."""

import csv
import json

import numpy as np
import shapely

from tests.running import run


def segment(image, out, **settings):
    """With the graph finder, so that these tests do not follow the network's weights."""
    return run("slide", image, out, **({"mpp": 0.5, "threshold": 0.35} | settings))


def rows_of(result, name="nuclei.csv"):
    with (result.path / name).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def column(rows, name):
    return np.array([float(row[name] or "nan") for row in rows])


def features_of(result, kind):
    features = json.loads((result.path / "annotations.geojson").read_text())["features"]
    return [feature for feature in features if feature["properties"]["objectType"] == kind]


def write_regions(path, *regions):
    """Each region is a geometry, its name and its class."""
    features = [
        {
            "type": "Feature",
            "geometry": shapely.geometry.mapping(geometry),
            "properties": {"name": name, "classification": kind and {"name": kind}},
        }
        for geometry, name, kind in regions
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path
