"""The columns of a table of objects: their names, order and units."""

from collections import Counter

import numpy as np

from tilegraph.io.image import Meta
from tilegraph.solvers.objects.shapes import Shapes, ellipse_axes, ellipsoid_axes, orientation

Columns = dict[str, np.ndarray]


def place_and_shape(shapes: Shapes, frames: np.ndarray, meta: Meta) -> Columns:
    """Positions are in the whole image's pixels, even on a crop, and count as array indices do."""
    origin = meta.origin
    whole = meta.place.whole
    has_z = max(meta.slices, whole.z if whole else 1) > 1
    has_t = max(meta.frames, whole.t if whole else 1) > 1
    axes = {"x": 2, "y": 1} | ({"z": 0} if has_z else {})
    start = shapes.start + origin[1:]
    stop = shapes.stop + origin[1:]

    columns = {name: start[:, axis] + shapes.centroid[:, axis] for name, axis in axes.items()}
    if has_t:
        columns["t"] = frames + origin.t
    columns["area"] = shapes.area
    columns |= _solid(shapes, meta) if meta.slices > 1 else _flat(shapes, meta)
    for name, axis in axes.items():
        columns[f"{name}_start"] = start[:, axis]
        columns[f"{name}_stop"] = stop[:, axis]
    return columns


def channel_titles(meta: Meta) -> list[str]:
    """Each channel's name, or its index if it has none. Namesakes get their index added."""
    given = [*meta.channel_names, *[""] * meta.channels][: meta.channels]
    titles = [" ".join(name.split()) or str(index) for index, name in enumerate(given)]
    while max((uses := Counter(titles)).values()) > 1:
        titles = [title if uses[title] == 1 else f"{title}_{n}" for n, title in enumerate(titles)]
    return titles


def _flat(shapes: Shapes, meta: Meta) -> Columns:
    covariance = shapes.covariance[:, 1:, 1:]
    major, minor = ellipse_axes(covariance)
    ratio = np.divide(minor, major, out=np.ones_like(major), where=major > 0)
    columns = {
        "major_axis": major,
        "minor_axis": minor,
        "eccentricity": np.sqrt(1 - ratio**2),
        "orientation": orientation(covariance),
    }
    if meta.mpp:
        columns["area_um2"] = shapes.area * np.prod(meta.mpp)
        lengths = ellipse_axes(covariance * np.outer(meta.mpp, meta.mpp))
        columns |= zip(("major_axis_um", "minor_axis_um"), lengths, strict=True)
    return columns


def _solid(shapes: Shapes, meta: Meta) -> Columns:
    names = "major_axis", "middle_axis", "minor_axis"
    columns: Columns = dict(zip(names, ellipsoid_axes(shapes.covariance), strict=True))
    if meta.mpp and meta.slice_um:
        spacing = meta.slice_um, *meta.mpp
        columns["volume_um3"] = shapes.area * np.prod(spacing)
        lengths = ellipsoid_axes(shapes.covariance * np.outer(spacing, spacing))
        columns |= zip((f"{name}_um" for name in names), lengths, strict=True)
    return columns
