"""The group metadata that makes a folder of levels an OME-Zarr.

This is our own code because importing ome-zarr-models or ngff-zarr adds 0.5 s or 1.2 s to a 1.4 s
`convert` (scripts/bench_libraries.py). The tests check what it writes with ome-zarr-models.
"""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tilegraph.io.image import Meta
from tilegraph.io.image.channels import all_names, colors_of, usual_colors
from tilegraph.io.storage.paths import write_whole

_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}


def level_count(meta: Meta) -> int:
    """A pyramid ends with the first level that is no wider or higher than 512 pixels."""
    return 1 + ((max(meta.height, meta.width) - 1) // 512).bit_length()


def write_group(
    path: Path,
    meta: Meta,
    levels: int,
    version: str,
    provenance: Mapping[str, Any],
    *,
    nested: bool = False,
    windows: Sequence[tuple[float, float]] | None = None,
) -> None:
    """Finish the image at `path`, whose arrays `0`, `1`, ... halve along y and x.

    Labels are `nested` if they lie in the `labels` group of the image that they describe.
    `windows` are the values to show as black and as full intensity, by channel.
    """
    ome: dict[str, Any] = {"multiscales": [_multiscale(meta, levels)]}
    if meta.classes is None:
        ome["omero"] = _omero(meta, windows or [(0, meta.white)] * meta.channels)
    else:
        ome["image-label"] = _image_label(meta)
    if nested:
        ome["multiscales"][0]["name"] = path.name
        ome["image-label"]["source"] = {"image": "../../"}
    if version == "0.4":
        for entry in (*ome["multiscales"], ome.get("image-label", {})):
            entry["version"] = version
    ours = {"tilegraph": dict(provenance)}
    if meta.place.whole:
        ours["tilegraph"]["place"] = meta.place.plain()
    _write(path, version, ome, ours)


def write_label_list(path: Path, names: list[str], version: str) -> None:
    """Finish an image's `labels` group."""
    _write(path, version, {"labels": names}, {})


def _write(path: Path, version: str, ome: dict[str, Any], ours: dict[str, Any]) -> None:
    if version == "0.4":
        write_whole(path / ".zattrs", json.dumps(ome | ours, indent=2))
        write_whole(path / ".zgroup", json.dumps({"zarr_format": 2}))
    else:
        attributes = {"ome": {"version": version, **ome}, **ours}
        group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        write_whole(path / "zarr.json", json.dumps(group, indent=2))


def read_provenance(path: Path) -> Any:
    """What `write_group` recorded; None unless `path` is a finished image of ours."""
    try:
        if (path / ".zgroup").exists():
            return json.loads((path / ".zattrs").read_bytes())["tilegraph"]
        return json.loads((path / "zarr.json").read_bytes())["attributes"]["tilegraph"]
    except (OSError, ValueError, LookupError, TypeError):
        return None


def _multiscale(meta: Meta, levels: int) -> dict[str, Any]:
    y, x = meta.mpp or (None, None)
    steps = {"t": 1 / meta.fps if meta.fps else None, "c": None, "z": meta.slice_um, "y": y, "x": x}
    axes = [
        {"name": axis, "type": _TYPES[axis]}
        | ({"unit": "second" if axis == "t" else "micrometer"} if steps[axis] else {})
        for axis in meta.axes
    ]
    base = np.array([steps[axis] or 1 for axis in meta.axes], float)
    corner = base * [meta.place.start._asdict().get(axis, 0) for axis in meta.axes]
    datasets = []
    for level in range(levels):
        scale = base * [2**level if axis in "yx" else 1 for axis in meta.axes]
        transforms: list[dict[str, Any]] = [{"type": "scale", "scale": scale.tolist()}]
        # A mean lies at the centre of the pixels that it stands for; a label is the first of them.
        shift = corner + (scale - base) / 2 if meta.classes is None else corner
        if meta.classes is None or corner.any():
            transforms.append({"type": "translation", "translation": shift.tolist()})
        datasets.append({"path": str(level), "coordinateTransformations": transforms})
    kind = "mean" if meta.classes is None else "nearest"
    return {"name": "image", "axes": axes, "datasets": datasets, "type": kind}


def _window(meta: Meta, start: float, end: float) -> dict[str, float]:
    """`min` and `max` bound a viewer's slider. For integers they also record the bit depth."""
    if meta.dtype.kind == "f":
        return {"min": min(start, 0), "max": end, "start": start, "end": end}
    least = int(np.iinfo(meta.dtype).min)
    return {"min": least, "max": max(meta.white, end), "start": start, "end": end}


def _omero(meta: Meta, windows: Sequence[tuple[float, float]]) -> dict[str, Any]:
    channels, colors = [], colors_of(meta) or usual_colors(meta)
    for index, name in enumerate(all_names(meta)):
        opacity = meta.alpha and index == meta.channels - 1
        channels.append(
            {
                "label": name,
                "color": colors[index],
                "window": _window(meta, *windows[index]),
                "active": not opacity,
            }
        )
    return {"channels": channels, "rdefs": {"model": "color"}}


def _image_label(meta: Meta) -> dict[str, Any]:
    if not meta.classes:
        return {}  # objects, far too many to list: viewers colour them
    classes = sorted(meta.classes.items())
    return {
        "colors": [
            {"label-value": value, "rgba": [*entry.color, 255 if value else 0]}
            for value, entry in classes
        ],
        "properties": [{"label-value": value, "name": entry.name} for value, entry in classes],
    }
