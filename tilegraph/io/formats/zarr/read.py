"""OME-Zarr, bioformats2raw's layout of it, and plain zarr arrays, read in place."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore

from tilegraph.errors import InputError
from tilegraph.io.formats.arrays import describe, open_array
from tilegraph.io.formats.zarr.collections import fields_of, ome_attributes, series_of
from tilegraph.io.formats.zarr.sharded import quickest
from tilegraph.io.image import LabelClass, Meta, Source, calibration
from tilegraph.io.image.axes import UNKNOWN, Axes, resolve
from tilegraph.io.image.channels import with_colors, with_names
from tilegraph.io.image.limits import check_piece
from tilegraph.io.image.pixels import as_working, working_dtype
from tilegraph.io.image.place import Place
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.scenes import Scenes
from tilegraph.io.storage import fingerprint
from tilegraph.io.storage.files import blamed_on
from tilegraph.io.storage.paths import as_path, is_local
from tilegraph.region import Region

_BY_TYPE = {"time": "t", "channel": "c"}


class ZarrRaster(Raster):
    def __init__(self, path: Path, name: str, array: Any, letters: str) -> None:
        self.path, self.name, self.format = path, name, array.metadata.zarr_format
        self.axes = Axes(letters, array.shape)
        self.channels, self.shape = self.axes.size("c"), self.axes.extent
        self.dtype = working_dtype(name, array.dtype)
        self.chunk = Axes(letters, array.chunks).extent
        check_piece(name, math.prod(array.chunks) * self.dtype.itemsize, "a chunk")

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_array"}

    def read(self, region: Region) -> np.ndarray:
        return self._read(region, None)

    def read_channels(self, region: Region, channels: Sequence[int]) -> np.ndarray:
        letters = self.axes.letters
        together = self._array.chunks[letters.find("c")] >= self.channels
        if together or letters.count("c") != 1:
            return super().read_channels(region, channels)
        return np.concatenate([self._read(region, channel) for channel in channels])

    def _read(self, region: Region, channel: int | None) -> np.ndarray:
        with blamed_on(self.name, f"a chunk at {region} is damaged"):
            block = self.axes.cut(self._array, region, channel)
        ready = block.dtype == self.dtype and block.flags.c_contiguous
        return block if ready else as_working(block, self.dtype)

    @cached_property
    def _array(self) -> Any:
        array = zarr.open_array(_store(self.path), mode="r", zarr_format=self.format)
        return quickest(self.path, array)


def open_zarr_object(node: Any, wanted: str | None, scene: str | int | None = None) -> Source:
    """Read in place if it is stored where workers can reach it."""
    if isinstance(node.store, LocalStore):
        path = as_path(node.store.root / node.path)
        return open_zarr(path, str(path), wanted, scene)
    if isinstance(node, zarr.Group):
        raise InputError("the zarr group: give its path or URL, or one of its arrays")
    return open_array(node, wanted)


def open_zarr(path: Path, name: str, wanted: str | None, scene: str | int | None = None) -> Source:
    """`wanted` names the stored axes, over what the metadata says."""
    with blamed_on(name, "its zarr metadata is damaged"):
        node = zarr.open(_store(path), mode="r")
        if isinstance(node, zarr.Array):
            return _plain(path, name, node, wanted)
        ome = ome_attributes(node)
        if "multiscales" in ome:
            return _multiscale(path, name, node, wanted)
        if "plate" in ome or "well" in ome:
            return _field(path, name, ome, wanted, scene)
        if "bioformats2raw.layout" in ome:
            return _bioformats(path, name, node, wanted, scene)
        inside = sorted(node.keys())
    if len(inside) == 1:
        return open_zarr(path / inside[0], name, wanted, scene)
    hint = f"; name one of its members, such as {name.rstrip('/')}/{inside[0]}" if inside else ""
    raise InputError(f"{name}: a zarr group that is not one image{hint}")


def _field(
    path: Path, name: str, ome: dict[str, Any], wanted: str | None, scene: str | int | None
) -> Source:
    """One image of a plate or a well."""
    fields = fields_of(path, ome)
    if not fields:
        raise InputError(f"{name}: a plate or well without any image")
    scenes = Scenes.choose(name, fields, scene)
    field = fields[scenes.chosen]
    try:
        group = zarr.open_group(_store(path / field), mode="r")
    except FileNotFoundError as error:
        raise InputError(f"{name}: incomplete: its image {field} is missing") from error
    source = _multiscale(path / field, f"{name.rstrip('/')}/{field}", group, wanted)
    meta = replace(source.meta, warnings=source.meta.warnings + scenes.warnings())
    return replace(source, meta=meta, scenes=scenes)


def _bioformats(
    path: Path, name: str, group: Any, wanted: str | None, scene: str | int | None
) -> Source:
    """Each of a file's images is a numbered group. The default is the first of the largest."""
    series = series_of(group)
    titles, areas = zip(*series.values(), strict=True)
    scenes = Scenes.choose(name, titles, scene, default=areas.index(max(areas)))
    key = list(series)[scenes.chosen]
    source = _multiscale(path / key, name, group[key], wanted)
    source.reader += ", bioformats2raw layout"
    if scenes.warnings():
        warning = f"it holds {len(series)} images; only {name.rstrip('/')}/{key} is read"
        source.meta = replace(source.meta, warnings=(*source.meta.warnings, warning))
    return replace(source, scenes=scenes)


def _store(path: Path) -> Any:
    if is_local(path):
        return LocalStore(path, read_only=True)
    return FsspecStore.from_url(str(path), dict(cast(Any, path).storage_options), read_only=True)


