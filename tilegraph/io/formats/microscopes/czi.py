"""Zeiss CZI through pylibCZIrw, which lays the tiles of a mosaic where the file says they lie."""

import itertools
import struct
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from tilegraph.errors import InputError
from tilegraph.io.formats.microscopes.common import Planes, colour_names, held, library, source_of
from tilegraph.io.formats.readers import Reading
from tilegraph.io.image import Source, calibration
from tilegraph.io.image.place import TZYX, Box
from tilegraph.io.image.scenes import Scenes
from tilegraph.io.storage.files import InputFile, blamed_on
from tilegraph.region import Region

_KIND = "Zeiss CZI"
_DTYPES = {
    "Gray8": "u1",
    "Gray16": "u2",
    "Gray32Float": "f4",
    "Bgr24": "u1",
    "Bgr48": "u2",
    "Bgr96Float": "f4",
}
_OTHER_AXES = "RIHVB"  # rotations, illuminations, phases, views and blocks
_CACHE_BYTES = 32 << 20  # of decoded tiles, for the halos of neighbouring regions
_IMAGE = "Metadata/Information/Image/"
_SEGMENT = struct.Struct("<16sqq")  # its kind, and the bytes that it takes and that it uses
_POSITIONS = struct.Struct("<84xqq4xq")  # of the directory, the metadata and the attachments


class _Tile(NamedTuple):
    """A full-resolution subblock."""

    at: dict[str, int]  # by the letter of each axis
    box: Box
    pixel_type: str


@dataclass(frozen=True)
class _Layout:
    """What one scene holds. A file that was cut from another need not count its axes from 0."""

    scene: int | None
    box: Box
    times: Sequence[int]
    slices: Sequence[int]
    pixel_types: dict[int, str]  # by channel
    others: dict[str, int]
    written: int  # planes that have a tile, each of one time point, slice and channel


class CziRaster(Planes):
    def __init__(self, file: InputFile, layout: _Layout, bits: int | None) -> None:
        self.layout, self.bits = layout, bits
        # For each of our channels, the file's channel and its component: it stores blue first.
        self.stored = [
            (channel, component)
            for channel, kind in layout.pixel_types.items()
            for component in ((2, 1, 0) if kind.startswith("Bgr") else (0,))
        ]
        size = TZYX(len(layout.times), len(layout.slices), layout.box.height, layout.box.width)
        dtype = np.result_type(*(_DTYPES[kind] for kind in layout.pixel_types.values()))
        super().__init__(file, size, len(self.stored), dtype)

    def fill(self, out: np.ndarray, frame: int, box: Region, channels: Sequence[int]) -> None:
        opened, layout = held(_opened, self.file), self.layout
        (first, top, left), (_, height, width) = box.start, box.shape
        roi = (layout.box.x + left, layout.box.y + top, width, height)
        wanted = [self.stored[channel] for channel in channels]
        for z, channel in itertools.product(range(box.shape[0]), dict(wanted)):
            kind = layout.pixel_types[channel]
            at = {"T": layout.times[frame], "Z": layout.slices[first + z], "C": channel}
            pixels = opened.handle.read(
                roi,
                plane=at | layout.others,
                scene=layout.scene,
                pixel_type=kind,
                background_pixel=(self._background(kind),) * 3,
            )
            for index, (stored, component) in enumerate(wanted):
                if stored == channel:
                    out[index, z] = pixels[..., component]

    def _background(self, kind: str) -> float:
        """As a share of the type's range: white at the camera's depth in colour, else 0."""
        bits = calibration.bits_in_use(self.bits, self.dtype)
        if kind == "Bgr48" and bits:
            return (2**bits - 1) / (2**16 - 1)
        return 1.0 if kind.startswith("Bgr") else 0.0


def _opened(file: InputFile) -> AbstractContextManager[Any]:
    czi = library("pylibCZIrw.czi", file, _KIND)
    cache = czi.CacheOptions(max_memory_usage=_CACHE_BYTES)
    return czi.open_czi(str(file.path), cache_options=cache)


def open_czi(file: InputFile, reading: Reading) -> Source:
    """A colour slide that OpenSlide can read is read so: with its pyramid, and as one image."""
    from tilegraph.io.formats.vendor_slides import open_slide

    with blamed_on(file.name, "a truncated or damaged CZI file"):
        with suppress(InputError):
            return open_slide(file, reading)
        library("pylibCZIrw.czi", file, _KIND)
        _check_length(file)
        opened = held(_opened, file)
        by_scene = _tiles_by_scene(opened.handle)
        root = ElementTree.fromstring(opened.handle.raw_metadata or "<none/>")
        if not by_scene:
            raise InputError(f"{file.name}: holds no image at full resolution")
        titles = root.iterfind(_IMAGE + "Dimensions/S/Scenes/Scene")
        named = {title.get("Index"): title.get("Name") for title in titles}
        variants = [_variants(tiles) for tiles in by_scene.values()]
        names = (named.get(str(scene)) for scene in by_scene)
        scenes = Scenes.choose(file.name, names, reading.scene, parts=list(map(len, variants)))
        scene = list(by_scene)[scenes.chosen]
        layout = _layout(file, scene, by_scene[scene], variants[scenes.chosen][scenes.part])
        return _source(CziRaster(file, layout, _bits(root)), scenes, root)


