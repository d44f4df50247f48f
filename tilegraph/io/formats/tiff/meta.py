"""Pixel size, channel names and bit depth, from wherever each kind of TIFF keeps them."""

import math
import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from tilegraph.io.formats.embedded_record import parse_note
from tilegraph.io.image import Meta, calibration
from tilegraph.io.image.axes import Axes
from tilegraph.io.image.channels import UNNAMED, with_colors, with_detector_names, with_names
from tilegraph.io.image.place import Place

_LSM_12_BITS = 2
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}


def described(image: Any, axes: Axes, meta: Meta) -> tuple[Meta, Place]:
    """`meta` with what the file says of the tifffile series `image`, and any crop that it records."""
    page = image.keyframe
    x, y = (_density(page.tags.valueof(tag)) for tag in ("XResolution", "YResolution"))
    top = page.tags.valueof("MaxSampleValue")
    top = max(top) if isinstance(top, tuple) else top
    found: dict[str, Any] = {
        "mpp": calibration.from_density(y, x, _RESOLUTION_UNITS.get(page.resolutionunit, "")),
        "bits": top.bit_length() if top in (1023, 4095, 16383) else meta.bits,
    }
    for stated in (_stated(image, axes, y, x), _of_microscope(image)):
        found |= {key: value for key, value in stated.items() if value is not None}
    warnings = [*meta.warnings, *found.get("warnings", ())]
    if empty := sum(each is None for each in image.pages):
        warnings.append(
            f"{empty} of its {len(image)} planes were never written, and are read as blank"
        )
    meta = replace(
        meta,
        mpp=found["mpp"],
        bits=calibration.bits_in_use(found["bits"], meta.dtype),
        slice_um=found.get("slice_um") if meta.slices > 1 else None,
        fps=found.get("fps") if meta.frames > 1 else None,
        classes=found.get("classes"),
        warnings=tuple(warnings),
    )
    foreign = image.kind == "ome" and "tilegraph" not in found
    if image.kind == "lsm":
        named = with_detector_names(meta, found.get("names", ()))
    else:
        named = with_names(meta, found.get("names", ()), maybe_colour=foreign)
    return with_colors(named, found.get("colors", ())), found.get("place", Place())


def first_stated(image: Any, meta: Meta) -> tuple[Any, tuple[str, ...]]:
    """The pixel size and names as release 0.1.0 read them, which are part of a fingerprint."""
    if image.kind == "lsm":
        return None, ()
    plain_stack = image.kind == "imagej" and "channels" not in image.parent.imagej_metadata
    return meta.mpp, () if plain_stack else meta.channel_names


def _stated(image: Any, axes: Axes, y: float, x: float) -> dict[str, Any]:
    tiff = image.parent
    if tiff.is_ome and (stated := _ome(tiff.ome_metadata, image)):
        return stated
    if tiff.is_imagej:
        return _imagej(tiff.imagej_metadata, y, x) | _slice_labels(image, axes)
    if tiff.is_qpi:
        names, colors = zip(*(_qpi(page.description) for page in image), strict=True)
        return {"names": names, "colors": colors}
    return _aperio(image.keyframe.description)


def _of_microscope(image: Any) -> dict[str, Any]:
    if image.kind == "lsm":
        return _lsm(image.parent.lsm_metadata)
    if image.kind in ("mmstack", "ndtiff"):
        return _micro_manager(image.parent.micromanager_metadata.get("Summary") or {})
    return {}


def _lsm(info: dict[str, Any]) -> dict[str, Any]:
    z, y, x = (calibration.micrometres(info.get(f"VoxelSize{axis}"), "m") for axis in "ZYX")
    channels = info.get("ChannelColors") or {}
    return {
        "mpp": calibration.pixel_size(y, x),
        "slice_um": z,
        # The stated interval is 0 for "as fast as possible".
        "fps": calibration.rate_of(info.get("TimeStamps", ())[: info.get("DimensionTime")])
        or calibration.per_second(info.get("TimeIntervall"), "s"),
        "bits": 12 if info.get("DataType") == _LSM_12_BITS else None,
        "names": channels.get("ColorNames"),
        "colors": [bytes(rgba[:3]).hex() for rgba in channels.get("Colors", ())],
    }


def _micro_manager(summary: dict[str, Any]) -> dict[str, Any]:
    """Zero stands for what was not calibrated. A stack taken downwards has a negative step."""
    size = calibration.micrometres(summary.get("PixelSize_um"), "um")
    colors = [
        f"{argb & 0xFFFFFF:06X}" for argb in summary.get("ChColors") or () if isinstance(argb, int)
    ]
    return {
        "mpp": calibration.pixel_size(size, size),
        "slice_um": calibration.micrometres(str(summary.get("z-step_um")).lstrip("-"), "um"),
        "fps": calibration.per_second(summary.get("Interval_ms"), "ms"),
        "bits": summary.get("BitDepth") if isinstance(summary.get("BitDepth"), int) else None,
        "names": [str(name) for name in summary.get("ChNames") or ()] or None,
        "colors": colors or None,
    }


def _density(ratio: Any) -> float:
    return ratio[0] / ratio[1] if isinstance(ratio, tuple) and ratio[1] else 0.0