def _plain(path: Path, name: str, array: Any, wanted: str | None) -> Source:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    stated = _letters([{"name": n} for n in names]) if names else None
    axes, meta = describe(name, array, stated, wanted)
    mark = fingerprint.of_parts(path, [path], _header(array))
    levels = (ZarrRaster(path, name, array, axes.letters),)
    return Source(name, "zarr (plain array)", meta, levels, fingerprint=mark)


def _header(*nodes: Any) -> str:
    return json.dumps([node.metadata.to_dict() for node in nodes], sort_keys=True, default=str)


def _letters(axes: list[dict[str, Any]]) -> str | None:
    letters = ""
    for axis in axes:
        word = str(axis.get("name")).lower()
        known = _BY_TYPE.get(axis.get("type", word)) or _BY_TYPE.get(word, word)
        letters += known if known in tuple("tczyx") and known not in letters else UNKNOWN
    return letters if "y" in letters and "x" in letters else None


def _multiscale(path: Path, name: str, group: Any, wanted: str | None) -> Source:
    ome = ome_attributes(group)
    pyramid = ome["multiscales"][0]
    datasets = pyramid["datasets"]
    arrays = [group.get(dataset["path"]) for dataset in datasets]
    if arrays[0] is None:
        raise InputError(f"{name}: incomplete: its array {datasets[0]['path']!r} is missing")
    listed = [a if isinstance(a, dict) else {"name": a} for a in pyramid.get("axes", "tczyx")]
    if len(listed) != arrays[0].ndim:
        raise InputError(f"{name}: it lists {len(listed)} axes for an array of {arrays[0].ndim}")
    axes, warnings = resolve(name, arrays[0].shape, _letters(listed), wanted)
    scales = [_scale(d, len(listed)) * _scale(pyramid, len(listed)) for d in datasets]
    levels = [ZarrRaster(path / datasets[0]["path"], name, arrays[0], axes.letters)]
    for dataset, array, scale in list(zip(datasets, arrays, scales, strict=True))[1:]:
        if array is not None and array.dtype == arrays[0].dtype:
            level = ZarrRaster(path / dataset["path"], name, array, axes.letters)
            if _is_level(level.axes, axes, scale / scales[0], levels[-1].axes):
                levels.append(level)
    step = {a: (scales[0][k], listed[k].get("unit")) for k, a in enumerate(axes.letters)}
    meta = axes.meta(
        levels[0].dtype,
        mpp=calibration.pixel_size(
            calibration.micrometres(*step["y"]), calibration.micrometres(*step["x"])
        ),
        slice_um=calibration.micrometres(*step["z"]) if axes.size("z") > 1 else None,
        fps=calibration.per_second(*step["t"]) if axes.size("t") > 1 else None,
        warnings=warnings,
    )
    if "image-label" in ome:
        meta = replace(meta, classes=_classes(ome["image-label"]))
    else:
        meta = _with_channels(meta, ome.get("omero", {}), ours="tilegraph" in group.attrs)
    moves = (
        *datasets[0].get("coordinateTransformations", ()),
        *pyramid.get("coordinateTransformations", ()),
    )
    unread = {
        "its position on the stage": any(any(move.get("translation", ())) for move in moves),
        f"its labels; add --labels {name}": "labels" in group,
    }
    meta = replace(meta, unread=tuple(what for what, held in unread.items() if held))
    version = ome.get("version") or pyramid.get("version", "")
    mark = fingerprint.of_parts(
        path, [v.path for v in levels], json.dumps(ome) + _header(arrays[0])
    )
    record = group.attrs.get("tilegraph")
    made_at = Place.from_plain(record.get("place") if isinstance(record, dict) else None)
    reader = f"zarr (OME-Zarr {version})"
    return Source(name, reader, meta, tuple(levels), fingerprint=mark, made_at=made_at)


def _scale(entry: dict[str, Any], count: int) -> np.ndarray:
    transforms = entry.get("coordinateTransformations") or ()
    scale = np.array(next((t["scale"] for t in transforms if "scale" in t), [1] * count), float)
    return np.where(scale > 0, scale, 1)


def _is_level(level: Axes, full: Axes, factors: np.ndarray, last: Axes) -> bool:
    """False for one that shrinks z too, and for a thumbnail that was listed as a level."""
    for letter, size, whole, factor in zip(
        full.letters, level.shape, full.shape, factors, strict=True
    ):
        if letter not in "yx" and size != whole:
            return False
        if factor > 1 and abs(size - whole / factor) > 1 + 0.001 * size:
            return False
    return level.size("y") * level.size("x") < last.size("y") * last.size("x")


def _classes(label: dict[str, Any]) -> dict[int, LabelClass]:
    names = {p.get("label-value"): p.get("name") for p in label.get("properties") or ()}
    classes = {}
    for entry in label.get("colors") or ():
        value, (red, green, blue, *_) = entry["label-value"], entry.get("rgba") or (128,) * 3
        classes[int(value)] = LabelClass(str(names.get(value) or value), (red, green, blue))
    return classes


def _with_channels(meta: Meta, omero: dict[str, Any], *, ours: bool) -> Meta:
    channels = omero.get("channels") or []
    channels = channels if len(channels) == meta.channels else []
    names = [str(channel.get("label") or "") for channel in channels]
    colors = [str(channel.get("color")).lstrip("#").upper() for channel in channels]
    primaries = colors[:3] in ([], ["FF0000", "00FF00", "0000FF"])
    top = channels[0].get("window", {}).get("max") if channels and ours else None
    bits = int(top).bit_length() if top and meta.dtype.kind == "u" and top < meta.white else None
    named = with_names(replace(meta, bits=bits), names, maybe_colour=primaries and not ours)
    return with_colors(named, colors)
