"""Annotations in the XML of Aperio ImageScope, HALO and ASAP."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import shapely

from tilegraph.errors import InputError
from tilegraph.io.documents.repair import repaired
from tilegraph.io.documents.text import read_limited, read_text

MAX_XML_BYTES = 128 << 20
MAX_TAGS = 4_000_000  # about one for each vertex; 2 GB parsed
MAX_CUTS = 200_000  # pairs of a negative region and a region that it meets; seconds to cut

_CODE_PAGE = re.compile(
    rb"\s*<\?xml[^>]*encoding=[\"']((?:iso|windows|cp|shift|euc|gb|big5|koi8)[\w-]*)", re.IGNORECASE
)
_ELLIPSE_VERTICES = 1024  # the polygon has 99.999% of the ellipse's area
_IMAGESCOPE_TYPES = {"1": "rectangle", "2": "ellipse", "3": "arrow", "4": "ruler", "5": "pin"}
_NOT_MARKS = ("arrow", "ruler", "measurement")  # they point at something or measure it
_POINTS = ("pin", "dot", "pointset")


class Outline(NamedTuple):
    geometry: shapely.Geometry
    title: str | None
    class_name: str | None
    color: int | str | None  # packed as 0xRRGGBB, or as in "#64FE2E"


def read_xml(path: Path) -> tuple[list[Outline], bool]:
    """Valid outlines, and whether they count from a slide's bounds, which ASAP does not know of."""
    root = _parse(path)
    try:
        if root.tag == "ASAP_Annotations":
            return _asap(str(path), root), False
        if root.tag == "Annotations":
            return _layers(str(path), root), True
    except InputError:
        raise
    except (ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{path}: not valid annotations: {error!s:.200}") from error
    raise InputError(
        f"{path}: not annotations from ImageScope, HALO or ASAP: its root is <{root.tag:.60}>"
    )


def _parse(path: Path) -> Element:
    text = _decoded(path)
    # Entities can be declared only there, so without it none is expanded or fetched.
    if "<!DOCTYPE" in text:
        raise InputError(f"{path}: has a DOCTYPE, which may define entities; take it out")
    if text.count("<") > MAX_TAGS:
        raise InputError(f"{path}: too large: the limit is {MAX_TAGS:,} XML tags")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: truncated or not valid XML: {error}") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _decoded(path: Path) -> str:
    """In the code page that it declares, unless an editor has since saved it as Unicode."""
    data = read_limited(path, MAX_XML_BYTES)
    declared = _CODE_PAGE.match(data)
    if declared and data.decode(errors="replace").encode() != data:
        with suppress(LookupError, UnicodeError):
            return data.decode(declared[1].decode())
    return read_text(path, MAX_XML_BYTES)


def _asap(name: str, root: Element) -> list[Outline]:
    """A group is a class. A spline is the polygon of its control points, as in ASAP's own masks."""
    groups = root.iterfind("AnnotationGroups/Group")
    colors = {group.get("Name"): group.get("Color") for group in groups}
    outlines = []
    for annotation in root.iterfind("Annotations/Annotation"):
        vertices = annotation.findall("Coordinates/Coordinate")
        vertices.sort(key=lambda vertex: int(vertex.get("Order", 0)))
        shape = _shape(annotation.get("Type", "").lower(), vertices)
        group = annotation.get("PartOfGroup", "").strip()
        if shape is not None:
            color = colors.get(group) or annotation.get("Color")
            class_name = None if group in ("", "None") else group
            outlines.append(Outline(shape, annotation.get("Name") or None, class_name, color))
    return _mended(name, outlines)


def _layers(name: str, root: Element) -> list[Outline]:
    """ImageScope and HALO: a layer is a class, and its negative regions are holes in the others."""
    found = []
    for number, layer in enumerate(root.iterfind("Annotation"), 1):
        found += [(number, negative, outline) for negative, outline in _regions(layer, number)]
    outlines = _mended(name, [outline for _, _, outline in found])
    layers = np.array([number for number, _, _ in found], int)
    negative = np.array([negative for _, negative, _ in found], bool)
    shapes = np.array([outline.geometry for outline in outlines], object)
    holes, hole_layers = shapes[negative], layers[negative]
    tree = shapely.STRtree(holes)
    kept, cuts = [], 0
    for index in np.flatnonzero(~negative):
        near = tree.query(shapes[index])
        cuts += len(near)
        if cuts > MAX_CUTS:
            raise InputError(f"{name}: its negative regions meet others over {MAX_CUTS:,} times")
        shape = _without(shapes[index], holes[near[hole_layers[near] == layers[index]]])
        if not shape.is_empty:
            kept.append(outlines[index]._replace(geometry=shape))
    return kept


def _without(shape: shapely.Geometry, holes: np.ndarray) -> shapely.Geometry:
    """A region that was drawn inside a hole is an island, and stays."""
    cutting = holes[(shapely.area(holes) > 0) & ~shapely.contains_properly(holes, shape)]
    return shape.difference(shapely.union_all(cutting)) if len(cutting) else shape


def _regions(layer: Element, number: int) -> Iterator[tuple[bool, Outline]]:
    """Each region of a layer, after whether it is negative."""
    described = _attribute(layer, "Value")
    class_name = layer.get("Name", "").strip() or described or f"Id {layer.get('Id', number)}"
    color = _from_windows(layer.get("LineColor", ""))
    label = _attribute(layer, "Name")
    for region in layer.iterfind("Regions/Region"):
        kind = region.get("Type", "").lower()
        vertices = region.findall("Vertices/Vertex") or region.findall("Vertices/V")
        kind = "line" if _is_set(region, "HasEndcaps") and kind == "polygon" else kind
        shape = _shape(_IMAGESCOPE_TYPES.get(kind, kind), vertices)
        if shape is not None:
            title = region.get("Text", "").strip() or _attribute(region, "Value") or label
            yield _is_set(region, "NegativeROA"), Outline(shape, title, class_name, color)


def _attribute(element: Element, key: str) -> str | None:
    """The first that the user filled in. ImageScope calls a layer's empty one "Description"."""
    texts = (each.get(key, "").strip() for each in element.iterfind("Attributes/Attribute"))
    return next((text for text in texts if text not in ("", "Description")), None)


def _is_set(element: Element, key: str) -> bool:
    return element.get(key, "").strip().lower() in ("1", "true")


def _from_windows(color: str) -> int | None:
    """Windows packs a colour with red in the lowest byte."""
    if not color.isdecimal() or len(color) > 10:
        return None
    return int.from_bytes((int(color) & 0xFFFFFF).to_bytes(3, "little"), "big")


def _shape(kind: str, vertices: list[Element]) -> shapely.Geometry | None:
    """None for what marks nothing. A rectangle or an ellipse may be given by opposite corners."""
    if kind in _NOT_MARKS or not vertices:
        return None
    points = np.array([(_number(vertex, "X"), _number(vertex, "Y")) for vertex in vertices])
    if kind in _POINTS or len(points) == 1:
        return shapely.MultiPoint(points) if len(points) > 1 else shapely.Point(points[0])
    low, high = points.min(0), points.max(0)
    if kind == "ellipse" and len(points) <= 4:
        angles = np.linspace(0, 2 * np.pi, _ELLIPSE_VERTICES, endpoint=False)
        circle = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        return shapely.Polygon((low + high) / 2 + circle * (high - low) / 2)
    if kind == "rectangle" and len(points) == 2:
        return shapely.box(*low, *high)
    if kind == "line" or len(points) == 2:
        return shapely.LineString(points)
    return shapely.Polygon([*points, points[0]])


def _number(vertex: Element, key: str) -> float:
    """These programs write a decimal comma where the computer's language has one."""
    text = vertex.get(key, "")
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        number = np.nan
    if not np.isfinite(number):
        raise ValueError(f'a vertex has {key}="{text}", which is not a number')
    return number


def _mended(name: str, outlines: list[Outline]) -> list[Outline]:
    shapes = repaired(name, [outline.geometry for outline in outlines]) if outlines else []
    return [old._replace(geometry=shape) for old, shape in zip(outlines, shapes, strict=True)]