def _aperio(description: str) -> dict[str, Any]:
    # A file cut from another appends that one's fields, so the first of each counts.
    fields = dict(reversed(re.findall(r"\|\s*([^|=]+?)\s*=\s*([^|;]*)", description)))
    size = calibration.micrometres(fields.get("MPP"), "um")
    # Its "Acquisition Bit Depth" is the camera's: the stored values are sums that go past it.
    names = [fields["Dye"].strip()] if "Dye" in fields else None
    return {"mpp": calibration.pixel_size(size, size), "names": names}


def _ome(xml: str, series: Any) -> dict[str, Any]:
    try:
        image = _ome_image(ElementTree.fromstring(xml), series)
    except ElementTree.ParseError:
        return {}
    if image is None or (pixels := image.find("{*}Pixels")) is None:
        return {}
    z, y, x = (
        calibration.micrometres(
            pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "um")
        )
        for a in "ZYX"
    )
    return parse_note(image.findtext("{*}Description")) | {
        "mpp": calibration.pixel_size(y, x),
        "slice_um": z,
        "fps": calibration.per_second(
            pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")
        ),
        "bits": int(pixels.get("SignificantBits", 0)) or None,
        "names": [_ome_name(channel) for channel in pixels.findall("{*}Channel")],
        "colors": [
            _ome_color(channel.get("Color", "")) for channel in pixels.findall("{*}Channel")
        ],
    }


def _ome_image(root: ElementTree.Element, series: Any) -> ElementTree.Element | None:
    """The element that describes a series. tifffile leaves out the images that have no planes."""
    page = series.keyframe
    size = f"[@SizeX='{page.imagewidth}'][@SizeY='{page.imagelength}']"
    alike = root.findall(f"{{*}}Image/{{*}}Pixels{size}/..")
    stored = [image for image in alike if image.find("{*}Pixels/{*}TiffData") is not None]
    peers = [each for each in series.parent.series if each.keyframe.shaped[2:4] == page.shaped[2:4]]
    if series.kind == "ome" and len(peers) == len(stored):
        ranks = [rank for rank, peer in enumerate(peers) if peer is series]
        if ranks:
            return stored[ranks[0]]
    named = [image for image in alike if image.get("Name") == series.name]
    return next(iter(named or alike), None)


def _ome_name(channel: ElementTree.Element) -> str:
    name = channel.get("Name", "")
    return channel.get("Fluor", name) if UNNAMED.fullmatch(name) else name


def _ome_color(rgba: str) -> str | None:
    return f"{int(rgba) % 2**32 >> 8:06X}" if re.fullmatch(r"-?\d+", rgba) else None


def _imagej(fields: dict[str, Any], y: float, x: float) -> dict[str, Any]:
    unit = fields.get("unit")
    sizes = (
        calibration.micrometres(1 / n, word) if n else None
        for n, word in ((y, fields.get("yunit", unit)), (x, unit))
    )
    interval = calibration.per_second(fields.get("finterval"), fields.get("tunit", "s"))
    return {
        # ImageJ takes any dots per inch for a calibration, 72 among them.
        "mpp": calibration.from_density(y, x, unit)
        if unit == "inch"
        else calibration.pixel_size(*sizes),
        # It leaves out a spacing of 1.
        "slice_um": calibration.micrometres(
            fields.get("spacing", 1 if unit != "inch" else None), fields.get("zunit", unit)
        ),
        "fps": interval or fields.get("fps") or None,
    }


def _slice_labels(image: Any, axes: Axes) -> dict[str, Any]:
    """ImageJ labels each page, in a hyperstack or a plain stack. A channel takes its first's."""
    fields = image.parent.imagej_metadata
    given = fields.get("Labels", ())
    # Only a label's first line is shown; the rest may be a whole DICOM header.
    labels = [
        text.partition("\n")[0].strip() for text in ([given] if isinstance(given, str) else given)
    ]
    outer = image.ndim - image.keyframe.ndim
    pages = Axes(axes.letters[:outer], axes.shape[:outer])
    numbers = pages.arrange(np.arange(math.prod(pages.shape)).reshape(pages.shape))
    firsts = numbers.reshape(len(numbers), -1)[:, 0].tolist()
    if firsts[-1] >= len(labels):
        return {"names": labels[: fields.get("channels", 0)]}
    if len(firsts) > 1 or len(set(labels)) == 1:
        return {"names": [labels[first] for first in firsts]}
    kinds = {re.sub(r"[\d.:/_ -]+", "", label) for label in labels}
    if len(kinds) > 1 and len(set(labels)) == len(labels) and axes.letters == "zyx":
        shown = ", ".join(labels[:3])
        return {
            "warnings": [f"its slices have names ({shown}); if they are channels, give --axes cyx"]
        }
    return {}


def _qpi(description: str) -> tuple[str, str]:
    """The marker that was stained, if it is recorded, or else the filter; and its colour."""
    try:
        root = ElementTree.fromstring(description.partition("?>")[2].strip() or description)
    except ElementTree.ParseError:
        return "", ""
    marker = root.findtext("Biomarker/Name") or root.findtext("Biomarker") or ""
    color = "".join(f"{int(n):02X}" for n in re.findall(r"\d+", root.findtext("Color") or ""))
    return marker.strip() or root.findtext("Name") or "", color
