"""Pixel size, channel names and bit depth, from wherever each kind of TIFF keeps them."""

import re
from typing import Any
from xml.etree import ElementTree

from tilegraph.io import units

_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}


def described(tiff: Any, index: int) -> dict[str, Any]:
    """Fields of `Meta` for one series."""
    series = tiff.series[index]
    page = series.keyframe
    x, y = page.resolution
    unit = _RESOLUTION_UNITS.get(page.resolutionunit, "")
    found: dict[str, Any] = {"mpp": units.from_density(y, x, unit)}
    top = page.tags.valueof(281)  # MaxSampleValue
    top = max(top) if isinstance(top, tuple) else top
    if top in (1023, 4095, 16383):
        found["bits"] = top.bit_length()
    if series.kind == "ome":
        stated = _ome(tiff.ome_metadata, index)
    elif tiff.is_imagej:
        stated = _imagej(tiff.imagej_metadata, y, x)
    elif tiff.is_qpi:
        stated = {"channel_names": tuple(_qpi_name(p.aspage().description) for p in series)}
    else:
        stated = _aperio(page.description)
    return found | {key: value for key, value in stated.items() if value is not None}


def _aperio(description: str) -> dict[str, Any]:
    fields = dict(re.findall(r"\|\s*([^|=]+?)\s*=\s*([^|;]*)", description))
    size, depth = (
        units.micrometres(fields.get("MPP"), "um"),
        fields.get("Acquisition Bit Depth", ""),
    )
    return {
        "mpp": units.pixel_size(size, size),
        "bits": int(depth) if depth.strip().isdigit() else None,
        "channel_names": (fields["Dye"].strip(),) if "Dye" in fields else None,
    }


def _ome(xml: str, index: int) -> dict[str, Any]:
    pixels = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")[index]
    z, y, x = (
        units.micrometres(pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "um"))
        for a in "ZYX"
    )
    channels = pixels.findall("{*}Channel")
    return {
        "mpp": units.pixel_size(y, x),
        "slice_um": z,
        "fps": units.per_second(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")),
        "bits": int(pixels.get("SignificantBits", 0)) or None,
        "channel_names": tuple(c.get("Name") or c.get("Fluor") or "" for c in channels),
    }


def _imagej(fields: dict[str, Any], y: float, x: float) -> dict[str, Any]:
    unit, labels = fields.get("unit"), fields.get("Labels", ())
    sizes = (
        units.micrometres(1 / n, word) if n else None
        for n, word in ((y, fields.get("yunit", unit)), (x, unit))
    )
    labels = [labels] if isinstance(labels, str) else labels
    return {
        # ImageJ calls any resolution in dots per inch a calibration.
        "mpp": None if unit == "inch" else units.pixel_size(*sizes),
        "slice_um": units.micrometres(fields.get("spacing"), fields.get("zunit", unit)),
        "fps": units.per_second(fields.get("finterval"), fields.get("tunit", "s"))
        or fields.get("fps"),
        "channel_names": tuple(labels[: fields.get("channels", 0)]),
    }


def _qpi_name(description: str) -> str:
    """The marker that was stained, if it is recorded; else the filter."""
    root = ElementTree.fromstring(description.partition("?>")[2].strip() or description)
    marker = root.findtext("Biomarker/Name") or root.findtext("Biomarker") or ""
    return marker.strip() or root.findtext("Name") or ""