def _check_length(file: InputFile) -> None:
    """libCZI opens a file that has lost its end, if the directory came earlier."""
    with file.ranges() as fetch:
        position = max(_POSITIONS.unpack(fetch(0, _POSITIONS.size)))
        while True:
            kind, taken, used = _SEGMENT.unpack(fetch(position, _SEGMENT.size))
            if not kind.startswith((b"ZISRAW", b"DELETED")) or taken < 1:
                return
            if position + _SEGMENT.size + (used or taken) > file.size:
                raise ValueError("it ends early")
            position += _SEGMENT.size + taken
            if position >= file.size:
                return


def _tiles_by_scene(czi: Any) -> dict[int | None, list[_Tile]]:
    found: dict[int | None, list[_Tile]] = {}

    def note(_: int, block: Any) -> bool:
        at, rectangle = block.coordinate.to_dict(), block.logicalRect
        box = Box(rectangle.y, rectangle.x, rectangle.h, rectangle.w)
        found.setdefault(at.get("S"), []).append(_Tile(at, box, block.pixelType.name))
        return True

    czi.enumerate_subblocks_subset(note, only_layer0=True)
    return dict(sorted(found.items(), key=lambda item: item[0] or 0))


def _variants(tiles: list[_Tile]) -> list[dict[str, int]]:
    """Each combination of the other axes that occurs; nearly always just one."""
    axes = [axis for axis in _OTHER_AXES if axis in tiles[0].at]
    found = sorted({tuple(tile.at.get(axis, 0) for axis in axes) for tile in tiles})
    return [dict(zip(axes, values, strict=True)) for values in found]


def _layout(
    file: InputFile, scene: int | None, tiles: list[_Tile], others: dict[str, int]
) -> _Layout:
    top = min(tile.box.y for tile in tiles)
    left = min(tile.box.x for tile in tiles)
    bottom = max(tile.box.y + tile.box.height for tile in tiles)
    right = max(tile.box.x + tile.box.width for tile in tiles)
    pixel_types = dict(sorted({tile.at.get("C", 0): tile.pixel_type for tile in tiles}.items()))
    if unknown := set(pixel_types.values()) - set(_DTYPES):
        raise InputError(f"{file.name}: its pixel type, {unknown.pop()}, is not read")

    def span(axis: str) -> range:
        values = {tile.at.get(axis, 0) for tile in tiles}
        return range(min(values), max(values) + 1)

    box = Box(top, left, bottom - top, right - left)
    own = (tile.at for tile in tiles if others.items() <= tile.at.items())
    written = len({tuple(map(at.get, "TZC")) for at in own})
    return _Layout(scene, box, span("T"), span("Z"), pixel_types, others, written)


def _bits(root: ElementTree.Element) -> int | None:
    depths = [each.text or "" for each in root.iterfind(_IMAGE + "/ComponentBitCount")]
    return max((int(depth) for depth in depths if depth.isdecimal()), default=None)


def _gaps(layout: _Layout) -> list[str]:
    """A run may have been stopped, or have taken one channel in a single slice."""
    planes = len(layout.times) * len(layout.slices) * len(layout.pixel_types)
    lost = planes - layout.written
    warning = f"{lost} of its {planes} planes were never written, and are read as blank"
    return [warning] if lost else []


def _source(raster: CziRaster, scenes: Scenes, root: ElementTree.Element) -> Source:
    described = root.findall(_IMAGE + "Dimensions/Channels/Channel")
    shown = root.findall("Metadata/DisplaySetting/Channels/Channel")
    names: list[str] = []
    colors: list[str | None] = []
    for channel, kind in raster.layout.pixel_types.items():
        about = described[channel : channel + 1] + shown[channel : channel + 1]
        name = next(filter(None, (each.get("Name") for each in about)), "")
        argb = next(filter(None, (each.findtext("Color") for each in reversed(about))), "")
        names += colour_names(name) if kind.startswith("Bgr") else [name]
        colors += ["FF0000", "00FF00", "0000FF"] if kind.startswith("Bgr") else [argb[-6:]]
    sizes = (root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{a}']/Value") for a in "ZYX")
    return source_of(
        f"pylibCZIrw ({_KIND})",
        [raster],
        scenes,
        zyx_um=[calibration.micrometres(size, "m") for size in sizes],
        fps=_frame_rate(root),
        names=names,
        colors=colors,
        rgb=raster.channels == 3 and len(raster.layout.pixel_types) == 1,
        bits=raster.bits,
        warnings=_gaps(raster.layout),
    )


def _frame_rate(root: ElementTree.Element) -> float | None:
    """ZEN states an interval, or lists the time of each frame, in seconds."""
    positions = _IMAGE + "Dimensions/T/Positions/"
    stated = calibration.per_second(root.findtext(positions + "Interval/Increment"), "s")
    try:
        offsets = [float(text) for text in root.findtext(positions + "List/Offsets", "").split()]
    except ValueError:
        offsets = []
    return stated or calibration.rate_of(offsets)
