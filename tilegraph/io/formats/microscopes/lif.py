"""Leica LIF through liffile, which finds each image's description and its block of raw pixels.

A stitched plane can be gigabytes, so regions are mapped from that block, by the strides that
the description gives, and not read a plane at a time.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from tilegraph.errors import InputError
from tilegraph.io.formats.microscopes.common import Planes, library, source_of
from tilegraph.io.formats.readers import Reading
from tilegraph.io.image import Source, calibration
from tilegraph.io.image.limits import MAX_CHANNELS
from tilegraph.io.image.pixels import working_dtype
from tilegraph.io.image.place import TZYX
from tilegraph.io.image.scenes import Scenes
from tilegraph.io.storage.files import InputFile, blamed_on
from tilegraph.region import Region

_KIND = "Leica LIF"
_DESCRIPTION = "Data/Image/ImageDescription/"
# By DimID; 5 and 9 are wavelengths. The rest, such as the tiles of a scan, are a scene's parts.
_LETTERS = {"1": "x", "2": "y", "3": "z", "4": "t", "5": "c", "9": "c"}
_RED_GREEN_BLUE = ["1", "2", "3"]  # by ChannelTag
_COLORS = {
    "red": "FF0000",
    "green": "00FF00",
    "blue": "0000FF",
    "cyan": "00FFFF",
    "magenta": "FF00FF",
    "yellow": "FFFF00",
    "gray": "FFFFFF",
}


class _Axis(NamedTuple):
    letter: str | None
    size: int = 1
    stride: int = 0  # bytes
    step: float = 0  # from one element to the next, in `unit`
    unit: str = ""


class LifRaster(Planes):
    def __init__(self, file: InputFile, element: Element, block: Any, part: int) -> None:
        axes = _axes(element)
        self.axes = {a: next((x for x in axes if x.letter == a), _Axis(a)) for a in "tzyx"}
        others = [axis for axis in axes if axis.letter is None]
        indices = np.unravel_index(part, [axis.size for axis in others] or [1])
        start = block.offset + sum(int(k) * a.stride for k, a in zip(indices, others, strict=False))
        spectral = [axis for axis in axes if axis.letter == "c"]
        if math.prod(axis.size for axis in spectral) > MAX_CHANNELS:
            raise InputError(f"{file.name}: too large: it has over {MAX_CHANNELS:,} channels")
        bands = list(itertools.product(*([k * a.stride for k in range(a.size)] for a in spectral)))
        # For each of our channels, where its first pixel lies in the file, and its type there.
        self.stored = [
            (start + int(channel.attrib["BytesInc"]) + sum(band), _dtype(channel))
            for channel in _channels(element)
            for band in bands
        ]
        self.end = block.offset + block.size
        size = TZYX(*(axis.size for axis in self.axes.values()))
        dtype = working_dtype(file.name, np.result_type(*(kind for _, kind in self.stored)))
        super().__init__(file, size, len(self.stored), dtype)

    def _plane_start(self, channel: int, frame: int, z: int) -> int | None:
        """None past the end of the block, where an acquisition that was stopped wrote nothing."""
        first, dtype = self.stored[channel]
        start = first + frame * self.axes["t"].stride + z * self.axes["z"].stride
        span = sum((self.axes[a].size - 1) * self.axes[a].stride for a in "yx") + dtype.itemsize
        return start if start + span <= self.end else None

    @property
    def complete(self) -> bool:
        last = (
            self._plane_start(c, self.size.t - 1, self.size.z - 1) for c in range(self.channels)
        )
        return None not in last

    def fill(self, out: np.ndarray, frame: int, box: Region, channels: Sequence[int]) -> None:
        # Mapped anew each time, or every page ever touched would count as this process's memory.
        mapped = np.memmap(self.file.path, np.uint8, "r")
        slices, rows, columns = box.slices
        strides = self.axes["y"].stride, self.axes["x"].stride
        for target, channel in zip(out, channels, strict=True):
            for index, z in enumerate(range(slices.start, slices.stop)):
                start = self._plane_start(channel, frame, z)
                if start is None:
                    target[index] = 0
                    continue
                plane = np.ndarray(self.shape[1:], self.stored[channel][1], mapped, start, strides)
                target[index] = plane[rows, columns]


def open_lif(file: InputFile, reading: Reading) -> Source:
    liffile = library("liffile", file, _KIND)
    with blamed_on(file.name, "a truncated or damaged LIF file"):
        with liffile.LifFile(file.path) as lif:
            _check_length(file, lif)
        found = [(path, each, _block_of(each, lif)) for path, each in _walk(lif.xml_element)]
        images = [image for image in found if image[2] is not None]
        if not images:
            raise InputError(f"{file.name}: holds no image")
        names, elements, blocks = zip(*images, strict=True)
        scenes = Scenes.choose(file.name, names, reading.scene, parts=[*map(_part_count, elements)])
        raster = LifRaster(file, elements[scenes.chosen], blocks[scenes.chosen], scenes.part)
        return _source(raster, scenes, elements[scenes.chosen])


def _block_of(element: Element, lif: Any) -> Any:
    """None for an image that is only listed, and has no pixels."""
    memory = element.find("Memory")
    block = None if memory is None else lif.memory_blocks.get(memory.get("MemoryBlockID"))
    return block if block is not None and block.size else None


def _walk(parent: Element, folders: tuple[str, ...] = ()) -> Iterator[tuple[str, Element]]:
    """Each image with its path below the project. liffile's own list drops a repeated name."""
    for element in parent.findall("Element") + parent.findall("Children/Element"):
        path = (*folders, element.get("Name", ""))
        if element.find(_DESCRIPTION + "Channels/ChannelDescription") is not None:
            yield "/".join(path[1:] or path), element
        yield from _walk(element, path)


