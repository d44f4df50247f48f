"""An xarray DataArray, whose dimensions are its axes and whose coordinates give their steps."""

from dataclasses import replace
from typing import Any

import numpy as np

from tilegraph.io.formats.arrays import open_array
from tilegraph.io.image import Meta, Source, calibration
from tilegraph.io.image.axes import UNKNOWN, resolve
from tilegraph.io.image.channels import with_names
from tilegraph.io.storage import fingerprint

_COLOUR = ("s", "rgb", "rgba", "sample", "samples")  # as bioio calls a colour camera's components
_NAMES = {
    "t": ("t", "time", "frame"),
    "c": ("c", "ch", "channel", "channels", "band", *_COLOUR),
    "z": ("z", "depth", "plane", "slice"),
    "y": ("y", "row"),
    "x": ("x", "col", "column"),
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names}
_UNEVEN = 0.01  # steps that differ by more than this share of their median are no pixel size
_SURELY_METRES = 1e-4  # no pixel is this few micrometres; liffile gives metres without saying so


def open_data_array(array: Any, wanted: str | None) -> Source:
    """`wanted` names the axes in order, over the array's own dimensions."""
    name = "the xarray array"
    nikon = _nd2_description(array)
    array = _red_first(array, nikon)
    stated = "".join(_LETTERS.get(str(dim).lower(), UNKNOWN) for dim in array.dims)
    plane = stated.count("y") == stated.count("x") == 1
    # A variable without chunks may still be lazy, and is then loaded only where it is cut.
    pixels = array.data if array.chunks else array.variable
    source = open_array(pixels, wanted, stated=stated if plane else None, name=name)
    letters = resolve(name, array.shape, stated if plane else None, wanted)[0].letters
    dims = {a: dim for a, dim, n in zip(letters, array.dims, array.shape, strict=True) if n > 1}
    z, y, x = (_length(array, dims.get(axis)) for axis in "zyx")
    if nikon and not _is_calibrated(nikon) and y == x == 1:  # nd2's stand-in for an unknown size
        y = x = None
    meta = replace(
        source.meta,
        mpp=calibration.pixel_size(y, x),
        slice_um=z,
        fps=_rate(array, dims.get("t"), "ms" if nikon else "s"),
    )
    meta = _with_channels(
        meta, array, [d for a, d in zip(letters, array.dims, strict=True) if a == "c"]
    )
    if meta != source.meta:
        told = (meta.mpp, meta.slice_um, meta.fps, meta.channel_names, meta.rgb)
        source.fingerprint = fingerprint.combined(source.fingerprint, told)
    source.meta = meta
    return source


def _nd2_description(array: Any) -> dict[str, Any]:
    """What the package nd2 attaches to its arrays, under whichever key; else empty."""
    for value in array.attrs.values():
        if isinstance(value, dict) and hasattr(value.get("attributes"), "componentCount"):
            return value
    return {}


def _is_calibrated(nikon: dict[str, Any]) -> bool:
    channels = getattr(nikon.get("metadata"), "channels", None)
    return bool(channels and channels[0].volume.axesCalibrated[0])


def _red_first(array: Any, nikon: dict[str, Any]) -> Any:
    """By the labels of the components. nd2 labels them red first, but leaves them blue first."""
    about = nikon.get("attributes")
    # Only the oldest files, of JPEG 2000, have a level of compression without a type.
    mislabelled = about and (about.compressionType or about.compressionLevel is None)
    for dim in array.dims:
        if str(dim).lower() in _COLOUR and dim in array.coords:
            initials = "".join(str(label)[:1].lower() for label in array.coords[dim].values)
            if initials == ("rgb" if mislabelled else "bgr"):
                return array.isel({dim: slice(None, None, -1)})
    return array


def _with_channels(meta: Meta, array: Any, dims: list[Any]) -> Meta:
    labelled = [dim for dim in dims if dim in array.coords and array.sizes[dim] == meta.channels]
    if any(str(dim).lower() in _COLOUR and array.sizes[dim] == meta.channels == 3 for dim in dims):
        return replace(meta, rgb=True)
    names = array.coords[labelled[0]].values.astype(str).tolist() if labelled else []
    guessed = tuple(warning for warning in meta.warnings if "last axis holds" not in warning)
    named = with_names(
        replace(meta, rgb=False, alpha=False, warnings=guessed), names, maybe_colour=False
    )
    return named if named.rgb or named.channel_names else meta


def _unit(coordinate: Any) -> Any:
    return coordinate.attrs.get("units", coordinate.attrs.get("unit"))


def _length(array: Any, dim: Any) -> float | None:
    """The step along an axis in micrometres, which bioio and nd2 use without naming them."""
    if dim not in array.coords or array.coords[dim].dtype.kind not in "iuf":
        return None
    coordinate = array.coords[dim]
    steps = np.diff(coordinate.values.astype(float))
    step = abs(np.median(steps))
    if not np.ptp(steps) <= _UNEVEN * step:
        return None
    step = abs(steps.mean())
    if unit := _unit(coordinate):
        return calibration.micrometres(step, unit)
    indices = step == 1 and (coordinate.dtype.kind != "f" or coordinate.values[0] % 1 == 0.5)
    if indices or "transform" in array.attrs:  # SpatialData's coordinates are in pixels
        return None
    return calibration.micrometres(step, "m" if step < _SURELY_METRES else "um")


def _rate(array: Any, dim: Any, usual_unit: str) -> float | None:
    if dim not in array.coords:
        return None
    times, unit = array.coords[dim].values, _unit(array.coords[dim])
    if times.dtype.kind in "mM":
        return calibration.rate_of((times - times[0]) / np.timedelta64(1, "s"))
    if times.dtype.kind not in "iuf":
        return None
    step = np.median(np.diff(times.astype(float)))
    counted = not unit and times.dtype.kind != "f" and step == 1
    return None if counted else calibration.per_second(step, unit or usual_unit)
