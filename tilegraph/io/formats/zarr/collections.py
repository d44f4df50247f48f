"""Zarr groups that hold several images: plates, wells, and bioformats2raw's numbered series."""

import itertools
import json
import math
from pathlib import Path
from typing import Any

from tilegraph.io.image.channels import NOT_THE_IMAGE


def ome_attributes(group: Any) -> dict[str, Any]:
    """OME-Zarr 0.5 keeps them under a key of their own."""
    attributes = group.attrs.asdict()
    return attributes.get("ome", attributes)


def fields_of(path: Path, ome: dict[str, Any]) -> list[str]:
    """The paths of the images in a plate or in one well, as in "B/3/0"."""
    if "well" in ome:
        return [str(image["path"]) for image in ome["well"]["images"]]
    fields = []
    for well in ome["plate"]["wells"]:
        described = _read_attributes(path / well["path"])
        # A well that was never written keeps its place, and is refused if it is asked for.
        images = fields_of(path, described) if "well" in described else ["0"]
        fields += [f"{well['path']}/{image}" for image in images]
    return fields


def series_of(group: Any) -> dict[str, tuple[str | None, int]]:
    """The name and the pixels in a plane of each numbered image, but for labels and overviews."""
    series: dict[str, tuple[str | None, int]] = {}
    for key in map(str, itertools.count()):
        if (member := group.get(key)) is None:
            break
        pyramid = ome_attributes(member)["multiscales"][0]
        title = pyramid.get("name")
        if not series or not NOT_THE_IMAGE.match(title or ""):
            series[key] = title, math.prod(member[pyramid["datasets"][0]["path"]].shape[-2:])
    return series


def _read_attributes(path: Path) -> dict[str, Any]:
    """Without zarr, which takes many times as long: a batch lists every well for each field."""
    for name in (".zattrs", "zarr.json"):
        try:
            fields = json.loads((path / name).read_bytes())
        except FileNotFoundError:
            continue
        attributes = fields.get("attributes", fields)
        return attributes.get("ome", attributes)
    return {}
