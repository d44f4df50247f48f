"""The ways to colour labels: by class, by a column of the table, or each object differently."""

import colorsys
from abc import ABC, abstractmethod
from array import array
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from natsort import natsorted

from tilegraph.region import Region
from tilegraph.viewer.pixels.layers import Layer
from tilegraph.viewer.table import Table

Color = tuple[int, int, int]

MOST_COLORS = 127  # a palette of 256 holds each twice, light and dark, and "nothing"
_MOST_CATEGORIES = 12  # more whole numbers than this, or any fraction, call for a ramp
_RAMP_STEPS = 64
_RAMP = ((40, 70, 255), (0, 210, 255), (60, 230, 60), (255, 225, 0), (255, 30, 30))
_FRAME_STRIDE = 2**40  # more than any id, so that a frame and an id make one key
_UNKNOWN: Color = (160, 160, 160)
_NEGATIVE: Color = (0, 90, 255)
_POSITIVE: Color = (255, 40, 40)
_CUSTOMARY: dict[str, dict[str, Color]] = {
    "class": {"negative": _NEGATIVE, "nucleus": _NEGATIVE, "positive": _POSITIVE},
    "grade": {"0": _NEGATIVE, "1": (255, 215, 0), "2": (255, 130, 0), "3": _POSITIVE},
}


class Colouring(ABC):
    colors: list[Color]

    @abstractmethod
    def indices(self, labels: np.ndarray, level: int, region: Region) -> np.ndarray:
        """For each pixel of `labels`, which were read from `region`, its place in `colors`."""

    def legend(self) -> dict[str, Any]:
        """`entries`, each with a name and a colour; or a `ramp` from `low` to `high`; or neither."""
        return {}


class Plain(Colouring):
    """One colour for all: a green that shows on both H&E and black."""

    def __init__(self) -> None:
        self.colors = [(0, 255, 110)]

    def indices(self, labels: np.ndarray, level: int, region: Region) -> np.ndarray:
        return np.zeros(labels.shape, np.uint8)


class Distinct(Colouring):
    """Neighbours mostly differ, and an object keeps its colour from slice to slice."""

    def __init__(self) -> None:
        self.colors = _hues(MOST_COLORS)

    def indices(self, labels: np.ndarray, level: int, region: Region) -> np.ndarray:
        return (labels % MOST_COLORS).astype(np.uint8)


class ByClass(Colouring):
    """The colours of a layer of classes, for that layer or for objects of the same shape.

    `renamed` changes names in the legend; an empty name leaves the class out of it.
    """

    def __init__(self, layer: Layer, renamed: Mapping[str, str]) -> None:
        classes = {value: of for value, of in sorted((layer.meta.classes or {}).items()) if value}
        self._layer = layer
        self._values = np.array(list(classes), np.int64)
        self._names = [renamed.get(of.name, of.name) for of in classes.values()]
        self.colors = [of.color for of in classes.values()][: MOST_COLORS - 1]
        self.colors.append(_UNKNOWN)

    def indices(self, labels: np.ndarray, level: int, region: Region) -> np.ndarray:
        values = self._layer.read(level, region)[0]
        places = np.arange(len(self._values)) % (MOST_COLORS - 1)
        unknown = len(self.colors) - 1
        if values.dtype == np.uint8:  # the usual case, ten times faster through a table
            return _looked_up(np.arange(256), self._values, places, unknown).take(values)
        return _looked_up(values, self._values, places, unknown)

    def legend(self) -> dict[str, Any]:
        return _entries(self._names, self.colors[:-1])


