"""Pixel size, channel names and bit depth, from wherever each kind of TIFF keeps them."""

import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

from tilegraph.io.formats.embedded_record import parse_note
from tilegraph.io.image import Meta, calibration
from tilegraph.io.image.channels import UNNAMED, with_colors, with_names

_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}


def described(image: Any, meta: Meta) -> Meta:
    """`meta`, with what the file says of the tifffile series `image`."""
    page = image.keyframe
    x, y = (_density(page.tags.valueof(tag)) for tag in ("XResolution", "YResolution"))
    top = page.tags.valueof("MaxSampleValue")
    top = max(top) if isinstance(top, tuple) else top
    found: dict[str, Any] = {
        "mpp": calibration.from_density(y, x, _RESOLUTION_UNITS.get(page.resolutionunit, "")),
        "bits": top.bit_length() if top in (1023, 4095, 16383) else meta.bits,
    }
    found |= {key: value for key, value in _stated(image, y, x).items() if value is not None}
    bits = found["bits"]
    meta = replace(
        meta,
        mpp=found["mpp"],
        bits=bits
        if meta.dtype.kind == "u" and bits and 1 < bits < 8 * meta.dtype.itemsize
        else None,
        slice_um=found.get("slice_um") if meta.slices > 1 else None,
        fps=found.get("fps") if meta.frames > 1 else None,
        classes=found.get("classes"),
    )
    if empty := sum(each is None for each in image.pages):
        warning = f"{empty} of its {len(image)} planes were never written, and are read as blank"
        meta = replace(meta, warnings=(*meta.warnings, warning))
    foreign = image.kind == "ome" and "tilegraph" not in found
    named = with_names(meta, found.get("names", ()), maybe_colour=foreign)
    return with_colors(named, found.get("colors", ()))


def _stated(image: Any, y: float, x: float) -> dict[str, Any]:
    tiff = image.parent
    if tiff.is_ome and (stated := _ome(tiff.ome_metadata, image.keyframe)):
        return stated
    if tiff.is_imagej:
        return _imagej(tiff.imagej_metadata, y, x)
    if tiff.is_qpi:
        names, colors = zip(*(_qpi(page.description) for page in image), strict=True)
        return {"names": names, "colors": colors}
    return _aperio(image.keyframe.description)


def _density(ratio: Any) -> float:
    return ratio[0] / ratio[1] if isinstance(ratio, tuple) and ratio[1] else 0.0


def _aperio(description: str) -> dict[str, Any]:
    # A file cut from another appends that one's fields, so the first of each counts.
    fields = dict(reversed(re.findall(r"\|\s*([^|=]+?)\s*=\s*([^|;]*)", description)))
    size = calibration.micrometres(fields.get("MPP"), "um")
    # Its "Acquisition Bit Depth" is the camera's: the stored values are sums that go past it.
    names = [fields["Dye"].strip()] if "Dye" in fields else None
    return {"mpp": calibration.pixel_size(size, size), "names": names}


def _ome(xml: str, page: Any) -> dict[str, Any]:
    size = f"[@SizeX='{page.imagewidth}'][@SizeY='{page.imagelength}']"
    try:
        image = ElementTree.fromstring(xml).find(f"{{*}}Image/{{*}}Pixels{size}/..")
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


def _ome_name(channel: ElementTree.Element) -> str:
    name = channel.get("Name", "")
    return channel.get("Fluor", name) if UNNAMED.fullmatch(name) else name


def _ome_color(rgba: str) -> str | None:
    return f"{int(rgba) % 2**32 >> 8:06X}" if re.fullmatch(r"-?\d+", rgba) else None


def _imagej(fields: dict[str, Any], y: float, x: float) -> dict[str, Any]:
    unit, labels = fields.get("unit"), fields.get("Labels", ())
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
        "names": ([labels] if isinstance(labels, str) else labels)[: fields.get("channels", 0)],
    }


def _qpi(description: str) -> tuple[str, str]:
    """The marker that was stained, if it is recorded, or else the filter; and its colour."""
    try:
        root = ElementTree.fromstring(description.partition("?>")[2].strip() or description)
    except ElementTree.ParseError:
        return "", ""
    marker = root.findtext("Biomarker/Name") or root.findtext("Biomarker") or ""
    color = "".join(f"{int(n):02X}" for n in re.findall(r"\d+", root.findtext("Color") or ""))
    return marker.strip() or root.findtext("Name") or "", color
