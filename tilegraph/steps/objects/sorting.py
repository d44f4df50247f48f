"""Bring together the rows that tiles made, in order of a key, without holding them all.

A tile sorts its rows and shelves them in *pages*. From a sample of the keys the driver cuts their
range into *buckets* of about equal size, and the task of a bucket reads the pages that overlap it.
Rows of one key always share a bucket.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from tilegraph.engine import Engine, Shelf

Key = tuple[int, int]
Rows = list[np.ndarray]
"""Arrays of one length. The first holds the keys, as int64 (row, 2)."""

_PAGE_BYTES = 2 << 20  # small, so that few rows of a page belong to another bucket
_BUCKET_BYTES = 12 << 20  # a task needs some ten times this to turn a bucket into text
_SAMPLE_STEP = 512  # rows for each key that the driver sees
_MOST_READS = 4  # of the average page; past that, one more pass to deal the rows out is cheaper


class Page(NamedTuple):
    name: str  # on the shelf
    first: Key
    last: Key
    size: int  # bytes
    sample: np.ndarray  # every so many of its keys


@dataclass(frozen=True)
class Bucket:
    """The rows whose key is at least `start` and less than `stop`; None is no limit."""

    pages: list[str]
    start: Key | None
    stop: Key | None

    def read(self, shelf: Shelf) -> Rows:
        """Sorted by key. Those of one key come in no particular order."""
        parts = []
        for rows in map(shelf.get, self.pages):
            first = _count_below(rows[0], self.start) if self.start else 0
            stop = _count_below(rows[0], self.stop) if self.stop else len(rows[0])
            parts.append([column[first:stop].copy() for column in rows])
        return sort_rows(join_rows(parts))


def join_rows(parts: Iterable[Rows]) -> Rows:
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def sort_rows(rows: Rows) -> Rows:
    order = np.lexsort(rows[0].T[::-1])
    return [column[order] for column in rows]


def shelve_rows(shelf: Shelf, name: str, rows: Rows, cuts: Iterable[Key] = ()) -> list[Any]:
    """Shelve sorted rows in pages that span none of `cuts`; returns each `Page` as plain data."""
    keys = rows[0]
    row_bytes = sum(column[:1].nbytes for column in rows)
    edges = {*range(0, len(keys), max(1, _PAGE_BYTES // row_bytes)), len(keys)}
    edges |= {_count_below(keys, cut) for cut in cuts}
    pages = []
    for first, stop in pairwise(sorted(edges)):
        shelf.put(f"{name}-{first}", [column[first:stop] for column in rows])
        ends = tuple(keys[first].tolist()), tuple(keys[stop - 1].tolist())
        sample = keys[first:stop:_SAMPLE_STEP]
        pages.append((f"{name}-{first}", *ends, (stop - first) * row_bytes, sample))
    return pages


def into_buckets(engine: Engine, name: str, shelf: Shelf, pages: list[Page]) -> list[Bucket]:
    """The buckets, in order of their keys."""
    if not pages:
        return []
    cuts = _choose_cuts(pages)
    buckets = _buckets(pages, cuts)
    if sum(len(bucket.pages) for bucket in buckets) <= _MOST_READS * len(pages):
        return buckets
    # The keys bear no relation to position, as hashed ids do, so each bucket would read everything.
    batches = list(enumerate(_batches(pages)))
    dealt = engine.each(name, partial(_deal, shelf, cuts), batches)
    return _buckets([Page(*page) for batch in dealt for page in batch], cuts)


def _choose_cuts(pages: list[Page]) -> list[Key]:
    keys = np.concatenate([page.sample for page in pages])
    sizes = np.concatenate([np.full(len(p.sample), p.size / len(p.sample)) for p in pages])
    keys, sizes = sort_rows([keys, sizes])
    bucket_of = np.cumsum(sizes) // _BUCKET_BYTES
    return sorted({(a, b) for a, b in keys[1:][np.diff(bucket_of) > 0].tolist()})


def _buckets(pages: list[Page], cuts: list[Key]) -> list[Bucket]:
    buckets = [Bucket([], start, stop) for start, stop in pairwise([None, *cuts, None])]
    for page in pages:
        for bucket in buckets[bisect_right(cuts, page.first) : bisect_right(cuts, page.last) + 1]:
            bucket.pages.append(page.name)
    return [bucket for bucket in buckets if bucket.pages]


def _batches(pages: list[Page]) -> list[list[str]]:
    """The pages' names, in groups that one task can hold."""
    batches: dict[int, list[str]] = {}
    size = 0
    for page in pages:
        batches.setdefault(size // (4 * _BUCKET_BYTES), []).append(page.name)
        size += page.size
    return list(batches.values())


def _deal(shelf: Shelf, cuts: list[Key], batch: tuple[int, list[str]]) -> list[Any]:
    number, names = batch
    return shelve_rows(shelf, f"dealt-{number}/0", Bucket(names, None, None).read(shelf), cuts)


def _count_below(keys: np.ndarray, key: Key) -> int:
    """How many of the sorted keys come before `key`."""
    first, stop = np.searchsorted(keys[:, 0], [key[0], key[0] + 1])
    return int(first + np.searchsorted(keys[first:stop, 1], key[1]))