def _check_length(file: InputFile, lif: Any) -> None:
    blocks = lif.memory_blocks
    listed = (memory.attrib for memory in lif.xml_element.iter("Memory"))
    missing = any(int(m.get("Size", 0)) and m.get("MemoryBlockID") not in blocks for m in listed)
    if missing or any(block.offset + block.size > file.size for block in blocks.values()):
        raise ValueError("it ends early")


def _axes(element: Element) -> list[_Axis]:
    """Outermost first. An axis's length runs from the centre of its first element to its last."""
    axes = []
    for axis in element.iterfind(_DESCRIPTION + "Dimensions/DimensionDescription"):
        size, stride = int(axis.attrib["NumberOfElements"]), int(axis.attrib["BytesInc"])
        step = abs(float(axis.get("Length", 0))) / (size - 1) if size > 1 else 0
        letter = _LETTERS.get(axis.attrib["DimID"])
        axes.append(_Axis(letter, size, stride, step, axis.get("Unit", "")))
    return sorted(axes, key=lambda axis: -axis.stride)


def _part_count(element: Element) -> int:
    return math.prod(axis.size for axis in _axes(element) if axis.letter is None)


def _channels(element: Element) -> list[Element]:
    """As they are stored, but for a colour camera's, which come red first."""
    channels = element.findall(_DESCRIPTION + "Channels/ChannelDescription")
    key = "ChannelTag" if _is_colour(channels) else "BytesInc"
    return sorted(channels, key=lambda channel: int(channel.attrib[key]))


def _is_colour(channels: list[Element]) -> bool:
    return sorted(channel.get("ChannelTag", "") for channel in channels) == _RED_GREEN_BLUE


def _dtype(channel: Element) -> np.dtype:
    kind = "f" if channel.get("DataType") == "1" else "u"
    bits = int(channel.attrib["Resolution"])
    return np.dtype(f"<{kind}{next(size for size in (1, 2, 4, 8) if bits <= 8 * size)}")


def _source(raster: LifRaster, scenes: Scenes, element: Element) -> Source:
    channels, time = _channels(element), raster.axes["t"]
    stopped = "its last planes were never written, and are read as blank"
    return source_of(
        f"liffile ({_KIND})",
        [raster],
        scenes,
        zyx_um=[calibration.micrometres(raster.axes[a].step, raster.axes[a].unit) for a in "zyx"],
        fps=calibration.per_second(time.step, time.unit),
        names=_dyes(element, channels),
        colors=[_COLORS.get(channel.get("LUTName", "").lower()) for channel in channels],
        rgb=raster.channels == 3 and _is_colour(channels),
        bits=max(int(channel.attrib["Resolution"]) for channel in channels),
        warnings=[] if raster.complete else [stopped],
    )


def _dyes(element: Element, channels: list[Element]) -> list[str]:
    """From the first place that has one for each channel: its own, a camera's or a confocal's."""
    own = [each.findtext("ChannelProperty[Key='DyeName']/Value") or "" for each in channels]
    settings = element.findall("Data/Image/Attachment[@Name='HardwareSetting']")
    camera = [
        info.get("UserDefName") or info.get("FluoCubeName") or ""
        for setting in settings
        for info in setting.iterfind("ATLCameraSettingDefinition//WideFieldChannelInfo")
    ]
    confocal = [dye for setting in settings for dye in _detected_dyes(setting)]
    whole = (dyes for dyes in (own, camera, confocal) if len(dyes) == len(channels) and any(dyes))
    return [dye.removeprefix("Leica/") for dye in next(whole, [])]


def _detected_dyes(setting: Element) -> Iterator[str]:
    """One for each detector that is on, in each scan of a sequence."""
    scans = setting.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
    for scan in scans or setting.findall("ATLConfocalSettingDefinition"):
        dyes = {band.get("Channel"): band.get("DyeName", "") for band in scan.iter("MultiBand")}
        for detector in scan.iterfind("DetectorList/Detector[@IsActive='1']"):
            yield dyes.get(detector.get("Channel"), "")
