"""Annotations in full-resolution pixels: read from GeoJSON or XML, drawn, and written for QuPath."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from tilegraph.errors import InputError
from tilegraph.io.documents.annotation_xml import read_xml
from tilegraph.io.documents.repair import repaired
from tilegraph.io.documents.text import check_nesting, read_text
from tilegraph.io.image import LabelClass, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.storage.paths import replacing
from tilegraph.region import Region, Triple

FORMAT = 2  # format 1 counted from the corner of the glass, where a slide has bounds
SCORED = "tilegraph_scored"  # a property of the regions and the hotspot that `segment` writes
MAX_ANNOTATION_BYTES = 256 << 20
MAX_VALUES = 30_000_000  # numbers, texts and lists in a file: 10 million vertices, or 2 GB parsed
_XML_SUFFIXES = (".xml", ".annotations")
_SUFFIXES = (".geojson", ".json", *_XML_SUFFIXES)
_JSON_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_LINE_PIECE = 128  # vertices of a line that are widened at once, since crossings make that slow
_STROKE = 0.75  # half the width of a line or point, in pixels of the level that it is drawn on
_SMALL = 24  # a square this wide is tested pixel by pixel; a larger one is first tested whole


@dataclass(frozen=True)
class Annotation:
    geometry: shapely.Geometry
    name: str | None  # of its class or, if it has none, its own
    color: tuple[int, int, int] | None
    title: str | None = None  # its own name
    class_name: str | None = None
    detection: bool = False  # a program found it, as a cell or a tile; nobody drew it
    scored: bool = False  # `segment` wrote it beside the tissue, and it may take in glass


def is_annotations(path: Path | None) -> bool:
    """Whether a file is GeoJSON or XML, and so not an image."""
    if path is None or not path.is_file():
        return False
    head = _head(path)
    if head.startswith(b"<"):
        return re.search(rb"<(\w+:)?OME\s", head) is None and path.suffix.lower() != ".ome"
    return head[:1] in (b"{", b"[") or path.suffix.lower() in _SUFFIXES


def _head(path: Path) -> bytes:
    """The first characters, in any encoding."""
    with path.open("rb") as file:
        return file.read(1024).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")


def read_annotations(
    path: Path, meta: Meta | None = None, *, nuclei: bool = False
) -> list[Annotation]:
    """Those of a GeoJSON, ImageScope, HALO or ASAP file, as valid geometries.

    With `meta` they are in the pixels of that image, which may be a crop or a slide with bounds.
    With `nuclei`, a cell of QuPath's is given as the outline of its nucleus.
    """
    first = _head(path)[:1] if path.is_file() else b""
    if first == b"<" or (path.suffix.lower() in _XML_SUFFIXES and first not in (b"{", b"[")):
        outlines, from_bounds = read_xml(path)
        found = [
            Annotation(shape, class_name or title, _color(color), title, class_name)
            for shape, title, class_name, color in outlines
        ]
    else:
        found, from_bounds = _read_geojson(path, nuclei)
    if not found:
        raise InputError(f"{path}: holds no annotation")
    if meta is None:
        return found
    shapes = meta.place.inward([each.geometry for each in found], from_bounds=from_bounds)
    return [replace(old, geometry=shape) for old, shape in zip(found, shapes, strict=True)]


def _read_geojson(path: Path, nuclei: bool) -> tuple[list[Annotation], bool]:
    """A feature collection, a list of features, one feature, or a bare geometry.

    Also whether it counts from a slide's bounds, as all do but those of our own first format.
    """
    try:
        document = _read_json(path)
        found = list(_annotations(document, nuclei))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: not valid JSON: {error}") from error
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path}: too large to read in the memory that there is") from None
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        OverflowError,
        shapely.errors.ShapelyError,
    ) as error:
        raise InputError(f"{path}: not valid GeoJSON: {error!r:.200}") from error
    shapes = repaired(str(path), [annotation.geometry for annotation in found]) if found else []
    found = [replace(old, geometry=shape) for old, shape in zip(found, shapes, strict=True)]
    return found, not isinstance(document, dict) or document.get("tilegraph_format") != 1


def _read_json(path: Path) -> Any:
    text = read_text(path, MAX_ANNOTATION_BYTES)
    if sum(map(text.count, ",[{")) > MAX_VALUES:
        raise InputError(f"{path}: too large: the limit is {MAX_VALUES:,} values")
    check_nesting(path, _JSON_STRING.sub("", text))
    return json.loads(text)


def _annotations(item: Any, nuclei: bool) -> Iterable[Annotation]:
    if isinstance(item, list) or item["type"] == "FeatureCollection":
        for feature in item if isinstance(item, list) else item["features"]:
            yield from _annotations(feature, nuclei)
        return
    geometry = item["geometry"] if item["type"] == "Feature" else item
    if nuclei:
        geometry = item.get("nucleusGeometry") or geometry
    if geometry is None:
        return
    properties = item.get("properties") or {}
    about = properties.get("classification") or {}
    about = {"name": about} if isinstance(about, str) else about
    class_name = str(about.get("name") or ": ".join(about.get("names", ()))) or None
    title = str(properties.get("name") or "") or None
    detection = properties.get("objectType") in ("detection", "cell", "tile")
    scored = properties.get(SCORED) is True
    with np.errstate(invalid="ignore"):
        shape = shapely.force_2d(shapely.geometry.shape(geometry))
    if not shape.is_empty:
        color = _color(about.get("color", about.get("colorRGB")))
        yield Annotation(shape, class_name or title, color, title, class_name, detection, scored)


def _color(given: Any) -> tuple[int, int, int] | None:
    """None for what is not understood: a colour is no reason to refuse an outline."""
    if isinstance(given, int):  # packed, as QuPath wrote it before 0.4
        given = list((given & 0xFFFFFF).to_bytes(3, "big"))
    elif isinstance(given, str) and re.fullmatch("#[0-9a-fA-F]{6}", given):
        given = list(bytes.fromhex(given[1:]))
    if isinstance(given, list) and len(given) >= 3 and all(v in range(256) for v in given[:3]):
        return int(given[0]), int(given[1]), int(given[2])
    return None


class Drawn(Raster):
    """Geometries on one pyramid level: each pixel has the value of the last one over its centre."""

    def __init__(
        self,
        geometries: Sequence[shapely.Geometry],
        values: Sequence[int],
        shape: Triple,
        factor: int = 1,
    ) -> None:
        scaled = shapely.transform(np.array(geometries, object), lambda xy: xy / factor)
        # A collection may hold lines beside polygons, and each part is drawn in its own way.
        while (shapely.get_type_id(scaled) >= shapely.GeometryType.MULTIPOINT).any():
            scaled, owners = shapely.get_parts(scaled, return_index=True)
            values = [values[owner] for owner in owners]
        if (shapely.get_num_points(scaled) > _LINE_PIECE).any():
            pieces = [_short_pieces(geometry) for geometry in scaled]
            scaled = np.concatenate(pieces)
            values = np.repeat(values, [len(piece) for piece in pieces]).tolist()
        thin = shapely.area(scaled) < 1
        scaled[thin] = shapely.buffer(scaled[thin], _STROKE)
        self._geometries, self._values, self._bounds = scaled, values, shapely.bounds(scaled)
        self.shape, self.channels, self.dtype = shape, 1, np.min_scalar_type(max(values))

    def _meeting(self, region: Region) -> np.ndarray:
        (_, top, left), (_, bottom, right) = region.start, region.stop
        before, after = self._bounds[:, :2] < (right, bottom), self._bounds[:, 2:] > (left, top)
        return np.flatnonzero((before & after).all(1)) if region.start[0] == 0 else np.zeros(0, int)

    def touches(self, region: Region) -> bool:
        return bool(self._meeting(region).size)

    def read(self, region: Region) -> np.ndarray:
        out = np.zeros((1, *region.shape), self.dtype)
        for number in self._meeting(region):
            left, top = np.floor(self._bounds[number, :2]).astype(int).tolist()
            right, bottom = np.ceil(self._bounds[number, 2:]).astype(int).tolist()
            around = Region((0, top, left), (1, bottom, right))
            part = region & around & Region.of(self.shape)
            for piece, covered in _coverage(self._geometries[number], part):
                np.copyto(out[0][piece.within(region)], self._values[number], "unsafe", covered)
        return out


def _short_pieces(geometry: shapely.Geometry) -> np.ndarray:
    """A long line as pieces that overlap by one segment, which keeps its corners as they were."""
    if shapely.get_num_points(geometry) <= _LINE_PIECE:
        return np.array([geometry], object)
    points = shapely.get_coordinates(geometry)
    starts = range(0, len(points) - 2, _LINE_PIECE - 2)
    return np.array([shapely.LineString(points[n : n + _LINE_PIECE]) for n in starts], object)


def _coverage(geometry: shapely.Geometry, region: Region) -> Iterable[tuple[Region, Any]]:
    """Pieces of a region, each with the pixels whose centres a geometry covers; True for all."""
    # A prepared geometry is not safe to share between threads, so each read has its own.
    geometry = shapely.from_wkb(shapely.to_wkb(geometry))
    shapely.prepare(geometry)
    parts = [region] if min(region.shape) > 0 else []
    while parts:
        part = parts.pop()
        (_, top, left), (_, bottom, right) = part.start, part.stop
        box = shapely.box(left, top, right, bottom)
        # Plain `contains` visits every vertex when the box touches the outline.
        if shapely.contains_properly(geometry, box):
            yield part, True
        elif not geometry.intersects(box):
            continue
        elif max(part.shape) <= _SMALL:
            y, x = np.mgrid[top:bottom, left:right] + 0.5
            yield part, shapely.intersects_xy(geometry, x, y)
        else:
            side = max(part.shape) // 2
            parts += part.pieces((1, side, side))


def features(
    geometries: np.ndarray,
    kind: str,
    classes: Iterable[LabelClass],
    extras: Iterable[dict[str, Any]],
) -> list[str]:
    """Each geometry as a feature's text. QuPath fails on a class without a colour, and on nulls."""
    texts = shapely.to_geojson(shapely.orient_polygons(geometries))
    lines = []
    for text, of, extra in zip(texts, classes, extras, strict=True):
        about = {
            "objectType": kind,
            "classification": {"name": of.name, "color": of.color},
            **extra,
        }
        properties = json.dumps(about, separators=(",", ":"), allow_nan=False)
        lines.append(f'{{"type":"Feature","geometry":{text},"properties":{properties}}}')
    return lines


def write_features(path: Path, lines: Iterable[str]) -> None:
    """Stream features, or runs of them joined by commas, into one collection."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.write(f'{{"type":"FeatureCollection","tilegraph_format":{FORMAT},"features":[')
        for number, line in enumerate(filter(None, lines)):
            file.write(f"{',' if number else ''}\n{line}")
        file.write("\n]}\n")
