"""GeoJSON as QuPath reads and writes it, in full-resolution pixel coordinates."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from tilegraph.errors import InputError
from tilegraph.io.documents.text import read_text
from tilegraph.io.image import LabelClass
from tilegraph.io.image.raster import Raster
from tilegraph.io.storage.paths import replacing
from tilegraph.region import Region, Triple

FORMAT = 1
_STROKE = 0.75  # half the width of a line or point, in pixels of the level that it is drawn on
_SMALL = 24  # a square this wide is tested pixel by pixel; a larger one is first tested whole


@dataclass(frozen=True)
class Annotation:
    geometry: shapely.Geometry
    name: str | None  # of its class
    color: tuple[int, int, int] | None


def is_geojson(path: Path | None) -> bool:
    if path is None or not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(256).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return head[:1] in (b"{", b"[") or path.suffix.lower() in (".geojson", ".json")


def read_annotations(path: Path) -> list[Annotation]:
    """A feature collection, a list of features, one feature, or a bare geometry."""
    try:
        found = list(_annotations(json.loads(read_text(path))))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: not valid JSON: {error}") from error
    except InputError:
        raise
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        RecursionError,
        shapely.errors.ShapelyError,
    ) as error:
        raise InputError(f"{path}: not valid GeoJSON: {error!r}") from error
    if not found:
        raise InputError(f"{path}: holds no annotation")
    return found


def _annotations(item: Any) -> Iterable[Annotation]:
    if isinstance(item, list) or item["type"] == "FeatureCollection":
        for feature in item if isinstance(item, list) else item["features"]:
            yield from _annotations(feature)
        return
    geometry = item["geometry"] if item["type"] == "Feature" else item
    if geometry is None:
        return
    properties = item.get("properties") or {}
    about = properties.get("classification") or {}
    about = {"name": about} if isinstance(about, str) else about
    name = about.get("name") or ": ".join(about.get("names", ())) or properties.get("name")
    with np.errstate(invalid="ignore"):
        shape = shapely.force_2d(shapely.geometry.shape(geometry))
    if not np.isfinite(shapely.get_coordinates(shape)).all():
        raise ValueError("a coordinate is not a finite number")
    if not shape.is_empty:
        color = _color(about.get("color", about.get("colorRGB")))
        yield Annotation(shapely.make_valid(shape), str(name) if name else None, color)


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
            # A prepared geometry is not safe to share between threads, so each read has its own.
            geometry = shapely.from_wkb(shapely.to_wkb(self._geometries[number]))
            shapely.prepare(geometry)
            parts = [region & Region.of((1, *self.shape[1:]))]
            while parts:
                part = parts.pop()
                (_, top, left), (_, bottom, right) = part.start, part.stop
                box, pixels = shapely.box(left, top, right, bottom), out[0][part.within(region)][0]
                if geometry.contains(box):
                    pixels[...] = self._values[number]
                elif not geometry.intersects(box):
                    continue
                elif max(part.shape) <= _SMALL:
                    y, x = np.mgrid[top:bottom, left:right] + 0.5
                    pixels[shapely.intersects_xy(geometry, x, y)] = self._values[number]
                else:
                    side = max(part.shape) // 2
                    parts += part.pieces((1, side, side))
        return out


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
