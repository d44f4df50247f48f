"""A table with a row for each object of a label image, the same for any tiling.

An object is all the pixels of one id at one time point, in however many pieces. Each tile sums its
own part of each, in integers; `sorting` brings the parts together; and the figures come last.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from tilegraph.engine import Engine, Shelf, Tile
from tilegraph.errors import InputError
from tilegraph.io.image import Meta
from tilegraph.io.image.raster import Raster
from tilegraph.solvers.objects.components import Objects
from tilegraph.solvers.objects.exact_sums import PixelSums, sum_pixels, summarise
from tilegraph.solvers.objects.shapes import moment_table, whole_shapes
from tilegraph.steps.objects.columns import Columns, channel_titles, place_and_shape
from tilegraph.steps.objects.sorting import (
    Bucket,
    Page,
    Rows,
    into_buckets,
    join_rows,
    shelve_rows,
    sort_rows,
)

T = TypeVar("T")
_FIELDS = len(PixelSums._fields)
_SIGN_BIT = np.int64(-(2**63))


@dataclass(frozen=True)
class _Measurer:
    """What tasks do. A row is a part's key (time point, id), its moments, and each channel's sums."""

    shelf: Shelf
    meta: Meta
    labels: Raster
    pixels: Raster | None
    labels_name: str

    def survey(self, tile: Tile, labels: np.ndarray) -> list[Any]:
        """Shelve the parts of objects that lie in this tile; returns the pages."""
        if not labels.any():
            return []
        pixels = self.pixels.read(tile.write) if self.pixels else labels[:0]
        front, top, left = tile.write.start
        depth = tile.write.shape[0] if self.meta.slices > 1 else 1
        parts = []
        for first in range(0, tile.write.shape[0], depth):
            frame, z = divmod(front + first, self.meta.slices)
            planes = slice(first, first + depth)
            parts.append(self._parts(labels[0, planes], pixels[:, planes], frame, (z, top, left)))
        name = f"{tile.index // 1000}/{tile.index}"
        return shelve_rows(self.shelf, name, sort_rows(join_rows(parts)))

    def columns(self, bucket: Bucket) -> Columns:
        return self._figures(bucket.read(self.shelf))

    def no_rows(self) -> Columns:
        """Every column, empty and in its dtype."""
        labels = np.ones((1, 1, 1), self.labels.dtype)
        pixels = np.zeros((0, 1, 1, 1))
        if self.pixels:
            pixels = np.zeros((self.pixels.channels, 1, 1, 1), self.pixels.dtype)
        one_row = self._figures(self._parts(labels, pixels, 0, (0, 0, 0)))
        return {name: column[:0] for name, column in one_row.items()}

    def _parts(self, labels: np.ndarray, pixels: np.ndarray, frame: int, origin: Any) -> Rows:
        if labels.dtype.kind == "f":
            labels = self._whole_numbers(labels)
        objects, ids = Objects.by_value(labels)
        # Flipping the top bit keeps the order of uint64 ids among int64 keys.
        sortable = ids.view(np.int64) ^ _SIGN_BIT if ids.dtype == np.uint64 else ids
        keys = np.stack([np.full(len(ids), frame), sortable], 1, dtype=np.int64)
        rows = [keys, moment_table(objects, origin)]
        for channel in pixels:
            rows += sum_pixels(objects, channel)
        return rows

    def _whole_numbers(self, labels: np.ndarray) -> np.ndarray:
        known = np.where(np.isnan(labels), 0, labels)
        wrong = (known != np.rint(known)) | (np.abs(known) >= 2.0**63)
        if wrong.any():
            raise InputError(
                f"{self.labels_name}: is not a label image: it holds {known[wrong][0]:g}, and ids "
                "are whole numbers"
            )
        return known.astype(np.int64)

    def _figures(self, rows: Rows) -> Columns:
        keys, moments, *sums = rows
        if not len(keys):
            return self.no_rows()
        starts = np.flatnonzero(np.append(True, (keys[1:] != keys[:-1]).any(1)))
        frames, ids = keys[starts].T
        if self.labels.dtype == np.uint64:
            ids = (ids ^ _SIGN_BIT).view(np.uint64)
        columns = {"id": ids} | place_and_shape(whole_shapes(moments, starts), frames, self.meta)
        for number, title in enumerate(channel_titles(self.meta) if self.pixels else ()):
            channel = PixelSums(*sums[number * _FIELDS : (number + 1) * _FIELDS])
            for figure, values in summarise(channel, starts).items():
                columns[f"{figure}_{title}"] = values
        return columns


@dataclass(frozen=True)
class ObjectTable:
    """Rows in order of time point and id, in batches. It stays on the driver."""

    _measurer: _Measurer
    _buckets: list[Bucket]

    @property
    def no_rows(self) -> Columns:
        """The table's columns, empty: their names and dtypes."""
        return self._measurer.no_rows()

    def stream(self, engine: Engine, name: str, convert: Callable[[Columns], T]) -> Iterator[T]:
        """`convert(batch)` for each batch in order. Workers run it, and it returns plain data."""
        results = engine.shelf(name)
        task = partial(_convert_bucket, self._measurer, convert, results)
        list(engine.each(name, task, list(enumerate(self._buckets))))
        return (results.get(number) for number in range(len(self._buckets)))

    def read(self, engine: Engine, name: str) -> Columns:
        """The whole table at once, for objects few enough to hold."""
        batches = [self.no_rows, *self.stream(engine, name, dict)]
        return {key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]}


def measure_objects(
    engine: Engine,
    name: str,
    labels: Raster,
    pixels: Raster | None,
    meta: Meta,
    labels_name: str = "the labels",
) -> ObjectTable:
    """Measure the objects of `labels`, and over them each channel of `pixels`, if given.

    `meta` describes the pixels: their axes, place, size and channels' names. Ids may be any whole
    numbers; 0 is the background.
    """
    shelf = engine.shelf(name)
    measurer = _Measurer(shelf, meta, labels, pixels, labels_name)
    surveyed = engine.gather(name, measurer.survey, [labels], where=labels.touches)
    pages = [Page(*page) for _, pages_of_tile in surveyed for page in pages_of_tile]
    return ObjectTable(measurer, into_buckets(engine, f"{name}-sort", shelf, pages))


def _convert_bucket(
    measurer: _Measurer, convert: Callable[[Columns], Any], results: Shelf, job: tuple[int, Bucket]
) -> None:
    number, bucket = job
    results.put(number, convert(measurer.columns(bucket)))
