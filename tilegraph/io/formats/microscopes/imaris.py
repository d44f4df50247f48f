"""Imaris 5.5 and later, which is HDF5, through h5py: an array for each level, time and channel."""

import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from datetime import datetime
from typing import Any

import numpy as np

from tilegraph.errors import InputError
from tilegraph.io.formats.microscopes.common import Planes, library, source_of
from tilegraph.io.formats.readers import Reading
from tilegraph.io.image import Source, calibration
from tilegraph.io.image.limits import check_piece
from tilegraph.io.image.pixels import working_dtype
from tilegraph.io.image.place import TZYX
from tilegraph.io.image.scenes import Scenes
from tilegraph.io.storage.files import InputFile, blamed_on
from tilegraph.region import Region

_KIND = "Imaris"
_UNNAMED = "(name not specified)"


class ImarisRaster(Planes):
    """One level. Its arrays are padded to whole chunks, so their shape is not the image's."""

    def __init__(self, file: InputFile, level: Any, image: dict[str, str]) -> None:
        self.group = level.name
        first = level["TimePoint 0/Channel 0"]
        stated, array = _attributes(first), first["Data"]
        z, y, x = (
            int(stated.get(f"ImageSize{axis}") or min(int(image.get(axis) or padded), padded))
            for axis, padded in zip("ZYX", array.shape, strict=True)
        )
        if np.greater((z, y, x), array.shape).any():
            raise ValueError(f"{array.name} is smaller than the image")
        check_piece(file.name, np.prod(array.chunks or 1) * array.dtype.itemsize, "a chunk")
        size = TZYX(_count(level, "TimePoint"), z, y, x)
        channels = _count(level["TimePoint 0"], "Channel")
        super().__init__(file, size, channels, working_dtype(file.name, array.dtype))

    def fill(self, out: np.ndarray, frame: int, box: Region, channels: Sequence[int]) -> None:
        with _opened(self.file) as hdf:
            for target, channel in zip(out, channels, strict=True):
                array = hdf[f"{self.group}/TimePoint {frame}/Channel {channel}/Data"]
                target[...] = array[box.slices]


def _opened(file: InputFile) -> AbstractContextManager[Any]:
    """Never kept open: HDF5 would serve the old contents to whoever opens a rewritten file."""
    library("hdf5plugin", file, _KIND)  # which registers LZ4, as recent versions of Imaris write
    return library("h5py", file, _KIND).File(file.path, "r", locking=False)


def open_imaris(file: InputFile, reading: Reading) -> Source:
    with blamed_on(file.name, "a truncated or damaged Imaris file"), _opened(file) as hdf:
        # Further images are DataSet1 and so on, each described by DataSetInfo1 and so on.
        numbers = [found[1] for key in hdf if (found := re.fullmatch(r"DataSet(\d*)", key))]
        numbers.sort(key=lambda number: int(number or 0))
        if not numbers:
            raise InputError(f"{file.name}: an HDF5 file that is not Imaris; give tg.run its array")
        infos = [hdf.get(f"DataSetInfo{number}", {}) for number in numbers]
        images = [_attributes(info.get("Image")) for info in infos]
        scenes = Scenes.choose(file.name, map(_name, images), reading.scene)
        info, image = infos[scenes.chosen], images[scenes.chosen]
        levels = list(_levels(file, hdf[f"DataSet{numbers[scenes.chosen]}"], image))
        channels = [_attributes(info.get(f"Channel {k}")) for k in range(levels[0].channels)]
        return source_of(
            f"h5py ({_KIND})",
            levels,
            scenes,
            zyx_um=_voxel(image, levels[0].size),
            fps=_frame_rate(_attributes(info.get("TimeInfo")), levels[0].size.t),
            names=[_name(channel) for channel in channels],
            colors=[_color(channel.get("Color", "")) for channel in channels],
        )


def _levels(file: InputFile, dataset: Any, image: dict[str, str]) -> Iterator[ImarisRaster]:
    """Those that keep every slice; Imaris halves z as well once voxels would be flat."""
    full = ImarisRaster(file, dataset["ResolutionLevel 0"], image)
    yield full
    for number in range(1, _count(dataset, "ResolutionLevel")):
        group = dataset[f"ResolutionLevel {number}"]
        if "ImageSizeX" not in group["TimePoint 0/Channel 0"].attrs:
            return
        level = ImarisRaster(file, group, image)
        if (level.size[:2], level.channels) != (full.size[:2], full.channels):
            return
        if abs(np.log2(level.size.y / full.size.y * full.size.x / level.size.x)) < 0.5:
            yield level


def _count(group: Any, word: str) -> int:
    return sum(key.startswith(f"{word} ") for key in group)


def _attributes(node: Any) -> dict[str, str]:
    """Imaris writes each as an array of single bytes; other programs write strings."""
    texts = {}
    for key, value in (node.attrs if node is not None else {}).items():
        if isinstance(value, np.ndarray) and value.dtype.kind in "SO":
            value = b"".join(c if isinstance(c, bytes) else c.encode() for c in value.flat)
        if isinstance(value, bytes):
            try:
                value = value.decode()
            except UnicodeDecodeError:
                value = value.decode("latin-1")
        texts[key] = str(value).strip("\0 ")
    return texts


def _name(attributes: dict[str, str]) -> str:
    return attributes.get("Name", "").replace(_UNNAMED, "")


def _voxel(image: dict[str, str], size: TZYX) -> list[float | None]:
    """The extents run from the outer edge of the first voxel to that of the last."""
    sizes = []
    for axis, count in ((2, size.z), (1, size.y), (0, size.x)):
        low, high = (float(image.get(f"Ext{end}{axis}") or 0) for end in ("Min", "Max"))
        sizes.append(calibration.micrometres(abs(high - low) / count, image.get("Unit") or "um"))
    return sizes


def _color(fractions: str) -> str | None:
    """From "1.000 0.500 0.000"."""
    try:
        return bytes(round(255 * float(part)) for part in fractions.split()).hex()
    except ValueError:
        return None


def _frame_rate(times: dict[str, str], frames: int) -> float | None:
    try:
        stamps = [datetime.fromisoformat(times[f"TimePoint{k + 1}"]) for k in range(frames)]
    except (KeyError, ValueError):
        return None
    return calibration.rate_of([(stamp - stamps[0]).total_seconds() for stamp in stamps])