class ByColumn(Colouring):
    """Reads one column of the whole table, once."""

    def __init__(self, table: Table, name: str, layer: Layer, first_frame: int) -> None:
        self._slices = layer.meta.slices
        self._first_frame = first_frame
        ids, frames, codes, texts = _read_column(table, name)
        self._per_frame = len(frames) > 0 and len(np.unique(ids)) < len(ids)
        keys = ids + frames * _FRAME_STRIDE if self._per_frame else ids
        numbers = _numbers(texts)
        if numbers is not None and (len(texts) > _MOST_CATEGORIES or (numbers % 1 > 0).any()):
            places = self._use_ramp(numbers[codes])
        else:
            places = self._use_categories(name, texts)[codes]
        order = np.argsort(keys, kind="stable")
        self._keys = keys[order]
        self._places = places[order].astype(np.uint8)

    def _use_ramp(self, values: np.ndarray) -> np.ndarray:
        low, high = np.nanquantile(values, (0.01, 0.99)).tolist()
        stops = np.linspace(0, _RAMP_STEPS - 1, len(_RAMP))
        parts = [np.interp(range(_RAMP_STEPS), stops, part) for part in np.transpose(_RAMP)]
        self.colors = [(int(r), int(g), int(b)) for r, g, b in zip(*parts, strict=True)]
        self.colors.append(_UNKNOWN)
        self._legend = {"ramp": _RAMP, "low": low, "high": high}
        shares = np.clip((values - low) / (high - low or 1), 0, 1)
        return np.where(np.isnan(shares), _RAMP_STEPS, np.rint(shares * (_RAMP_STEPS - 1)))

    def _use_categories(self, column: str, texts: list[str]) -> np.ndarray:
        names = natsorted(filter(None, texts))[: MOST_COLORS - 1]
        customary = _CUSTOMARY.get(column, {})
        self.colors = [customary.get(*pair) for pair in zip(names, _hues(len(names)), strict=True)]
        self._legend = _entries(names, self.colors)
        self.colors.append(_UNKNOWN)
        places = {name: place for place, name in enumerate(names)}
        return np.array([places.get(text, len(names)) for text in texts], np.uint8)

    def indices(self, labels: np.ndarray, level: int, region: Region) -> np.ndarray:
        frame = self._first_frame + region.start[0] // self._slices
        labelled = labels != 0
        keys = labels[labelled].astype(np.int64) + self._per_frame * frame * _FRAME_STRIDE
        out = np.zeros(labels.shape, np.uint8)
        out[labelled] = _looked_up(keys, self._keys, self._places, len(self.colors) - 1)
        return out

    def legend(self) -> dict[str, Any]:
        return self._legend


def _read_column(table: Table, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """Each row's id, frame and code; and the text that each code stands for."""
    ids, frames, codes = array("q"), array("q"), array("q")
    texts: dict[str, int] = {}
    for row in table.rows(["id", name, "t"] if "t" in table.header else ["id", name]):
        ids.append(int(row[0]))
        codes.append(texts.setdefault(row[1], len(texts)))
        if len(row) > 2:
            frames.append(int(float(row[2])))
    return np.asarray(ids), np.asarray(frames), np.asarray(codes), list(texts)


def _numbers(texts: Sequence[str]) -> np.ndarray | None:
    """None unless all are numbers. An empty cell is NaN."""
    try:
        numbers = np.array([float(text or "nan") for text in texts])
    except ValueError:
        return None
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _looked_up(
    wanted: np.ndarray, keys: np.ndarray, places: np.ndarray, unknown: int
) -> np.ndarray:
    """The place that belongs to each wanted key. `keys` are in order."""
    if not len(keys):
        return np.full(wanted.shape, unknown, np.uint8)
    found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return np.where(keys[found] == wanted, places[found], unknown).astype(np.uint8)


def _hues(count: int) -> list[Color]:
    """Bright colours, each a golden angle round the wheel from the last."""
    colors = (colorsys.hsv_to_rgb((0.4 + k * 0.381966) % 1, 0.85, 255) for k in range(count))
    return [(int(r), int(g), int(b)) for r, g, b in colors]


def _entries(names: Sequence[str], colors: Sequence[Color]) -> dict[str, Any]:
    pairs = enumerate(zip(names, colors, strict=False))
    entries = [{"place": k, "name": name, "color": color} for k, (name, color) in pairs if name]
    return {"entries": entries}
